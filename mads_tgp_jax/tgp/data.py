"""The data of a fit: its checks, and its scaling to the units that the priors speak of."""

import pickle
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Int

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax._common.frames import is_frame
from mads_tgp_jax._common.rows import aligned, index_of
from mads_tgp_jax.tgp.leaves.covariance import COMMON, Covariance
from mads_tgp_jax.tgp.link import Link
from mads_tgp_jax.variables import tables
from mads_tgp_jax.variables.levels import Levels, could_be_either, decode
from mads_tgp_jax.variables.tables import finite_array
from mads_tgp_jax.variables.variables import Variables

MAX_POINTS = 50_000
_FEW_DISTINCT = 0.7  # With a larger share of distinct points, pooling replicates saves little.
_LEAST_NOISE = 1e-16  # of a known variance, over the square of y's range
_ROUNDING = 64 * 2.0**-52  # of a value's size: what a few operations in float64 leave
_SINGLE_ROUNDING = 2 * 2.0**-23  # the same in float32, which has few digits to spare
_BEYOND = 0.01  # of the range: the farthest that a reading at a limit is put past it
_NOISE_RANGE = 6  # deviations, which noise alone would span

RowNumbers: TypeAlias = Int[np.ndarray, " rows"]


class Scaling(NamedTuple):
    """Inputs go to [-½, ½]^n, and the response to mean 0 and range 1."""

    centre: Point
    factor: Point  # 0 for an input that is ignored
    level: Any
    spread: Any  # 0 for a constant response without noise, which needs no model

    @classmethod
    def by_ranges(cls, x: Points, y: Values, coded: Iterable[int]) -> "Scaling":
        """It ignores a constant input. The columns that are `coded` stay as they are."""
        if len(y) == 0:
            return cls(np.zeros(x.shape[1]), np.zeros(x.shape[1]), 0.0, 0.0)
        width, spread, coded = np.ptp(x, axis=0), float(np.ptp(y)), list(coded)
        factor = 1 / np.where(width > 1e-300, width, np.inf)
        centre = x.min(axis=0) + width / 2
        centre[coded], factor[coded] = 0, 1
        return cls(centre, factor, float(y.mean() if spread else y[0]), spread)

    def inputs(self, x: Any) -> Any:
        return (x - self.centre) * self.factor

    def response(self, y: Any) -> Any:
        return (y - self.level) / (self.spread or 1.0)

    def restore(self, values: np.ndarray) -> np.ndarray:
        """Scaled responses in the user's units. In place, as there may be millions."""
        values *= self.spread
        values += self.level
        return values

    def table(
        self, x: Points, y: Values, *extras: Values, given: Points, covariance: Covariance
    ) -> Points:
        """Scaled points, as `LeafData.of` reads them. Without `extras`, each is one observation."""
        extras = extras or (np.ones(len(y)), np.zeros(len(y)), np.zeros(len(y)))
        if covariance.units != "data":
            return np.column_stack([x, y, *extras])
        common = np.column_stack(list(map(_commonest, given.T))).ravel()
        widths = 1 / np.where(self.factor > 0, self.factor, np.inf)
        back = np.hstack([common, self.centre, widths, self.level, 1 / (self.spread or 1.0)])
        back = np.append(back, covariance.regression)
        return np.column_stack([x, y, *extras, given, np.tile(back, (len(y), 1))])


class Readings(NamedTuple):
    """The response as it was given, and how it follows from what the treed GP models."""

    y: Values
    noise_variance: Values | None
    link: Link
    is_censored: bool = False  # Otherwise the latent variable is flat where it is at a limit.


class Dataset:
    """One output's data: its observations `x` and `y`, and the `modelled` points, scaled.

    In `x`, a label is its index in `levels`, and an input on a log scale is its log10, which it is
    not in `given`. A constant response has no modelled points. Replicates make one, if that saves
    much. If all of them agree exactly they are "copies", and count once: as evidence of no noise
    they would pull σ² towards 0, since the nugget has a floor.

    `y` and `noise_variance` are of the latent variable of `link`, and `readings` are the user's.
    A censored reading has a Gaussian stand-in there, with a variance that no new reading shares.
    """

    def __init__(
        self,
        x: Points,
        y: Values,
        levels: Levels | None = None,
        variables: Variables | None = None,
        noise_variance: Values | None = None,
        pooled: bool | str | None = None,
        from_run: bool = False,
        scaling: Scaling | None = None,
        given: Points | None = None,
        readings: Readings | None = None,
    ) -> None:
        """`pooled` overrides the choice of whether to pool replicates, and `scaling` that of the
        units. Variables that are `from_run` have vectors of indices too, which a user may give by
        mistake.
        """
        self.x, self.y, self.levels, self.noise_variance = x, y, levels or {}, noise_variance
        self.variables = variables or tables.unbounded(x.shape[1], None, self.levels, {})
        self.logs, self.from_run = list(self.variables.logs), from_run
        self.given = x if given is None else given
        self.level_counts = tuple((i, len(known)) for i, known in self.levels.items())
        self.scaling = scaling = scaling or _scaling(x, y, noise_variance, self.levels, self.logs)
        self.readings = readings = readings or Readings(y, noise_variance, Link())
        self.link = replace(readings.link, level=scaling.level, spread=scaling.spread)
        # An input that varies spans a range of 1, and a label always counts.
        self.varies = np.abs(scaling.inputs(x)).max(axis=0, initial=0.0) > 0.25
        self.varies[list(self.levels)] = len(x) > 0
        x, y = (x, scaling.response(y)) if scaling.spread else (x[:0], y[:0])
        self.noise_kind = "nugget" if noise_variance is None else "known"
        self.points, self.point_of = x, np.arange(len(y))
        distinct, point_of = np.unique(x + 0.0, axis=0, return_inverse=True)
        if pooled is None:
            rows = len(np.unique(np.column_stack([point_of.ravel(), y + 0.0]), axis=0))
            is_copied = rows == len(distinct) < len(y)
            pooled = "copies" if is_copied else len(distinct) < _FEW_DISTINCT * len(y)
        self.pooled, self._pooled = readings.noise_variance is not None or pooled, pooled
        if self.pooled:
            self.points, self.point_of = distinct, point_of.ravel()
        if self.pooled is True and noise_variance is None:
            self.noise_kind = "replicates"
        self.modelled, self.scaled_x = len(self.points), scaling.inputs(self.points)
        self.weights = np.ones(len(y))  # of each observation, among those of its point
        if noise_variance is not None and len(y):
            self.weights = 1 / np.maximum(noise_variance / scaling.spread**2, _LEAST_NOISE)
        total, self.repeats = self.by_point(self.weights), self.by_point(np.ones(len(y)))
        self.repeats = np.ones(self.modelled) if self.pooled == "copies" else self.repeats
        self.scaled_y = self.by_point(self.weights * y) / total
        self.scatter = self.by_point((y - self.scaled_y[self.point_of]) ** 2)
        self.noise = (noise_variance is not None) / total  # of `scaled_y`
        self.known = np.zeros(len(y))  # the variance that the user gave each reading
        if readings.noise_variance is not None and len(y):
            self.known = self.link.scaled_noise(readings.y, readings.noise_variance)
        self.summed_noise = self.by_point(self.known)

    def __reduce__(self) -> tuple[Any, ...]:
        """For the workers of a sweep. The rest follows from these arguments."""
        given = self.x, self.y, self.levels, self.variables, self.noise_variance
        rest = self._pooled, self.from_run, self.scaling, self.given, self.readings
        return Dataset, (*given, *rest)

    def but(self, **changes: Any) -> "Dataset":
        """A copy with some other arguments."""
        names = "x y levels variables noise_variance pooled from_run scaling given readings".split()
        return Dataset(**dict(zip(names, self.__reduce__()[1], strict=True)) | changes)

    def of_readings(self, readings: Readings, **changes: Any) -> "Dataset":
        """A copy that models these, on a scale of its own."""
        y, noise, link, is_censored = readings
        link = replace(link, level=0.0, spread=1.0)
        noise = None if noise is None else link.scaled_noise(y, noise)
        z, side = link.latent(y), link.side(y)
        if side.any() and np.ptp(z):  # So a flat leaf at a limit predicts that very value.
            gaps = np.diff(np.unique(z))[np.where(side < 0, 0, -1)]
            z = z + side * np.minimum(gaps / 2, _BEYOND * np.ptp(z))
        data = self.but(y=z, noise_variance=noise, scaling=None, readings=readings, **changes)
        if not is_censored:
            return data
        # Until a fit says where they lie, the censored readings have next to no weight.
        vague = np.where(side, data.scaling.spread**2, 0.0 if noise is None else noise)
        # Pooled under a known noise, replicates would lose their scatter, which the nugget needs.
        return data.but(noise_variance=vague, pooled=data.pooled == "copies" and "copies")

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

    def table(self, covariance: Covariance) -> Points:
        """A row for each modelled point. Without any, one empty row gives the padding a real x."""
        if not self.modelled:
            x, given = self.scaling.inputs(self.x[:1]), self.given[:1]
            return self.scaling.table(x, *np.zeros((4, len(x))), given=given, covariance=covariance)
        scatter = self.summed_noise if self.noise_kind == "known" else self.scatter
        columns = self.scaled_y, self.repeats, scatter, self.noise
        return self.scaling.table(
            self.scaled_x, *columns, given=self.given_points, covariance=covariance
        )

    @property
    def is_read(self) -> np.ndarray:
        """Whether each modelled point has a reading, and not only stand-ins for censored ones."""
        is_censored = self.readings.is_censored * self.link.side(self.readings.y) != 0
        return self.by_point(~is_censored) > 0

    @property
    def given_points(self) -> Points:
        """The modelled points, as they were given."""
        return self.given[np.unique(self.point_of, return_index=True)[1]]

    @property
    def steps(self) -> dict[int, float]:
        """The step of each number on a grid. That of an integer is an int."""
        box = self.variables.box
        steps = dict(enumerate((box.unit * box.granular).tolist()))
        steps |= {i: int(box.unit[i]) for i in self.variables.integers}
        return {i: step for i, step in steps.items() if step and i not in self.levels}

    def axis_names(self, names: Sequence[str] | None = None) -> list[str]:
        """Of the columns of `x`. `names` replace those of the variables."""
        names = self.variables.titles(tables.titles_of(self.variables) if names is None else names)
        return [f"log10({name})" if i in self.logs else name for i, name in enumerate(names)]

    def check_points(self, name: str, points: Any) -> Points:
        """The user's points in the form of `x`. `name` is the argument's, for messages."""
        vectors = tables.read_points(self.variables, name, points)
        if self.from_run and not (tables.is_by_name(points) or is_frame(points)):
            self._refuse_indices(name, points)
        return _coded(name, vectors, self.variables, self.levels)

    def from_unit(self, unit: Points, bounds: np.ndarray | None = None) -> Points:
        """The unit cube, laid over the levels and over `bounds` (None: the data's range)."""
        low, high = (self.x.min(axis=0), self.x.max(axis=0)) if bounds is None else bounds
        points = low + unit * (high - low)
        for i, count in self.level_counts:
            points[:, i] = np.floor(unit[:, i] * count).clip(0, count - 1)
        return points

    def labelled(self, points: Points) -> np.ndarray:
        """The inverse of `check_points`: rows as the user would give them."""
        if self.logs:
            points = points.astype(float)
            points[:, self.logs] = 10 ** points[:, self.logs]
        table = decode(points, self.levels)
        for i in self.variables.integers if self.levels else ():
            if i not in self.levels and (points[:, i] % 1 == 0).all():
                table[:, i] = list(map(int, points[:, i]))
        return table

    def _refuse_indices(self, name: str, points: Any) -> None:
        """A run's vectors, such as `result.x`, are floats. Rows of objects are surely labels."""
        if getattr(points, "dtype", None) == np.dtype(object):
            return
        rows = tables.as_rows(name, points, self.x.shape[1])
        for i, listed in self.variables.choices.items():
            number = could_be_either(rows[:, i], listed)
            if number is not None and isinstance(rows[0, i], float):
                raise ValueError(
                    f"in {name}, {number} may be the label {number} of {self.axis_names()[i]!r}, "
                    f"or as in result.x the index of {listed[number]!r}: give points by name, "
                    "such as result.params"
                )


def _commonest(column: Values) -> Values:
    """The `COMMON` most frequent values, or fewer that repeat. Of equals, the outermost."""
    values, counts = np.unique(column, return_counts=True)
    inward = np.minimum(rank := np.arange(len(values)), rank[::-1])
    return np.resize(values[np.lexsort([inward, -counts])], COMMON)


def _coded(name: str, vectors: Points, variables: Variables, levels: Levels) -> Points:
    """The variables' vectors as the model takes them. It may overwrite them."""
    for i, listed in variables.choices.items():
        vectors[:, i] = np.take(list(map(levels[i].index, listed)), vectors[:, i].astype(int))
    return logged(name, vectors, list(variables.logs))


def logged(name: str, points: Points, logs: list[int]) -> Points:
    """With the logarithms of the columns `logs`."""
    if not logs:
        return points
    if (points[:, logs] <= 0).any():
        raise ValueError(f"{name} must be positive in the columns on a log scale, {logs}")
    points = points.astype(float)
    points[:, logs] = np.log10(points[:, logs])
    return points


def _scaling(x: Points, y: Values, noise: Values | None, coded: Levels, logs: list[int]) -> Scaling:
    """By the data's ranges, unless a range is too small to be a scale.

    An input that never varied may still matter. Its size is all that is known of its scale, so
    that stands for its range: 1 if it is 0, and a decade on a log scale.
    """
    centre, factor, level, spread = Scaling.by_ranges(x, y, coded)
    for i, column in enumerate(x.T if len(x) else ()):
        if i not in coded and (size := _size_if_constant(column, i in logs)):
            factor[i] = 1 / size
    if noise is not None:
        spread = max(spread, _NOISE_RANGE * float(np.sqrt(np.median(noise))))
    return Scaling(centre, factor, level, spread)


def _size_if_constant(column: Values, is_log: bool) -> float:
    """Of a column that is constant but for rounding; 0 for any other."""
    size, width = float(np.abs(column).max()), np.ptp(column)
    if is_log:  # A relative error of the value is an absolute one of its logarithm.
        return float(width <= _ROUNDING * max(size, 1.0))
    # What is left of 0.1 + 0.2 - 0.3 is a small multiple of a power of 2, unlike a tiny quantity.
    if size < 1e-300 or (size < _ROUNDING and not (column % 2.0**-60).any()):
        return 1.0
    is_whole = not (column % 1).any() and size < 2**53  # Nothing was rounded.
    is_single = size < 1e38 and (column.astype(np.float32) == column).all()
    rounding = 0.0 if is_whole else _SINGLE_ROUNDING if is_single else _ROUNDING
    return 0.0 if width > rounding * size else size


def check_data(
    given: Any,
    y: Any,
    categorical: Any = None,
    noise_variance: Any = None,
    log: Any = (),
    known: Variables | None = None,
) -> Dataset:
    """From the arguments of a fit. Unless a run's variables are `known`, the table implies them."""
    variables, columns = tables.read_table(given, categorical, known)
    if not columns or not (count := len(columns[0])):
        raise ValueError("X must have a row a point and a column an input, and some of each")
    if count > MAX_POINTS:
        raise ValueError(f"X has {count:,} rows, and a fit takes at most {MAX_POINTS:,}: subsample")
    logs = sorted({*variables.logs, *(tables.column_index(variables, key, "log") for key in log)})
    if both := [variables.names[i] for i in logs if i in variables.choices]:
        raise ValueError(f"log has {both[0]!r}, which is no column of numbers in X")
    variables = replace(variables, logs=tuple(logs))
    x, index = tables.vectors_of(variables, "X", columns), index_of(given, y)
    y = check_response("y", y, count, index)
    if max(np.abs(x).max(), np.abs(y).max()) > 1e150:
        raise ValueError("the data hold a value beyond 1e150, whose square overflows: rescale")
    levels = {i: list(listed) for i, listed in variables.choices.items()}
    noise, from_run = check_noise(noise_variance, count, index), bool(known and known.is_named)
    return Dataset(logged("X", x, logs), y, levels, variables, noise, from_run=from_run, given=x)


def check_noise(variance: Any, rows: int, index: Any) -> Values | None:
    """The known variance of each observation, from one for each or one for all."""
    if variance is None:
        return None
    given = finite_array("noise_variance", aligned("noise_variance", variance, index))
    variance = check_response("noise_variance", given if given.ndim else np.full(rows, given), rows)
    if (variance < 0).any():
        raise ValueError(f"noise_variance is negative in row {variance.argmin()}")
    return variance


def check_response(name: str, y: Any, rows: int, index: Any = None) -> Values:
    """One finite number for each row. `index` names the rows, if they are from pandas."""
    y = finite_array(name, aligned(name, y, index)).astype(float)
    if y.shape not in ((rows,), (rows, 1)):
        raise ValueError(f"{name} must hold one value for each of the {rows} rows, not {y.shape}")
    return y.ravel()
