"""A problem: its variables, its goal and its known constraints."""
