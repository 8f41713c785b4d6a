"""Local searches: trust-region steps on quadratic models, from the incumbent and other starts.

`driver.py` runs them. Each is a `TrustRegion` that works on a `LocalProblem`.
"""
