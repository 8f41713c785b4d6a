"""A simulator that reads input decks: its templates, its outputs, and its folders."""
