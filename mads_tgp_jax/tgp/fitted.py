"""The record of a fit, and the device arrays that predictions are made from."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.leaves.likelihood import Covariance
from mads_tgp_jax.tgp.leaves.parameters import Hyper
from mads_tgp_jax.tgp.prediction.kriging import Draws, Kriging, solve
from mads_tgp_jax.tgp.sampling.sampler import Chain
from mads_tgp_jax.tgp.trees.tree import Tree, leaf_boxes

_WHITENER_BYTES = 2**28  # Beyond this, each prediction factors its matrices again.
_FLOAT32_JITTER = 1e-7


@dataclass(frozen=True)
class Fitted:
    """Host arrays, with a row a draw. The draws take turns among the chains."""

    data: Dataset
    covariance: Covariance
    trees: list[Tree]
    slot: np.ndarray  # of each data point
    hyper: Hyper
    sites: dict[str, np.ndarray]  # the prior's own
    chi_squares: Float[np.ndarray, "draws slots"]  # σ² = (g + yᵀC⁻¹y) / this
    log_density: Float[np.ndarray, " draws"]
    chains: list[Chain]  # where each ended
    signature: list[list[Any]]  # of the prior that the chains belong to

    def by_chain(self, values: Any) -> np.ndarray:
        """Values with a row a draw, as (chains, draws, ...). Drops a first, incomplete turn."""
        chains = min(len(self.chains), len(self.trees))
        values = np.asarray(values)[len(self.trees) % chains :]
        return values.reshape(-1, chains, *values.shape[1:]).swapaxes(0, 1)

    def kriging(self, dtype: Any = np.float64) -> Kriging:
        """The matrices are always factored in float64, whatever `dtype` predicts with them."""
        x, y = self.data.scaled_x, self.data.scaled_y
        keep = 8 * len(self.trees) * len(x) ** 2 <= _WHITENER_BYTES
        with float64():
            model, hyper = (self.covariance, x, y, self.slot), self.hyper
            weights, squares, whitener = solve(*model, hyper, keep)
            sigma2 = (hyper.variance_scale + jax.device_get(squares)) / self.chi_squares
            if not np.isfinite(sigma2).all():
                raise FloatingPointError(
                    "a draw's covariance is singular: let the prior have a larger nugget"
                )
            if np.dtype(dtype) == np.float32:
                # A tiny nugget gives huge weights, whose sum float32 cannot carry.
                hyper = hyper._replace(
                    nugget=np.maximum(hyper.nugget, hyper.jitter(_FLOAT32_JITTER))
                )
                weights, _, whitener = solve(*model, hyper, True)
            draws = Draws(self.slot, self.boxes(), hyper, sigma2, weights, whitener)
            cast = jax.tree.map(
                lambda a: a.astype(dtype) if a.dtype.kind == "f" and a.dtype != dtype else a,
                Kriging(self.covariance, x, draws),
            )
            return jax.device_put(cast)

    def originals(self) -> np.ndarray:
        """For each draw, the first that it repeats but for σ², as a rejected step does."""
        first = dict[tuple[Tree, bytes], int]()
        return np.array(
            [
                first.setdefault((tree, b"".join(part.tobytes() for part in hyper)), i)
                for i, (tree, *hyper) in enumerate(zip(self.trees, *self.hyper, strict=True))
            ]
        )

    def boxes(self) -> Float[np.ndarray, "draws 2 slots n"]:
        """The corners of each leaf, in scaled units."""
        slots, n = self.hyper.lengthscale.shape[1:]
        scaling = self.data.scaling
        # No tree splits a constant input, and its factor of 0 must not meet an infinite corner.
        scaling = scaling._replace(factor=np.where(scaling.factor > 0, scaling.factor, 1.0))
        boxes = {tree: scaling.inputs(leaf_boxes(tree, slots, n)) for tree in set(self.trees)}
        return np.array([boxes[tree] for tree in self.trees])


def with_repeats_merged(model: Kriging, original: np.ndarray) -> Kriging:
    """For Δσ², which is linear in σ²: each original draw gets its repeats' σ²."""
    sigma2 = jax.device_get(model.draws.sigma2)
    merged = np.zeros_like(sigma2)
    np.add.at(merged, original, sigma2)
    return replace(model, draws=model.draws._replace(sigma2=merged))


def some_draws(model: Kriging, rows: np.ndarray) -> Kriging:
    return replace(model, draws=jax.tree.map(lambda a: np.asarray(a)[rows], model.draws))
