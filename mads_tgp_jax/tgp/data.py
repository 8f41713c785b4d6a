"""Checking the user's arrays, and scaling them to the units that the priors speak of."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Int

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax._common.checks import labels
from mads_tgp_jax._common.levels import Levels, decode, encode, find_levels

MAX_POINTS = 50_000
_FEW_DISTINCT = 0.7  # With a larger share of distinct points, pooling replicates saves little.
_LEAST_NOISE = 1e-16  # of a known variance, over the square of y's range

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

    def restore(self, values: np.ndarray) -> np.ndarray:
        """Scaled responses in the user's units. In place, as there may be millions."""
        values *= self.spread
        values += self.level
        return values

    def table(self, x: Points, y: Values, *extras: Values, units: str) -> Points:
        """Scaled points, as `LeafData.of` reads them. Without `extras`, each is one observation."""
        extras = extras or (np.ones(len(y)), np.zeros(len(y)), np.zeros(len(y)))
        widths = 1 / np.where(self.factor > 0, self.factor, np.inf)
        back = np.hstack([self.centre, widths, self.level, 1 / (self.spread or 1.0)])
        return np.column_stack(
            [x, y, *extras, np.tile(back if units == "data" else [], (len(y), 1))]
        )


class Dataset:
    """One output's data: `x` and `y` as the user gave them, and the `modelled` points, scaled.

    A constant response has no modelled points. Replicates make one, if that saves much.
    """

    def __init__(
        self,
        x: Points,
        y: Values,
        names: list[Any] | None = None,
        levels: Levels | None = None,
        noise_variance: Values | None = None,
        pooled: bool | None = None,
        logs: Sequence[int] = (),
    ) -> None:
        """`names` are the labels of a data frame's columns. `pooled` overrides the choice.

        The columns `logs` of `x` hold the logarithms, to base 10, of the user's values.
        """
        self.logs = list(logs)
        self.x, self.y, self.names, self.noise_variance = x, y, names, noise_variance
        self.levels = levels or {}
        self.level_counts = tuple((i, len(own)) for i, own in self.levels.items())
        self.scaling = scaling = _scaling(x, y, list(self.levels))
        x, y = (x, scaling.response(y)) if scaling.spread else (x[:0], y[:0])
        self.noise_kind = "nugget" if noise_variance is None else "known"
        self.points, self.point_of = x, np.arange(len(y))
        distinct, point_of = np.unique(x + 0.0, axis=0, return_inverse=True)
        pooled = len(distinct) < _FEW_DISTINCT * len(y) if pooled is None else pooled
        if noise_variance is not None or pooled:
            self.points, self.point_of = distinct, point_of.ravel()
            self.noise_kind = "replicates" if noise_variance is None else "known"
        self.modelled, self.scaled_x = len(self.points), scaling.inputs(self.points)
        self.weights = np.ones(len(y))  # of each observation, among those of its point
        if noise_variance is not None and len(y):
            self.weights = 1 / np.maximum(noise_variance / scaling.spread**2, _LEAST_NOISE)
        total, self.repeats = self.by_point(self.weights), self.by_point(np.ones(len(y)))
        self.scaled_y = self.by_point(self.weights * y) / total
        self.scatter = self.by_point((y - self.scaled_y[self.point_of]) ** 2)
        self.noise = (noise_variance is not None) / total  # of `scaled_y`
        self.summed_noise = (noise_variance is not None) * self.by_point(1 / self.weights)

    def by_point(self, values: Values) -> Values:
        """The sum over each modelled point's observations."""
        return np.bincount(self.point_of, values, self.modelled)

    def count(self, rows: RowNumbers) -> float:
        """The observations at these modelled points that say something of σ²."""
        return self.repeats[rows].sum() if self.noise_kind == "replicates" else len(rows)

    def usual_noise(self, rows: RowNumbers) -> float:
        """The known variance of an observation at these modelled points, on average; or 0."""
        known = self.noise_kind == "known" and len(rows)
        return self.summed_noise[rows].sum() / self.repeats[rows].sum() if known else 0.0

    def table(self, units: str) -> Points:
        """A row for each modelled point."""
        scatter = self.summed_noise if self.noise_kind == "known" else self.scatter
        columns = self.scaled_y, self.repeats, scatter, self.noise
        return self.scaling.table(self.scaled_x, *columns, units=units)

    @property
    def titles(self) -> list[str] | None:
        """The names, unless some are mere numbers."""
        return self.names if all(isinstance(name, str) for name in self.names or [0]) else None

    def axis_names(self, names: Sequence[str] | None = None) -> list[str]:
        """Of the columns of `x`. `names` replace the inputs' own."""
        names = labels(self.titles if names is None else names, self.x.shape[1])
        return [f"log10({name})" if i in self.logs else name for i, name in enumerate(names)]

    def check_points(self, name: str, points: Any) -> Points:
        """A vector is one point, or with a single input many."""
        n = self.x.shape[1]
        named = hasattr(points, "iloc") or is_by_name(points)
        points = self._from_dicts(name, points) if is_by_name(points) else points
        points = self._in_order(name, points)
        points = encode(name, points, self.levels, n, named) if self.levels else points
        points = finite_array(name, points)
        if points.ndim < 2 and (n == 1 or points.size in (0, n)):
            points = points.reshape(-1, n)
        if points.ndim != 2 or points.shape[1] != n:
            raise ValueError(f"{name} must have {n} columns, like X, not shape {points.shape}")
        return logged(name, points, self.logs)

    def from_unit(self, unit: Points, bounds: np.ndarray | None = None) -> Points:
        """The unit cube, laid over the levels and over `bounds` (None: the data's range)."""
        low, high = (self.x.min(axis=0), self.x.max(axis=0)) if bounds is None else bounds
        points = low + unit * (high - low)
        for i, count in self.level_counts:
            points[:, i] = np.floor(unit[:, i] * count).clip(0, count - 1)
        return points

    def labelled(self, points: Points) -> np.ndarray:
        """Checked points, as the user would give them."""
        if self.logs:
            points = points.astype(float)
            points[:, self.logs] = 10 ** points[:, self.logs]
        return decode(points, self.levels)

    def _from_dicts(self, name: str, given: Any) -> np.ndarray:
        """A list of points by name, or one dict whose values may be columns."""
        names, tables = labels(self.titles, self.x.shape[1]), []
        for own in [given] if isinstance(given, Mapping) else given:
            if set(own) != set(names):
                raise ValueError(f"{name} has the names {list(own)}, but X had {names}")
            columns = (
                np.array(own[key], object if self.levels else None, ndmin=1) for key in names
            )
            tables.append(np.column_stack(np.broadcast_arrays(*columns)))
        return np.vstack(tables)

    def _in_order(self, name: str, points: Any) -> Any:
        """Labels must be those of X. One labelled point, such as a Series, is read by them."""
        # With a single input, a Series holds many points.
        is_point = hasattr(points, "iloc") and points.ndim == 1 and self.x.shape[1] > 1
        given = _plain(points.index) if is_point else column_names(points)
        numbers = list(range(self.x.shape[1]))  # which pandas gives to an array's columns
        names = self.names or numbers
        same_labels = sorted(given or (), key=repr) == sorted(names, key=repr)
        if given is None or given == names or not (self.names or same_labels):
            return points
        if same_labels and is_point:
            return points.iloc[[given.index(label) for label in names]]
        if given == numbers and not set(given) & set(names):
            return points
        raise ValueError(f"{name} has the columns {given}, but X had {names}")


def is_by_name(points: Any) -> bool:
    first = points[0] if isinstance(points, list | tuple) and points else points
    return isinstance(first, Mapping)


def logged(name: str, points: Points, logs: list[int]) -> Points:
    """With the logarithms of the columns `logs`."""
    if not logs:
        return points
    if (points[:, logs] <= 0).any():
        raise ValueError(f"{name} must be positive in the columns on a log scale, {logs}")
    points = points.astype(float)
    points[:, logs] = np.log10(points[:, logs])
    return points


def _scaling(x: Points, y: Values, coded: list[int]) -> Scaling:
    if len(y) == 0:
        return Scaling(np.zeros(x.shape[1]), np.zeros(x.shape[1]), 0.0, 0.0)
    width, spread = np.ptp(x, axis=0), float(np.ptp(y))
    factor = 1 / np.where(width > 1e-300, width, np.inf)
    centre = x.min(axis=0) + width / 2
    centre[coded], factor[coded] = 0, 1  # Codes stay as they are.
    return Scaling(centre, factor, float(y.mean() if spread else y[0]), spread)


def check_data(
    table: Any, y: Any, categorical: Any = None, noise_variance: Any = None, log: Any = ()
) -> Dataset:
    levels = find_levels(table, categorical)
    x = finite_array("X", encode("X", table, levels) if levels else table)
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
    noise_variance = check_noise(noise_variance, len(y))
    names = column_names(table)
    if x.shape[1] == 1 and isinstance(getattr(table, "name", None), str):  # a Series
        names = [table.name]
    places = {key: i for i in range(x.shape[1]) for key in (i, names[i] if names else i)}
    if strays := [key for key in log if key not in places or places[key] in levels]:
        raise ValueError(f"log has {strays[0]!r}, which is no column of numbers in X")
    logs = sorted({places[key] for key in log})
    return Dataset(logged("X", x, logs), y, names, levels, noise_variance, logs=logs)


def check_noise(variance: Any, rows: int) -> Values | None:
    if variance is None:
        return None
    given = finite_array("noise_variance", variance)
    variance = check_response("noise_variance", given if given.ndim else np.full(rows, given), rows)
    if (variance < 0).any():
        raise ValueError(f"noise_variance is negative in row {variance.argmin()}")
    return variance


def check_response(name: str, y: Any, rows: int) -> Values:
    y = finite_array(name, y).astype(float)
    if y.shape not in ((rows,), (rows, 1)):
        raise ValueError(f"{name} must hold one value for each of the {rows} rows, not {y.shape}")
    return y.ravel()


def column_names(table: Any) -> list[Any] | None:
    return _plain(getattr(table, "columns", ())) or None


def _plain(given: Any) -> list[Any]:
    """Labels as a file can hold them: whole numbers or text."""
    return [int(label) if isinstance(label, Integral) else str(label) for label in given]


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
