"""A laboratory's own spreadsheet: reading its experiments, and adding rows to it."""
