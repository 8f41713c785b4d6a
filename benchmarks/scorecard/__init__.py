"""The default method on every family of problems, beside recorded runs of its peers."""
