"""Which inputs of a design plainly depend on each other, as the parts of a mixture do.

Sobol's indices vary each input by itself. If the data keep to a thin or a cut-off part of their
box, that asks for the function where nothing was observed. Mere correlation does no such harm, as
when a search has crowded points into one corner of a box that it has also covered. So the test
looks at where the points reach, and not at how dense they are.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax.variables.variables import Variables

_PLAIN = 0.1  # the share of recombined points beyond the data, over the most that chance gives
_CURVED = 0.85  # The least share for a polynomial, which can bend around any uneven design.
_SHUFFLES = 40  # which show what chance gives
_PROBES = 1000  # recombined points; also the most rows that are looked at
_CELLS = 16  # along each input
_MOST_TERMS = 120  # of a polynomial
_ROUNDING = 1e-6  # of a term's standard deviation


def dependent_inputs(x: Points, variables: Variables) -> list[int]:
    """The columns that are tied to others, but for those with a condition, which is meant to tie.

    The principal axes of the inputs' terms are polynomials, and a relation is one that hardly
    varies. Recombining the columns at random then takes many points beyond its range in the data.
    The same is done with shuffled columns for data, which are independent (a permutation test).
    """
    varied = np.flatnonzero(np.ptp(x, axis=0) > 1e-12 * np.abs(x).max(axis=0))
    varied = np.setdiff1d(varied, [need.variable for need in variables.conditions.needs])
    if len(varied) < 2:
        return []
    x, is_label, rng = (
        x[:, varied],
        np.isin(varied, list(variables.choices)),
        np.random.default_rng(0),
    )
    x = np.where(is_label, x, (x - x.min(axis=0)) / np.ptp(x, axis=0))
    levels = {int(i): np.unique(x[:, i]) for i in np.flatnonzero(is_label)}
    # One point stands for all in its cell, so that a crowd weighs no more than a lone point.
    x = rng.permutation(x[np.unique(np.rint(x * _CELLS), axis=0, return_index=True)[1]])[:_PROBES]
    rows, found = np.resize(x, (_PROBES, len(varied))), set()
    probes = rng.permuted(rows, axis=0)
    for kind in ("linear", "squares", "products"):
        terms = partial(_terms, kind, levels)
        count = terms(x[:1]).shape[1]
        if kind != "linear" and count > min(len(x) - 2, _MOST_TERMS):
            break
        shuffled = (_Reach.of(terms(rng.permuted(x, axis=0))) for _ in range(_SHUFFLES))
        reach, recombined = _Reach.of(terms(x)), terms(probes)
        chance = max(other.beyond(recombined).max() for other in shuffled)
        # Where the points outnumber the terms, an exact relation is no matter of chance.
        is_exact = (reach.high - reach.low < _ROUNDING) & (len(x) > count + 1)
        shares = reach.beyond(recombined)
        least = max(chance + _PLAIN, 0.0 if kind == "linear" else _CURVED)
        is_relation = shares > np.where(is_exact, _PLAIN, least)
        for i in range(len(varied)) if is_relation.any() else ():
            # An input has a part in a relation if moving it alone breaks that.
            moved = np.where(np.arange(len(varied)) == i, probes, rows)
            if (reach.beyond(terms(moved)) > shares / 3)[is_relation].any():
                found.add(int(varied[i]))
    return sorted(found)


def _terms(kind: str, levels: dict[int, np.ndarray], x: Points) -> Points:
    """The inputs, with an indicator for each level; and their squares, or all their products."""
    z = np.hstack([x[:, [i]] == levels[i] if i in levels else x[:, [i]] for i in range(x.shape[1])])
    if kind == "products":
        i, j = np.triu_indices(z.shape[1])
        return np.hstack([z, z[:, i] * z[:, j]]).astype(float)
    return np.hstack([z, z * z] if kind == "squares" else [z]).astype(float)


class _Reach(NamedTuple):
    """The range of some points along each of their principal axes."""

    axes: Float[np.ndarray, "terms axes"]
    low: Float[np.ndarray, " axes"]
    high: Float[np.ndarray, " axes"]

    @classmethod
    def of(cls, points: Points) -> "_Reach":
        scale = np.where((deviation := points.std(axis=0)) > _ROUNDING, deviation, 1.0)
        standard = (points - points.mean(axis=0)) / scale
        axes = np.linalg.eigh(standard.T @ standard)[1] / scale[:, None]
        return cls(axes, (points @ axes).min(axis=0), (points @ axes).max(axis=0))

    def beyond(self, points: Points) -> Float[np.ndarray, " axes"]:
        """The share of other points that lie outside each range."""
        along = points @ self.axes
        return ((along < self.low - _ROUNDING) | (along > self.high + _ROUNDING)).mean(axis=0)
