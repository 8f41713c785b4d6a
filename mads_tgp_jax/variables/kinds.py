"""The kinds of variable that `bounds` takes, beside a plain pair."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from types import EllipsisType
from typing import Any, TypeAlias

import numpy as np

from mads_tgp_jax._common.checks import positive_number
from mads_tgp_jax.variables.levels import MAX_LEVELS

Label: TypeAlias = str | int | float | bool | None
When: TypeAlias = Mapping[str, Label | Iterable[Label]] | None


@dataclass(frozen=True)
class Real:
    """A real variable.

    Attributes:
        lower: Its least value. None is no bound.
        upper: Its greatest value. None is no bound.
        log: Search it on a logarithmic scale. Both bounds must then be positive.
        step: Its values go from `lower` in steps of this size. If those would miss `upper`, and
            `upper` is a multiple of the step, they are the multiples.
        when: It is in use only while each `Choice` named here has this label, or one of a list of
            labels, and is itself in use. Otherwise the dict that `fun` gets lacks it.
        earlier: For a variable that is new to the problem, the value that it had in the results
            so far. A journal's results take it, and so do a sheet's rows that leave it blank.

    Examples:
        >>> bounds = {"rate": mt.Real(1e-6, 1.0, log=True)}
        >>> 1e-6 <= mt.Optimizer(bounds=bounds, method="mads").ask()["rate"] <= 1
        True
    """

    lower: float | None
    upper: float | None
    _: KW_ONLY
    log: bool = False
    step: float | None = field(default=None, repr=False)
    when: When = field(default=None, repr=False, hash=False)
    earlier: float | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        _check_scale(self)
        object.__setattr__(self, "when", _condition(self.when))


@dataclass(frozen=True)
class Integer:
    """A whole number.

    Attributes:
        lower: Its least value. None is no bound.
        upper: Its greatest value, which is included. None is no bound.
        log: Search it on a logarithmic scale. Both bounds must then be positive.
        step: Its values go from `lower` in steps of this size. If those would miss `upper`, and
            `upper` is a multiple of the step, they are the multiples.
        when: As for `Real`.
        earlier: As for `Real`.

    Examples:
        >>> type(mt.Optimizer(bounds={"teeth": mt.Integer(12, 60)}, method="mads").ask()["teeth"])
        <class 'int'>
    """

    lower: int | None
    upper: int | None
    _: KW_ONLY
    log: bool = field(default=False, repr=False)
    step: int | None = field(default=None, repr=False)
    when: When = field(default=None, repr=False, hash=False)
    earlier: int | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        _check_scale(self)
        object.__setattr__(self, "when", _condition(self.when))
        if not all(math.isinf(side) or side.is_integer() for side in _sides(self)):
            raise ValueError(f"{self} needs whole numbers as its bounds")
        if (self.earlier or 0) % 1:
            raise ValueError(f"earlier must be a whole number, not {self.earlier!r}")


@dataclass(frozen=True, init=False)
class Choice:
    """One of several labels.

    Labels have no order, unless they are all numbers, such as standard sizes. Those are modelled by
    their values, so write a number that is only a code as text.

    Attributes:
        labels: Up to 64 different ones. Each is text, a number, True, False or None.
        when: As for `Real`.
        earlier: As for `Real`.

    Examples:
        >>> bounds = {
        ...     "cooling": mt.Choice(["air", "water"]),
        ...     "flow": mt.Real(1, 5, when={"cooling": "water"}),
        ... }
        >>> mt.Optimizer({"cooling": "air"}, bounds, method="mads").ask()
        {'cooling': 'air'}
    """

    labels: tuple[Label, ...]
    when: When = field(default=None, repr=False, hash=False)
    earlier: Label | EllipsisType = field(default=..., repr=False)  # None may be a label.

    def __init__(
        self, labels: Iterable[Label], *, when: When = None, earlier: Label | EllipsisType = ...
    ) -> None:
        if isinstance(labels, str | bytes | Mapping) or not isinstance(labels, Iterable):
            raise TypeError(f"Choice takes a list of labels, not {labels!r}")
        # A set's order changes from one process to the next, and a journal must find it again.
        given: Any = sorted(labels, key=str) if isinstance(labels, set | frozenset) else labels
        listed = tuple(map(_plain, given))
        if not 0 < len(listed) <= MAX_LEVELS:
            raise ValueError(f"Choice takes 1 to {MAX_LEVELS} labels, not {len(listed)}")
        if min(len(set(listed)), len(set(map(str, listed)))) < len(listed):
            raise ValueError(f"the labels of a Choice must differ, as values and as text: {listed}")
        object.__setattr__(self, "labels", listed)
        object.__setattr__(self, "when", _condition(when))
        object.__setattr__(self, "earlier", earlier if earlier is ... else _plain(earlier))


def _check_scale(kind: Real | Integer) -> None:
    lower, upper = _sides(kind)
    if kind.step is not None:
        positive_number("step", kind.step)
    if not (isinstance(earlier := kind.earlier or 0, numbers.Real) and math.isfinite(earlier)):
        raise ValueError(f"earlier must be a finite number, not {earlier!r}")
    if not isinstance(kind.log, bool | np.bool_):
        raise TypeError(f"log must be True or False, not {kind.log!r}")
    if kind.log and not 1e-100 <= lower <= upper <= 1e100:
        raise ValueError(f"on a log scale, {kind} needs positive bounds, between 1e-100 and 1e100")


def _condition(when: Any) -> When:
    """With a tuple of labels for each name."""
    if when is None:
        return None
    if not isinstance(when, Mapping) or not all(isinstance(name, str) for name in when):
        raise TypeError(f"when must be a dict such as {{'cooling': 'water'}}, not {when!r}")
    condition = {}
    for name, given in when.items():
        is_list = isinstance(given, Iterable) and not isinstance(given, str)
        condition[name] = tuple(map(_plain, given if is_list else [given]))
        if not condition[name]:
            raise ValueError(f"when gives no label for {name!r}, so it could never hold")
    return condition


def _sides(kind: Real | Integer) -> tuple[float, float]:
    for side in (kind.lower, kind.upper):
        if isinstance(side, bool) or not isinstance(side, numbers.Real | None):
            raise TypeError(f"{kind} needs numbers or None as its bounds")
    lower = -math.inf if kind.lower is None else float(kind.lower)
    upper = math.inf if kind.upper is None else float(kind.upper)
    if not lower <= upper:
        raise ValueError(f"{kind} holds no number: give (lower, upper), without NaN")
    return lower, upper


def _plain(label: Any) -> Label:
    label = label.item() if isinstance(label, np.generic) else label
    if type(label) not in (str, int, float, bool, type(None)):
        raise TypeError(
            f"a label must be text, a number, True, False or None, so that a journal can hold it, "
            f"not {label!r}: give names, and look the objects up in fun"
        )
    if isinstance(label, float) and not math.isfinite(label):
        raise ValueError(f"a label cannot be {label}: write it as text")
    return label
