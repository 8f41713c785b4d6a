"""The chains as they ran, in ArviZ's form."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import stats

from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.trees.arrays import STATISTICS
from mads_tgp_jax.tgp.trees.tree import Coordinates, count_leaves
from mads_tgp_jax.tgp.uses.held_out import each_draw_without


def to_arviz(draws: Draws, means: np.ndarray, leaf_of_rows: Int[np.ndarray, " rows"]) -> Any:
    """With each draw's `means` at some points. Call it inside `float64`.

    Leaves come and go, so a leaf's sites are given for the leaves of one tree, which hold the rows
    of the data as in `leaf_of_rows`.
    """
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: install this package's `arviz` extra") from error

    data, slots = draws.data, _matching_slots(draws, leaf_of_rows)
    posterior, dims = {}, {"prediction": ["point"], "y": ["row"]}
    for name, is_shared, _ in draws.signature:
        values = draws.sites[name]
        posterior[name] = values if is_shared else values[np.arange(len(slots))[:, None], slots]
        is_by_input = values.shape[2 - is_shared :] == data.x.shape[1:]
        dims[name] = ["leaf"] * (not is_shared) + ["input"] * is_by_input
    posterior["n_leaves"] = np.array(list(map(count_leaves, draws.trees)))
    # A mode has none of these, and nor has a file of an older format.
    found = [] if draws.statistics is None else zip(STATISTICS, draws.statistics.T, strict=True)
    statistics = {name: values for name, values in found if not np.isnan(values).all()}
    if "diverging" in statistics:
        statistics["diverging"] = statistics["diverging"] > 0
    by_draw = {
        "posterior": posterior,
        "sample_stats": {"lp": draws.log_density} | statistics,
        "predictions": {"prediction": means},
    }
    if data.modelled:  # A constant response has no density.
        by_draw["log_likelihood"] = {"y": log_likelihood(Factors(draws, None))}
    groups: Any = {g: {k: draws.by_chain(v) for k, v in by_draw[g].items()} for g in by_draw}
    groups["observed_data"] = {"y": data.y}
    labels = {"dims": dims, "coords": {"input": data.axis_names()}}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "More chains")  # than draws, which is as meant
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **labels, pred_dims=dims)
        return arviz.from_dict(groups, **labels, pred_dims=["point"])


def log_likelihood(factors: Factors) -> Float[np.ndarray, "draws rows"]:
    """The log density of each observation, given a draw and the observations at other points.

    A GP's likelihood is no product over the points, and leave-one-out by importance sampling needs
    these terms in its place (Bürkner, Gabry and Vehtari, 2021).
    """
    data = factors.draws.data
    means, latent, noise, freedom, _ = each_draw_without(factors)
    logs = stats.t.logpdf(data.scaling.response(data.y), freedom, means, np.sqrt(latent + noise))
    return logs - np.log(data.scaling.spread)


def _matching_slots(draws: Draws, leaf_of_rows: np.ndarray) -> Int[np.ndarray, "draws leaves"]:
    """For each of those leaves, the one in each draw that holds the most of its rows."""
    points = Coordinates(draws.data.x, draws.data.scaling)
    members = [leaf_of_rows == leaf for leaf in np.unique(leaf_of_rows)]
    slots = map(points.slots, draws.trees)
    return np.array([[np.bincount(slot[rows]).argmax() for rows in members] for slot in slots])
