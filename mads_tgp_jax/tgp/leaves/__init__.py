"""The GP in one leaf: its kernel, its prior and its likelihood."""
