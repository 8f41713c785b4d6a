"""The distribution of each input, for a sensitivity analysis or a probability of failure."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax._common.frames import fields_of
from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.uses.dependence import dependent_inputs
from mads_tgp_jax.tgp.uses.distributions import is_distribution, quantiles_of
from mads_tgp_jax.variables.box import Box
from mads_tgp_jax.variables.kinds import Choice, Integer, Real
from mads_tgp_jax.variables.levels import encode
from mads_tgp_jax.variables.tables import finite_array, titles_of

_GRID = 21  # values of an input, for its main effect
_ROUNDING = 1e-6  # of a step
_TAIL = 1e-15  # the least probability beyond a quantile that is asked for
_NEVER = 1e-9  # the most probability with which an input on a log scale may be negative


class InputRange(NamedTuple):
    """Uniform from `low` to `high`, or in the logarithm.

    With a `step`, the ends count steps, and values are rounded to whole ones. With `labels`, they
    are indices of those.
    """

    low: float
    high: float
    log: bool = False
    step: float = 0
    labels: np.ndarray | None = None

    def at(self, unit: Values) -> np.ndarray:
        """The values at these quantiles."""
        low, high = (self.low - 0.5, self.high + 0.5) if self.step else (self.low, self.high)
        values = low * (high / low) ** unit if self.log else low + unit * (high - low)
        if not self.step:
            return values
        multiples = np.rint(values).clip(self.low, self.high)
        if self.labels is not None:
            return self.labels[multiples.astype(int)]
        return Box(np.zeros(1), np.zeros(1), self.step).snap(multiples * self.step)

    def grid(self) -> Values:
        """The quantiles at which to give the main effect."""
        unit, count = np.linspace(0, 1, _GRID), round(self.high - self.low) + 1
        if not self.step:
            return unit
        if self.labels is None and (count > _GRID or self.log):
            return unit[np.unique(self.at(unit), return_index=True)[1]]
        return (np.arange(count) + 0.5) / count


class Marginal(NamedTuple):
    """Any other distribution. Its probability under `least` is moved up to that quantile."""

    quantiles: Callable[[Values], np.ndarray]
    least: float = _TAIL

    def at(self, unit: Values) -> np.ndarray:
        return self.quantiles(unit.clip(self.least, 1 - _TAIL))

    def grid(self) -> Values:
        unit = np.linspace(0.01, 0.99, _GRID)
        values = self.at(unit)
        return unit[np.append(True, values[1:] != values[:-1])]


def points_at(marginals: Sequence[InputRange | Marginal], unit: Points) -> np.ndarray:
    """Rows of the user's values, from rows of probabilities."""
    return np.column_stack([m.at(column) for m, column in zip(marginals, unit.T, strict=True)])


def marginals_of(data: Dataset, inputs: Any) -> list[InputRange | Marginal] | None:
    """Of an argument that must state every input. None if it is a table of samples."""
    names, fields = titles_of(data.variables), fields_of(inputs)
    if fields is None and not isinstance(inputs, list | tuple):
        if not is_distribution(inputs):
            return None
        quantiles_of(inputs, "inputs")  # It explains that a joint distribution does not serve.
        inputs = [inputs]
    entries = list(inputs if fields is None else fields.values())
    is_stated = any(is_distribution(e) or isinstance(e, Real | Integer | Choice) for e in entries)
    if not is_stated:  # Pairs could be two samples, but nobody has so few.
        is_small = all(fields_of(e) is None and np.shape(e) in ((), (2,)) for e in entries)
        if not is_small or (fields is None and len(entries) != len(names)):
            return None
    entries = _in_order(inputs, names, "inputs")
    if lacking := [name for name, entry in zip(names, entries, strict=True) if entry is None]:
        raise ValueError(f"inputs lacks {lacking}: give each a distribution or a fixed value")
    return ranges_of(data, entries, "inputs")


def ranges_of(data: Dataset, bounds: Any, what: str = "bounds") -> list[InputRange | Marginal]:
    """An input that `bounds` leaves out, or gives None, varies as it does in the data.

    One that depends on others there cannot, so it needs an entry.
    """
    names = titles_of(data.variables)
    entries = _in_order(bounds, names, what)
    if any(entry is None for entry in entries):
        tied = dependent_inputs(data.x, data.variables)
        if any(entries[i] is None for i in tied):
            raise ValueError(
                f"the inputs {[names[i] for i in tied]} depend on each other in the data, and "
                "Sobol's indices would vary each by itself, where there are no data. Fit to "
                "independent inputs, such as the ratios of a mixture's parts; or, to extrapolate "
                "all the same, give each of them in sensitivity(bounds)"
            )
    keys = map(repr, names) if data.variables.is_named else range(len(names))
    return [_one(data, i, entries[i], f"{what}[{key}]") for i, key in enumerate(keys)]


def _one(data: Dataset, i: int, given: Any, place: str) -> InputRange | Marginal:
    if is_distribution(given):
        marginal = Marginal(quantiles_of(given, place), _NEVER if i in data.logs else _TAIL)
        if i in data.logs and marginal.at(np.zeros(1)) <= 0:
            raise ValueError(f"{place} can be negative, but is on a log scale: truncate it")
        return marginal
    if np.isscalar(given) or getattr(given, "ndim", None) == 0:
        value = np.array([given], object) if i in data.levels else finite_array(place, [given])
        return Marginal(lambda unit: value.repeat(len(unit)))
    return (_labels if i in data.levels else _numbers)(data, i, given, place)


def _in_order(bounds: Any, names: list[str], what: str) -> list[Any]:
    """An entry of the argument `what` for each input."""
    if bounds is None:
        return [None] * len(names)
    if isinstance(by_name := fields_of(bounds), Mapping):
        by_index: dict[Any, str] = dict(enumerate(names))
        by_name = {by_index.get(key, key): entry for key, entry in by_name.items()}
        if others := [name for name in by_name if name not in names]:
            raise ValueError(f"{what} has {others[0]!r}, which is not one of {names}")
        return [by_name.get(name) for name in names]
    if not hasattr(bounds, "__len__") or len(bounds) != len(names):
        raise ValueError(
            f"{what} must have a pair or a distribution for each of {len(names)} inputs"
        )
    return list(bounds)


def _labels(data: Dataset, i: int, given: Any, place: str) -> InputRange:
    """The labels of a `Choice`, or else those in the data."""
    levels = data.levels[i]
    codes = np.unique(data.x[:, i])
    if isinstance(given, Choice):
        # After a run whose variables had no names, the levels are the labels' indices.
        are_indices = not data.variables.is_named and levels == list(range(len(given.labels)))
        listed = levels if are_indices else given.labels
        codes = np.sort(encode(place, np.array(listed, dtype=object), levels))
    elif given is not None and np.asarray(given).dtype.kind not in "fiu":
        # A pair of numbers may only hold the place of a label in a list, and says nothing.
        raise ValueError(f"{place} is for a label, so it must be an mt.Choice, not {given!r}")
    return InputRange(0, len(codes) - 1, False, 1, np.array(levels, object)[codes.astype(int)])


def _numbers(data: Dataset, i: int, given: Any, place: str) -> InputRange:
    """The kind that is `given` may change the scale and the step that the fit had."""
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
        return InputRange(low, high, log)
    first, last = math.ceil(low / step - _ROUNDING), math.floor(high / step + _ROUNDING)
    if first > last:
        raise ValueError(f"{place} holds no multiple of {step:g}, which is that input's step")
    return InputRange(max(first, 1) if log else first, last, log, step)


def _ends(data: Dataset, i: int, given: Any, place: str) -> list[float]:
    """In the user's units. A side that is None is the data's."""
    seen = np.array([data.x[:, i].min(), data.x[:, i].max()])
    seen = 10**seen if i in data.logs else seen
    pair: Any = (given.lower, given.upper) if isinstance(given, Real | Integer) else given
    if pair is None:
        box = data.variables.box
        if not data.varies[i] and box.lower[i] != box.upper[i]:
            raise ValueError(
                f"{titles_of(data.variables)[i]!r} never varied, so the data say nothing of its "
                f"effect: give sensitivity a range in {place}, or {seen.tolist()} to hold it fixed"
            )
        return seen.tolist()
    if np.shape(pair) == (2,):
        ends = finite_array(place, [seen[k] if end is None else end for k, end in enumerate(pair)])
        if ends[0] <= ends[1]:
            return ends.astype(float).tolist()
    raise ValueError(f"{place} must be a (lower, upper) pair or a distribution, not {given!r:.60}")
