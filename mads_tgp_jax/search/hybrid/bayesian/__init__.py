"""Bayesian optimization: a surrogate of all outputs, acquisition criteria, and their maximizer.

`search.py` is the search step. It asks `fitter.py` for a `Surrogate` of a region, builds one of the
`criteria.py` on it, and has `maximizer.py` find the best point.
"""
