"""The trust-region search: local quadratic models, and steps on them. NumPy and SciPy only."""
