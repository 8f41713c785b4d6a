"""The chains as they ran, in ArviZ's form."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import stats

from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.leaves.mixtures import SITE as NOISE_SCALE
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.trees.arrays import STATISTICS
from mads_tgp_jax.tgp.trees.partition import most_probable, slots_as_shown
from mads_tgp_jax.tgp.trees.tree import Coordinates, count_leaves
from mads_tgp_jax.tgp.uses.held_out import each_draw_without, log_densities


def to_arviz(record: Draws, means: np.ndarray) -> Any:
    """With each sampled draw's `means` at some points. Call it inside `float64`."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: install this package's `arviz` extra") from error

    draws, data = record.sampled, record.data
    slots, posterior = _matching_slots(record), {}
    dims = {"prediction": ["point"], "y": ["row"], NOISE_SCALE: ["row"]}
    for name, is_shared, _ in draws.signature:
        if name != NOISE_SCALE:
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
    if NOISE_SCALE in draws.sites:  # They would fill a summary.
        by_draw["sample_stats"][NOISE_SCALE] = draws.sites[NOISE_SCALE]
    if data.modelled:  # A constant response has no density.
        by_draw["log_likelihood"] = {"y": log_likelihood(Factors(draws, None))}
    groups: Any = {g: {k: draws.by_chain(v) for k, v in by_draw[g].items()} for g in by_draw}
    groups["observed_data"] = {"y": data.readings.y}
    rows = np.delete(np.arange(len(draws.x)), draws.outliers.rows if draws.outliers else [])
    labels: Any = {
        "dims": dims,
        "pred_dims": dims,
        "coords": {"input": data.axis_names(), "row": rows},
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "More chains")  # than draws, which is as meant
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **labels)
        return arviz.from_dict(groups, **labels)


def log_likelihood(factors: Factors) -> Float[np.ndarray, "draws rows"]:
    """The log density of each observation, given a draw and the observations at other points.

    A GP's likelihood is no product over the points, and leave-one-out by importance sampling needs
    these terms in its place (Bürkner, Gabry and Vehtari, 2021).
    """
    data = factors.draws.data
    means, latent, noise, freedom, _ = each_draw_without(factors, own_scale=True)
    return log_densities(stats.t(freedom, means, np.sqrt(latent + noise)), data)


def _matching_slots(record: Draws) -> Int[np.ndarray, "draws leaves"]:
    """For each leaf of the most probable tree, the one in each draw that has most of its points."""
    data, used = record.data, record.stacked_chains
    points, tree = (
        Coordinates(data.x, data.scaling),
        most_probable(used.trees, used.log_density, data),
    )
    members = [points.slots(tree) == slot for slot in slots_as_shown(tree, data)]
    slots = map(points.slots, record.sampled.trees)
    return np.array([[np.bincount(slot[rows]).argmax() for rows in members] for slot in slots])
