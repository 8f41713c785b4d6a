"""The values over which each input varies in a sensitivity analysis."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Values
from mads_tgp_jax._common.checks import labels
from mads_tgp_jax._common.frames import fields_of
from mads_tgp_jax.tgp.data import Dataset, finite_array
from mads_tgp_jax.variables.kinds import Choice, Integer, Real
from mads_tgp_jax.variables.levels import encode

_GRID = 21  # values of an input, for its main effect
_ROUNDING = 1e-6  # of a step


@dataclass(frozen=True)
class Interval:
    """Uniform between two numbers, or between their logarithms."""

    low: float
    high: float
    log: bool

    def at(self, unit: Values) -> np.ndarray:
        """The values at these quantiles."""
        if self.log:
            return self.low * (self.high / self.low) ** unit
        return self.low + unit * (self.high - self.low)

    def grid(self) -> Values:
        """The quantiles at which to give the main effect."""
        return np.linspace(0, 1, _GRID)


@dataclass(frozen=True)
class Multiples:
    """`first` to `last` times `step`, each as likely. On a log scale, the small ones more so."""

    first: int
    last: int
    step: float
    log: bool

    def at(self, unit: Values) -> np.ndarray:
        cells = Interval(self.first - 0.5, self.last + 0.5, self.log)
        multiples = np.rint(cells.at(unit)).clip(self.first, self.last)
        # So that three steps of 0.1 give the float that prints as 0.3.
        numerator, denominator = Decimal(str(self.step)).as_integer_ratio()
        return multiples * float(numerator) / float(denominator) + 0.0

    def grid(self) -> Values:
        count = self.last - self.first + 1
        if count > _GRID or self.log:
            unit = np.linspace(0, 1, _GRID)
            return unit[np.unique(self.at(unit), return_index=True)[1]]
        return _middles(count)


@dataclass(frozen=True)
class Labels:
    """Each as likely."""

    levels: np.ndarray

    def at(self, unit: Values) -> np.ndarray:
        count = len(self.levels)
        return self.levels[(unit * count).astype(int).clip(0, count - 1)]

    def grid(self) -> Values:
        return _middles(len(self.levels))


def ranges_of(data: Dataset, bounds: Any) -> list[Interval | Multiples | Labels]:
    """An input that `bounds` leaves out, or gives None, varies as it does in the data."""
    names = labels(data.titles, data.x.shape[1])
    ranges: list[Interval | Multiples | Labels] = []
    for i, given in enumerate(_in_order(bounds, names)):
        place = f"bounds[{names[i]!r}]" if data.titles else f"bounds[{i}]"
        read = _labels if i in data.levels else _numbers
        ranges.append(read(data, i, given, place))
    return ranges


def _in_order(bounds: Any, names: list[str]) -> list[Any]:
    if bounds is None:
        return [None] * len(names)
    if isinstance(by_name := fields_of(bounds), Mapping):
        if others := [name for name in by_name if name not in names]:
            raise ValueError(f"bounds has {others[0]!r}, which is not one of {names}")
        return [by_name.get(name) for name in names]
    if not hasattr(bounds, "__len__") or len(bounds) != len(names):
        raise ValueError(f"bounds must have a (lower, upper) pair for each of {len(names)} inputs")
    return list(bounds)


def _labels(data: Dataset, i: int, given: Any, place: str) -> Labels:
    levels = data.levels[i]
    codes = np.unique(data.x[:, i])
    if isinstance(given, Choice):
        # After a run whose variables had no names, the levels are the labels' indices.
        are_indices = data.names is None and levels == list(range(len(given.labels)))
        listed = levels if are_indices else given.labels
        codes = np.sort(encode(place, np.array(listed, dtype=object), levels))
    elif given is not None and np.asarray(given).dtype.kind not in "fiu":
        # A pair of numbers may only hold the place of a label in a list, and says nothing.
        raise ValueError(f"{place} is for a label, so it must be an mt.Choice, not {given!r}")
    return Labels(np.array(levels, dtype=object)[codes.astype(int)])


def _numbers(data: Dataset, i: int, given: Any, place: str) -> Interval | Multiples:
    step, log = data.steps.get(i, 0), i in data.logs
    if isinstance(given, Choice):
        raise ValueError(f"{place} is a Choice, but the fit took that input for a number")
    if isinstance(given, Integer):
        step = step if isinstance(step, int) and step else 1
    elif isinstance(given, Real):
        step = 0 if isinstance(step, int) else step  # A run's granularity still holds.
        log = log or given.log
    low, high = _ends(data, i, given, place)
    if log and low <= 0:
        raise ValueError(f"{place} must be positive, as it is on a log scale")
    if not step:
        return Interval(low, high, log)
    first, last = math.ceil(low / step - _ROUNDING), math.floor(high / step + _ROUNDING)
    if first > last:
        raise ValueError(f"{place} holds no multiple of {step:g}, which is that input's step")
    return Multiples(max(first, 1) if log else first, last, step, log)


def _ends(data: Dataset, i: int, given: Any, place: str) -> tuple[float, float]:
    """In the user's units. A side that is None is the data's."""
    seen = np.array([data.x[:, i].min(), data.x[:, i].max()])
    seen = 10**seen if i in data.logs else seen
    if isinstance(given, Real | Integer):
        given = given.lower, given.upper
    elif given is None:
        given = None, None
    if np.shape(given) != (2,):
        raise ValueError(f"bounds must be (lower, upper) pairs, but {place} is {given!r}")
    low, high = finite_array(
        place, [seen[k] if end is None else end for k, end in enumerate(given)]
    )
    if low > high:
        raise ValueError(f"bounds must be (lower, upper) pairs, but {place} is {given!r}")
    return float(low), float(high)


def _middles(count: int) -> Values:
    return (np.arange(count) + 0.5) / count
