"""Tries the user's kernel and mean at the data, before a fit relies on them."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.device import Effort, compile_effort
from mads_tgp_jax.tgp.leaves.covariance import Covariance, LeafData
from mads_tgp_jax.tgp.leaves.parameters import Hyper, IndexErrors, in_batches, refuse_index
from mads_tgp_jax.tgp.leaves.parts import Parts

_SETTINGS = 8  # of the sites, at which a function that takes some is tried
_BATCH = 512
_LEAST_SINGULAR = 1e-12  # A combination of regressors that is smaller at the data is rounding.
_CURES = {
    "kernel": "write its limit at equal points, as with jnp.where or jnp.sinc",
    "mean": "give it a value there, as with jnp.where",
}


def on_data(parts: Parts, data: Dataset) -> Parts:
    """Raises where a function has no value. Regressors in the data's units get their scales."""
    parameters, covariance = parts.parameters, replace(parts.covariance, regression=np.zeros(0))
    if not covariance.functions or not data.modelled:
        return parts
    centre, spread = np.hstack([parameters.shared, parameters.leaf])
    count = _SETTINGS if any(function.names for function in covariance.functions.values()) else 1
    steps = np.random.default_rng(0).uniform(-1, 1, (count, len(centre))) * (count > 1)
    hyper = parameters.constrained(centre + spread * steps).hyper
    setting, point = np.indices((count, data.modelled)).reshape(2, -1)
    rows = data.table(covariance)[point], Hyper(*(values[setting] for values in hyper))
    with compile_effort(Effort.LEAST):
        found = in_batches(_AtPoint(covariance), _BATCH, *rows)
    for role in covariance.functions:
        errors, values = found[role]
        refuse_index(errors, role)
        is_finite = np.isfinite(values[: len(point)]).all(axis=1).reshape(count, -1).any(axis=0)
        if not is_finite.all():
            raise ValueError(
                f"the {role} is not finite at row {is_finite[data.point_of].argmin()} of X, which "
                f"it gets in units={covariance.units!r}: {_CURES[role]}"
            )
    regressors = found["mean"][1][: len(point), :-1]
    if covariance.units == "data" and "mean" in covariance.functions and regressors.size:
        regression = _regression(regressors[np.isfinite(regressors).all(axis=1)])
        covariance = replace(covariance, regression=regression)
    return Parts(parameters, covariance)


def _regression(regressors: Float[np.ndarray, "points k"]) -> Float[np.ndarray, "k k+1"]:
    """[A b], where FA has orthogonal columns with a mean square of 1, and Fb is nearest to ones.

    Coefficients in the user's units have no natural size. With those of FA in their place, this is
    Zellner's g-prior: the fit is the same for any regressors that span the same functions. And as
    the response is centred for the built-in means, the prior is centred where it gives y's level.
    """
    count, k = regressors.shape
    scales = np.abs(regressors).max(axis=0)
    scales[scales == 0] = 1
    scaled = np.vstack([regressors / scales / np.sqrt(count), np.zeros((k, k))])
    _, singular, directions = np.linalg.svd(scaled, full_matrices=False)
    is_seen = singular > _LEAST_SINGULAR
    whitener = directions.T / np.where(is_seen, singular, 1.0) / scales[:, None]
    constant = np.zeros(k)
    for _ in range(2):  # The second round removes the rounding error of the first.
        constant += whitener @ ((1 - regressors @ constant) @ regressors @ whitener / count)
    return np.column_stack([whitener, constant])


@dataclass(frozen=True)
class _AtPoint:
    """For each role, its bad indices and its values at one row of the data's table."""

    covariance: Covariance

    def __call__(self, row: Array, hyper: Hyper) -> dict[str, Any]:
        leaf = LeafData.of(row[None], True, len(hyper.lengthscale))
        hyper = hyper._replace(coefficient_variance=jnp.ones(()))
        of_mean, placed = IndexErrors(self.covariance.place)(leaf.x, hyper, leaf)
        return {
            "kernel": IndexErrors(self.covariance.kernel.diagonal)(placed.scaled, placed.sites),
            "mean": (of_mean, jnp.append(placed.basis, placed.offset)),
        }
