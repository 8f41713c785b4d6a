"""The Bayesian treed Gaussian process (section 2.2 of the paper). It knows nothing of MADS.

`model.py` has the options and `fit`, and `posterior.py` has what a fit returns. The code's terms:

- A *site* is a named random variable of the NumPyro prior. Each leaf has a copy of it, unless it
  is *shared*. `z` is the vector of a leaf's sites, mapped to unconstrained space.
- A *draw* is one sample of the posterior: a tree, and the hyperparameters of its leaves.
- A *slot* is a leaf's index within its tree. Arrays are padded to a fixed number of slots.
- A *cell* is the set of data points that reach a node. A *cut* says how many of them go left, and
  its *gap* is the interval of thresholds that do so.
- A *label* is a value of a categorical input, whose *levels* are all the labels that it may have.
- A *sweep* is a prediction at any number of points, which are taken in chunks of a padded size.
"""

import warnings

# NumPyro imports this, and it warns in a notebook without widgets about bars that we never show.
with warnings.catch_warnings(action="ignore"):
    import tqdm.auto  # noqa: F401
