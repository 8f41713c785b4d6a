"""The Bayesian treed Gaussian process (section 2.2 of the paper). Knows nothing of MADS."""

import warnings

# NumPyro imports this, and it warns in a notebook without widgets about bars that we never show.
with warnings.catch_warnings(action="ignore"):
    import tqdm.auto  # noqa: F401
