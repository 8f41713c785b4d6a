"""Checking the user's arrays, and scaling them to the units that the priors speak of."""

from typing import Any, NamedTuple

import numpy as np

from mads_tgp_jax.arrays import Point, Points, Values

MAX_POINTS = 2000  # A sweep costs p³, and a fit takes hundreds.


class Scaling(NamedTuple):
    """Inputs go to [-½, ½]^n, and the response to mean 0 and range 1."""

    centre: Point
    width: Point
    level: float
    spread: float  # 0 for a constant response, which needs no model

    @classmethod
    def of(cls, x: Points, y: Values) -> "Scaling":
        if len(y) == 0:
            return cls(np.zeros(x.shape[1]), np.ones(x.shape[1]), 0.0, 0.0)
        spread = float(np.ptp(y))
        level = float(y.mean() if spread else y[0])
        return cls(x.min(axis=0) / 2 + x.max(axis=0) / 2, np.ptp(x, axis=0), level, spread)

    def inputs(self, x: np.ndarray) -> np.ndarray:
        """A constant input has no scale and says nothing, so it goes to 0. Infinity stays."""
        scaled = (x - self.centre) / np.where(self.width > 0, self.width, 1.0)
        return np.where((self.width > 0) | np.isinf(x), scaled, 0.0)

    def response(self, y: Any) -> Any:
        return (y - self.level) / (self.spread or 1.0)


def check_data(x: Any, y: Any) -> tuple[Points, Values]:
    x, y = _finite("X", x), _finite("y", y)
    x = x[:, None] if x.ndim == 1 else x
    y = y[:, 0] if y.ndim == 2 and y.shape[1] == 1 else y
    if x.ndim != 2 or x.size == 0:
        raise ValueError(f"X must have a row a point and a column an input, not shape {x.shape}")
    if y.shape != (len(x),):
        raise ValueError(f"y must hold one value for each of X's {len(x)} rows, not {y.shape}")
    if len(x) > MAX_POINTS:
        raise ValueError(f"X has {len(x)} rows, and a fit takes at most {MAX_POINTS}: subsample")
    return x.copy(), y.copy()


def check_points(name: str, points: Any, n_inputs: int) -> Points:
    """A vector is one point, or with a single input many."""
    points = _finite(name, points)
    if points.ndim < 2 and (n_inputs == 1 or points.size in (0, n_inputs)):
        points = points.reshape(-1, n_inputs)
    if points.ndim != 2 or points.shape[1] != n_inputs:
        raise ValueError(f"{name} must have {n_inputs} columns, like X, not shape {points.shape}")
    return points


def _finite(name: str, values: Any) -> np.ndarray:
    try:
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from error
    if array.size and not np.isfinite([array.min(), array.max()]).all():
        row = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0, 0]
        raise ValueError(f"{name} has NaN or infinity in row {row}")
    return array
