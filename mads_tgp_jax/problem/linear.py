"""Known linear equalities A x = b. Each is solved for one variable, which the search never sees."""

import numpy as np
from jaxtyping import Bool, Float

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax.variables.box import Box
from mads_tgp_jax.variables.variables import Variables

_ROUNDING = 1e-9  # of the size of an equation's terms


class LinearEqualities:
    """The reduced row echelon form of the system: x[solved] = offset - matrix @ x."""

    def __init__(self, a: Float[np.ndarray, "rows n"], b: Values, variables: Variables) -> None:
        if not (np.isfinite(a).all() and np.isfinite(b).all()):
            raise ValueError("a linear equality among known_constraints is not finite")
        self._a, self._b, bounds = a, b, variables.box
        self._quantities, self._is_label = variables.quantities, bounds.categorical
        lower = variables.quantities(bounds.lower)
        fixed, scale = bounds.width == 0, np.where(np.isfinite(bounds.span), bounds.span, 1.0)
        rows = np.column_stack([a * ~fixed, b - a[:, fixed] @ lower[fixed]])
        sizes = np.column_stack([np.abs(a), np.abs(b) + np.abs(a[:, fixed] * lower[fixed]).sum(1)])
        pivots: dict[int, int] = {}
        for k, row in enumerate(rows):
            row[np.abs(row) <= _ROUNDING * sizes[k]] = 0
            if not row[:-1].any():
                if row[-1]:
                    raise ValueError(
                        "the linear equalities among known_constraints have no solution"
                    )
                continue
            pivots[k] = i = _pivot(row[:-1], scale, bounds)
            row, size = row / row[i], sizes[k] / abs(row[i])
            sizes += np.outer(np.abs(rows[:, i]), size)
            rows -= np.outer(rows[:, i], row)
            rows[k] = row
        self.solved = list(pivots.values())
        self._matrix, self._offset = rows[list(pivots), :-1], rows[list(pivots), -1]
        self._matrix[:, self.solved] = 0

    def solution(self, x: Points) -> tuple[Points, Points]:
        """The solved variables, given the others; and how far rounding may have moved each."""
        x = self._quantities(x)
        size = np.abs(self._offset) + np.abs(x) @ np.abs(self._matrix).T
        return self._offset - x @ self._matrix.T, 1e-14 * size

    def broken(self, x: Point, share: float = _ROUNDING) -> Bool[np.ndarray, " rows"]:
        x = self._quantities(x)
        size = np.abs(self._a) @ np.abs(x) + np.abs(self._b)
        return np.abs(self._a @ x - self._b) > share * size

    def nearest(self, x: Point, scale: Point | float = 1.0) -> Point:
        """With distances in units of `scale`. A label stays, as does what has the scale 0."""
        scale, excess = scale * ~self._is_label, self._a @ self._quantities(x) - self._b
        return x - scale * np.linalg.lstsq(self._a * scale, excess)[0]


def _pivot(row: Point, scale: Point, bounds: Box) -> int:
    """The real variable that can move the equation most, or else the one with the finest steps."""
    if (real := np.abs(row) * scale * ~bounds.granular).any():
        return int(real.argmax())
    if not (is_solvable := (row != 0) & ~bounds.categorical).any():
        raise ValueError(
            "together, the linear equalities among known_constraints bind a Choice alone, which "
            "cannot be solved for: give one of them as two inequalities"
        )
    return int(np.where(is_solvable, np.abs(row) * bounds.unit, np.inf).argmin())
