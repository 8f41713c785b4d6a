"""The record of a fit: all that predictions, diagnostics and files are made from."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.tgp.data import Dataset, RowNumbers
from mads_tgp_jax.tgp.leaves.covariance import Covariance
from mads_tgp_jax.tgp.leaves.parameters import Hyper
from mads_tgp_jax.tgp.leaves.parts import Parts
from mads_tgp_jax.tgp.options import TreedGPOptions
from mads_tgp_jax.tgp.trees.tree import Coordinates, Tree

DRAWS_OF_LARGE_DATA = 8  # So many serve a fit that has a few distinct states, and large factors.
_GROUP = 8  # Up to so many chains each search for a tree. Of more, about so many share a search.


def count_searches(chains: int) -> int:
    """The searches for a tree that so many chains start from. Chain i has search i modulo this.

    The chains of one search are a superchain, in the terms of Margossian and others (2024).
    """
    return max(min(chains, _GROUP), chains // _GROUP)


def search_of_each(draws: int, chains: int) -> RowNumbers:
    """Of draws in which the chains take turns, and end together."""
    return np.arange(-draws, 0) % chains % count_searches(chains)


class Checkpoint(NamedTuple):
    """Where a chain stands. Another fit can go on from it."""

    tree: Tree
    shared: Float[np.ndarray, " shared"]
    z: Float[np.ndarray, "slots leaf"]
    step_size: float
    curvature: Float[np.ndarray, " shared"]  # of the log density along each, which is its mass


class Stacking(NamedTuple):
    """The draws that predictions use. There are as many as the chains gave, and some repeat."""

    rows: RowNumbers
    scales: Values  # each multiplies its draw's σ²


class Outliers(NamedTuple):
    """The observations that a fit left out, in the form of a `Dataset`'s."""

    rows: RowNumbers  # among all that it was given, in order
    x: Points
    y: Values
    noise_variance: Values  # NaN if it is not known

    def among(self, kept: np.ndarray, own: Any) -> np.ndarray:
        """Values of the rows that were `kept`, with the outliers' `own` in their places."""
        return np.insert(kept, self.rows - np.arange(len(self.rows)), own, axis=0)


@dataclass(frozen=True)
class Draws:
    """NumPy arrays, with a row a draw and a column a slot. The chains take turns in the rows.

    With a `stacking`, one more row may follow theirs: a plain GP at its mode. Where leaves were
    capped, as many rows again come before that one, with the chains' trees joined.
    """

    data: Dataset
    covariance: Covariance
    trees: list[Tree]
    hyper: Hyper
    sites: dict[str, np.ndarray]  # as the prior names them; a shared one has no slots
    chi_squares: Float[np.ndarray, "draws slots"]  # σ² = (g + yᵀC⁻¹y) / this
    log_density: Float[np.ndarray, " draws"]
    chains: list[Checkpoint]  # where each ended
    signature: list[list[Any]]  # of the prior that the chains belong to
    stacking: Stacking | None = None  # None uses each draw once.
    model: TreedGPOptions | None = None  # for refits. A file may lack it.
    parts: Parts | None = None  # the model's functions, as they were at the fit
    statistics: Any = None  # (draws, 3): the sampler's `STATISTICS`, or NaN. A file may lack them.
    outliers: Outliers | None = None  # `data` is without them.
    output: str = "y"  # the response's name

    @property
    def x(self) -> Points:
        """Every row that the fit was given, the outliers too."""
        return self.outliers.among(self.data.x, self.outliers.x) if self.outliers else self.data.x

    @property
    def is_joined(self) -> bool:
        return self.stacking is not None and len(self.trees) > len(self.stacking.rows) + 1

    @property
    def sampled(self) -> "Draws":
        """The draws as the chains gave them, before stacking."""
        return self if self.stacking is None else self.at(np.arange(len(self.stacking.rows)))

    @property
    def stacked(self) -> "Draws":
        """The draws that predictions use, each with the same weight."""
        if self.stacking is None:
            return replace(self, model=None, parts=None)  # Workers get these, and need no prior.
        chosen = self.at(self.stacking.rows)
        return replace(chosen, chi_squares=chosen.chi_squares / self.stacking.scales[:, None])

    @property
    def stacked_chains(self) -> "Draws":
        """The chains' draws by their weights, without the plain GP."""
        if self.stacking is None:
            return self
        rows = self.stacking.rows[self._chain_of_each_stacked >= 0]
        return self.at(rows) if len(rows) else self.sampled

    @property
    def chain_weights(self) -> Values:
        chains = self._chain_of_each_stacked
        return np.bincount(chains[chains >= 0], minlength=len(self.chains)) / len(chains)

    @property
    def members(self) -> RowNumbers:
        """For each stacked draw, a number for its part of the mixture: the chains of one search,
        or the plain GP. Chains that all count alike are one part.
        """
        chains = self._chain_of_each_stacked
        is_whole = self.stacking is None or (np.diff(self.stacking.rows) == 1).all()
        searches = np.where(chains < 0, -1, chains % count_searches(len(self.chains) or 1))
        return np.zeros_like(chains) if is_whole else searches

    @property
    def _chain_of_each_stacked(self) -> RowNumbers:
        """It is -1 for the plain GP. The last row of the chains' draws is the last chain's."""
        rows = np.arange(len(self.trees)) if self.stacking is None else self.stacking.rows
        is_plain = rows == len(rows) * (1 + self.is_joined)
        return np.where(is_plain, -1, (rows % len(rows) - len(rows)) % len(self.chains))

    def at(self, rows: np.ndarray) -> "Draws":
        """Some of the draws, which may repeat."""
        return replace(
            self,
            trees=[self.trees[i] for i in rows],
            hyper=Hyper(*(values[rows] for values in self.hyper)),
            sites={name: values[rows] for name, values in self.sites.items()},
            chi_squares=self.chi_squares[rows],
            log_density=self.log_density[rows],
            statistics=None if self.statistics is None else self.statistics[rows],
            stacking=None,
            model=None,
            parts=None,
        )

    def followed_by(self, others: "Draws") -> "Draws":
        """The rows of both, with the slots of the wider. All else is of the `others`."""
        shared = {name for name, is_shared, _ in self.signature if is_shared}

        def both(*arrays: np.ndarray) -> np.ndarray:
            slots = np.arange(max(a.shape[1] for a in arrays))
            return np.concatenate([a[:, slots * (slots < a.shape[1])] for a in arrays])

        return replace(
            others,
            trees=self.trees + others.trees,
            hyper=Hyper(*map(both, self.hyper, others.hyper)),
            sites={
                name: np.concatenate([values, new]) if name in shared else both(values, new)
                for name, new in others.sites.items()
                for values in [self.sites[name]]
            },
            chi_squares=both(self.chi_squares, others.chi_squares),
            log_density=np.append(self.log_density, others.log_density),
            statistics=np.vstack([self.statistics, others.statistics]),
        )

    def of_points(self, values: np.ndarray) -> np.ndarray:
        """Values by draw and slot, at each data point: that has one meaning in every draw."""
        points = Coordinates(self.x, self.data.scaling)
        slot = np.array([points.slots(tree) for tree in self.trees])
        return values[np.arange(len(slot))[:, None], slot]

    def samples(self) -> dict[str, np.ndarray]:
        """Each site's draws: a shared one's as they are, and a leaf's at each data point."""
        shared = {name for name, is_shared, _ in self.signature if is_shared}
        return {k: v.copy() if k in shared else self.of_points(v) for k, v in self.sites.items()}

    def by_chain(self, values: Any) -> np.ndarray:
        """Values with a row a draw, as (chains, draws, ...). Drops a first, incomplete turn."""
        chains = min(len(self.chains), len(self.trees))
        values = np.asarray(values)[len(self.trees) % chains :]
        return values.reshape(-1, chains, *values.shape[1:]).swapaxes(0, 1)
