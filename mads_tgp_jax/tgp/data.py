"""Checking the user's arrays, and scaling them to the units that the priors speak of."""

from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Int

from mads_tgp_jax._common.arrays import Point, Points, Values

MAX_POINTS = 50_000

RowNumbers: TypeAlias = Int[np.ndarray, " rows"]


class Scaling(NamedTuple):
    """Inputs go to [-½, ½]^n, and the response to mean 0 and range 1."""

    centre: Point
    factor: Point  # 0 for a constant input, which has no scale and says nothing
    level: Any
    spread: Any  # 0 for a constant response, which needs no model

    def inputs(self, x: Any) -> Any:
        return (x - self.centre) * self.factor

    def response(self, y: Any) -> Any:
        return (y - self.level) / (self.spread or 1.0)


class Dataset:
    """One output's data, in the user's units and scaled. A constant response has no scaled rows."""

    def __init__(self, x: Points, y: Values, names: list[Any] | None = None) -> None:
        """`names` are the labels of a data frame's columns."""
        self.x, self.y, self.names = x, y, names
        self.scaling = _scaling(x, y)
        self.modelled = p = len(y) if self.scaling.spread else 0
        self.scaled_x, self.scaled_y = self.scaling.inputs(x[:p]), self.scaling.response(y[:p])

    @property
    def titles(self) -> list[str] | None:
        """The names, unless some are mere numbers."""
        return self.names if all(isinstance(name, str) for name in self.names or [0]) else None

    def check_points(self, name: str, points: Any) -> Points:
        """A vector is one point, or with a single input many."""
        n = self.x.shape[1]
        points = self._in_order(name, points)
        points = finite_array(name, points)
        if points.ndim < 2 and (n == 1 or points.size in (0, n)):
            points = points.reshape(-1, n)
        if points.ndim != 2 or points.shape[1] != n:
            raise ValueError(f"{name} must have {n} columns, like X, not shape {points.shape}")
        return points

    def _in_order(self, name: str, points: Any) -> Any:
        """Labels must be those of X. One labelled point, such as a Series, is read by them."""
        # With a single input, a Series holds many points.
        is_point = hasattr(points, "iloc") and points.ndim == 1 and self.x.shape[1] > 1
        labels = _plain(points.index) if is_point else column_names(points)
        numbers = list(range(self.x.shape[1]))  # which pandas gives to an array's columns
        names = self.names or numbers
        same_labels = sorted(labels or (), key=repr) == sorted(names, key=repr)
        if labels is None or labels == names or not (self.names or same_labels):
            return points
        if same_labels and is_point:
            return points.iloc[[labels.index(label) for label in names]]
        if labels == numbers and not set(labels) & set(names):
            return points
        raise ValueError(f"{name} has the columns {labels}, but X had {names}")


def _scaling(x: Points, y: Values) -> Scaling:
    if len(y) == 0:
        return Scaling(np.zeros(x.shape[1]), np.zeros(x.shape[1]), 0.0, 0.0)
    width, spread = np.ptp(x, axis=0), float(np.ptp(y))
    factor = 1 / np.where(width > 1e-300, width, np.inf)
    return Scaling(x.min(axis=0) + width / 2, factor, float(y.mean() if spread else y[0]), spread)


def check_data(x: Any, y: Any) -> tuple[Points, Values]:
    x = finite_array("X", x)
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2 or x.size == 0:
        raise ValueError(f"X must have a row a point and a column an input, not shape {x.shape}")
    if len(x) > MAX_POINTS:
        raise ValueError(
            f"X has {len(x):,} rows, and a fit takes at most {MAX_POINTS:,}: subsample"
        )
    x, y = x.astype(float), check_response("y", y, len(x))
    if max(np.abs(x).max(), np.abs(y).max()) > 1e150:
        raise ValueError("the data hold a value beyond 1e150, whose square overflows: rescale")
    return x, y


def check_response(name: str, y: Any, rows: int) -> Values:
    y = finite_array(name, y).astype(float)
    if y.shape not in ((rows,), (rows, 1)):
        raise ValueError(f"{name} must hold one value for each of the {rows} rows, not {y.shape}")
    return y.ravel()


def column_names(table: Any) -> list[Any] | None:
    return _plain(getattr(table, "columns", ())) or None


def _plain(labels: Any) -> list[Any]:
    """Labels as a file can hold them: whole numbers or text."""
    return [int(label) if isinstance(label, Integral) else str(label) for label in labels]


def finite_array(name: str, values: Any) -> np.ndarray:
    """Makes no copy of a numeric array, which may hold millions of points."""
    try:
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"it holds {array.dtype}")
        array = array if array.dtype.kind in "fiu" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from error
    if array.size and not np.isfinite([array.min(), array.max()]).all():
        row = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0, 0]
        raise ValueError(f"{name} has NaN or infinity in row {row}")
    return array
