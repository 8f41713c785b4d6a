"""Descents: trust-region steps on quadratic models, from the incumbent and from its rivals."""
