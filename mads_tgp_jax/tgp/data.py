"""Checking the user's arrays, and scaling them to the units that the priors speak of."""

import pickle
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Int

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax._common.checks import labels
from mads_tgp_jax._common.frames import columns_of, fields_of, key_for
from mads_tgp_jax.tgp.unused import with_stand_ins
from mads_tgp_jax.variables.levels import Levels, could_be_either, decode, encode, find_levels
from mads_tgp_jax.variables.tables import Condition, Table, plain_names, read_table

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
        steps: dict[int, float] | None = None,
        choices: Levels | None = None,
        conditions: Sequence[Condition] = (),
    ) -> None:
        """`names` are the labels of a data frame's columns. `pooled` overrides the choice.

        The columns `logs` of `x` hold the logarithms, to base 10, of the user's values.
        `steps` and `choices` are as in a `Table`.
        """
        self.conditions = list(conditions)
        self.steps = steps or {}
        self.choices = choices or {}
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

    def __reduce__(self) -> tuple[Any, ...]:
        """For the workers of a sweep. The rest follows from these arguments."""
        given = self.x, self.y, self.names, self.levels, self.noise_variance
        return Dataset, (
            *given,
            self.noise_kind != "nugget",
            self.logs,
            self.steps,
            self.choices,
            self.conditions,
        )

    def __setstate__(self, state: Any) -> None:
        """Only an old pickle has a state, whose attributes may no longer mean what they did."""
        raise pickle.UnpicklingError(
            "this posterior was pickled by an earlier release: unpickle it with that release, "
            "call its `save`, and read the file with `Posterior.load`"
        )

    def by_point(self, values: Values) -> Values:
        """The sum over each modelled point's observations."""
        return np.bincount(self.point_of, values, self.modelled)

    def count(self, rows: np.ndarray) -> Any:
        """The observations that say something of σ², at the modelled points along the last axis.

        A row of -1 stands for none.
        """
        each = self.repeats if self.noise_kind == "replicates" else np.ones(self.modelled)
        return np.append(each, 0.0)[rows].sum(axis=-1)

    def usual_noise(self, rows: np.ndarray) -> Any:
        """The mean known variance of an observation at points like those of `count`; or 0."""
        total, count = (
            np.append(a, 0.0)[rows].sum(axis=-1) for a in (self.summed_noise, self.repeats)
        )
        return total / np.maximum(count, 1)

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
        if self.conditions:
            if isinstance(points, np.ndarray) and points.dtype.kind == "f" and points.size:
                self._by_position(name, np.nan_to_num(points))  # It warns if they may be indices.
            points = with_stand_ins(points, self.conditions, self.names or [])
        if (columns := self._by_name(name, points)) is not None:
            points = _coded(name, Table(columns, self.names), self.levels)
        elif self.levels:
            points = self._by_position(name, points)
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
        table = decode(points, self.levels)
        if table.dtype == object:
            for i, step in self.steps.items():
                if isinstance(step, int) and (points[:, i] % 1 == 0).all():
                    table[:, i] = list(map(int, points[:, i]))
        return table

    def part(self, rows: np.ndarray) -> Table:
        """Some of the rows, for another fit that knows all the levels."""
        columns = list(self.labelled(self.x[rows]).T)
        return Table(columns, self.names, self.levels, self.steps, self.choices, self.conditions)

    def _by_name(self, name: str, points: Any) -> list[np.ndarray] | None:
        """The columns in the order of X's. None if the points are to be read by position."""
        n = self.x.shape[1]
        if n == 1 and hasattr(points, "iloc") and points.ndim == 1:
            # With a single input, a Series holds many points, unless it is a table's row.
            is_row = self.titles is not None and self.titles[0] in points.index
            return [np.ravel(points[self.names[0]] if is_row and self.names else points)]
        is_dict = isinstance(_first(points), Mapping)
        names = labels(self.titles, n) if is_dict else self.names or []
        if hasattr(points, "iloc") and points.ndim == 2 and plain_names(points.columns) == names:
            # It is in order already. A large frame of numbers is then read without a copy.
            return [np.asarray(points.iloc[:, i]) for i in range(n)] if self.levels else None
        if fields_of(_first(points)) is not None and _first(points) is not points:
            points = [fields_of(point, names) or point for point in points]
        if (found := columns_of(fields_of(points, names) or points)) is None:
            return None
        columns = dict(zip(plain_names(found), found.values(), strict=True))
        given, numbers = list(columns), list(range(n))  # pandas numbers an array's columns
        # A table may have other columns, but in a dict they are more likely a mistake.
        keys = [key_for(key, given) for key in names]
        if names and set(keys) <= set(given) and (len(given) == n or not is_dict):
            return [columns[key] for key in keys]
        if names:
            is_unnamed = given == numbers and not set(given) & set(names)
        else:
            is_unnamed = given == numbers or set(given) != set(numbers)
        if is_unnamed and len(given) == n:
            return list(columns.values())
        kind = "names" if is_dict else "columns"
        raise ValueError(f"{name} has the {kind} {given}, but X had {names or numbers}")

    def _by_position(self, name: str, points: Any) -> Points:
        """Rows with labels among their entries."""
        n = self.x.shape[1]
        array = points if isinstance(points, np.ndarray) else np.array(points, dtype=object)
        if array.ndim < 2 and (n == 1 or array.size in (0, n)):
            array = array.reshape(-1, n)
        if array.ndim != 2 or array.shape[1] != n:
            raise ValueError(f"{name} must have {n} columns, like X, not shape {array.shape}")
        coded = _coded(name, Table(list(array.T)), self.levels, by_text=False)
        # A run's vectors, such as `result.x`, are arrays of floats that hold indices.
        if getattr(points, "dtype", None) != np.dtype(object):
            self._warn_of_indices(name, array)
        return coded

    def _warn_of_indices(self, name: str, array: np.ndarray) -> None:
        for i, listed in self.choices.items():
            number = could_be_either(array[:, i], listed)
            if number is not None and isinstance(array[0, i], float):
                message = (
                    f"in {name}, {number} is read as the label {number} of "
                    f"{self.axis_names()[i]!r}, but in result.x or history.x it is the index of "
                    f"{listed[number]!r}: give points by name, such as result.params"
                )
                warnings.warn(message, UserWarning, stacklevel=6)


def is_by_name(points: Any) -> bool:
    """Whether it is one point with names, or a list of such points."""
    return fields_of(_first(points)) is not None


def _first(points: Any) -> Any:
    is_list = isinstance(points, list | tuple) and fields_of(points) is None
    return points[0] if is_list and points else points


def _coded(name: str, table: Table, levels: Levels, by_text: bool = True) -> Points:
    """Numbers throughout, with codes in place of labels."""
    columns = []
    for i, column in enumerate(table.columns):
        place = f"column {table.names[i] if table.names else i!r} of {name}"
        if i in levels:
            columns.append(encode(place, column, levels[i], by_text))
        else:
            columns.append(finite_array(place, column))
    return np.column_stack(columns)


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
    given: Any, y: Any, categorical: Any = None, noise_variance: Any = None, log: Any = ()
) -> Dataset:
    table = as_table(given, categorical)
    levels = find_levels(table, categorical)
    x = _coded("X", table, levels) if table.columns else finite_array("X", given)
    _warn_of_text(table, levels)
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
    names = table.names
    places = {key: i for i in range(x.shape[1]) for key in (i, names[i] if names else i)}
    if strays := [key for key in log if key not in places or places[key] in levels]:
        raise ValueError(f"log has {strays[0]!r}, which is no column of numbers in X")
    logs = sorted({places[key] for key in log})
    steps = {i: step for i, step in table.steps.items() if i not in levels}
    x = logged("X", x, logs)
    return Dataset(
        x, y, names, levels, noise_variance, None, logs, steps, table.choices, table.conditions
    )


def as_table(given: Any, categorical: Any = None) -> Table:
    """It has no columns if `given` has no names and no labels, and so must be plain numbers."""
    if (table := read_table(given)) is not None:
        return table
    array = given if isinstance(given, np.ndarray) else np.array(given, dtype=object)
    if array.ndim not in (1, 2) or not array.size:
        return Table([])
    columns = list(array.reshape(len(array), -1).T)
    is_text = [isinstance(entry, str) for entry in array.flat] if array.dtype.kind in "OU" else []
    if any(is_text) and all(is_text):
        # Where everything is text, as from `csv.reader`, text is no sign of a label.
        for i in set(range(len(columns))) - set(categorical or ()):
            with suppress(ValueError):
                columns[i] = columns[i].astype(float)
    return Table(columns if categorical or any(is_text) else [])


def _warn_of_text(table: Table, levels: Levels) -> None:
    for i, column in enumerate(table.columns):
        if table.names and i not in levels and any(isinstance(v, str) for v in column.tolist()):
            message = (
                f"column {table.names[i]!r} of X is text, but looks like measurements and is read "
                "as numbers: convert it, or name it in `categorical` if it holds labels"
            )
            warnings.warn(message, UserWarning, stacklevel=4)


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
