"""HMC's step size and mass matrix, for any leaf of any chain.

Burn-in shares what it learns of a leaf among the leaf's points. So a leaf that no tree has had yet
gets values that suit it, and they depend on the tree alone, as a Markov kernel needs.
"""

import numpy as np
from jaxtyping import Float
from scipy import sparse

from mads_tgp_jax._common.arrays import Values
from mads_tgp_jax.tgp.trees.arrays import Indices, Leaves, Rows


class Tuning:
    """Of chains whose data have at most so many `points`. `spread` is the prior's, by site."""

    def __init__(self, step_sizes: Values, points: int, spread: Values) -> None:
        self._points, self._spread = points, spread
        self._log_step_size = np.log(step_sizes).repeat(points)  # by chain and point, like the next
        self._share_of = np.zeros(len(self._log_step_size), dtype=int)
        self._shares = np.zeros((1, len(spread) ** 2))  # of the information, in the prior's units

    def step_size(self, tree: Indices, rows: Rows) -> Values:
        """In posterior deviations."""
        item, places = self._places(tree, rows)
        return np.exp(np.bincount(item, self._log_step_size[places]) / np.bincount(item))

    def scale_step_size(self, tree: Indices, rows: Rows, log_factor: Values) -> None:
        """A step of over one posterior deviation gains nothing."""
        item, places = self._places(tree, rows)
        self._log_step_size[places] = np.minimum(self._log_step_size[places] + log_factor[item], 0)

    def learn(self, leaves: Leaves, measured: Float[np.ndarray, "k d d"], gain: float) -> None:
        """Moves the information of all the leaves towards the `measured`, where that is finite."""
        old, measured = self._information(leaves), measured * np.outer(self._spread, self._spread)
        new = np.where(np.isfinite(measured).all(axis=(1, 2), keepdims=True), measured, old)
        values, vectors = np.linalg.eigh(old + gain * (new - old))
        information = vectors * values.clip(0)[:, None] @ vectors.mT  # Rounding made some negative.
        item, places = self._places(leaves.tree, leaves.rows)
        self._shares = information.reshape(len(old), -1) / np.bincount(item)[:, None]
        self._share_of[places] = item

    def inverse_root(self, leaves: Leaves) -> Float[np.ndarray, "k d d"]:
        """R, where RRᵀ is the inverse of the mass: the prior's precision plus the information."""
        information = self._information(leaves)
        ridge = 1 + 1e-12 * np.trace(information, axis1=1, axis2=2)  # It outweighs rounding.
        lower = np.linalg.cholesky(information + ridge[:, None, None] * np.eye(len(self._spread)))
        return self._spread[:, None] * np.linalg.inv(lower).mT

    def _information(self, leaves: Leaves) -> Float[np.ndarray, "k d d"]:
        """Each leaf's Fisher information, as the sum of its points' shares."""
        item, places = self._places(leaves.tree, leaves.rows)
        ends = np.append(0, np.bincount(item).cumsum())
        shape = len(leaves.tree), len(self._shares)
        counts = sparse.csr_array((np.ones(len(item)), self._share_of[places], ends), shape)
        counts.sum_duplicates()
        return (counts @ self._shares).reshape(-1, len(self._spread), len(self._spread))

    def _places(self, tree: Indices, rows: Rows) -> tuple[Indices, Indices]:
        """For each point, the number of its set and its place here. An empty set has one place."""
        is_point = rows >= 0
        is_point[:, 0] = True
        item = is_point.nonzero()[0]
        return item, tree[item] * self._points + rows[is_point] % self._points
