"""The Bayesian treed Gaussian process (section 2.2 of the paper). Knows nothing of MADS."""
