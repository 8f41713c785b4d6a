"""The trust-region descent: local quadratic models, and steps on them. NumPy and SciPy only."""
