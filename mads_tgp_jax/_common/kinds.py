"""The kinds of variable that `bounds` takes, beside a plain pair."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np

from mads_tgp_jax._common.levels import MAX_LEVELS

Label: TypeAlias = str | int | float | bool | None


@dataclass(frozen=True)
class Real:
    """A real variable.

    Attributes:
        lower: Its least value. None is no bound.
        upper: Its greatest value. None is no bound.
        log: Search it on a logarithmic scale. Both bounds must then be positive.
    """

    lower: float | None
    upper: float | None
    _: KW_ONLY
    log: bool = False

    def __post_init__(self) -> None:
        lower, upper = _sides(self)
        if not isinstance(self.log, bool | np.bool_):
            raise TypeError(f"log must be True or False, not {self.log!r}")
        if self.log and not 1e-100 <= lower <= upper <= 1e100:
            raise ValueError(f"{self} needs positive bounds, between 1e-100 and 1e100")


@dataclass(frozen=True)
class Integer:
    """A whole number.

    Attributes:
        lower: Its least value. None is no bound.
        upper: Its greatest value, which is included. None is no bound.
    """

    lower: int | None
    upper: int | None

    def __post_init__(self) -> None:
        if not all(math.isinf(side) or side.is_integer() for side in _sides(self)):
            raise ValueError(f"{self} needs whole numbers as its bounds")


@dataclass(frozen=True, init=False)
class Choice:
    """One of several labels, which have no order.

    Attributes:
        labels: Up to 64 different ones. Each is text, a number, True, False or None.
    """

    labels: tuple[Label, ...]

    def __init__(self, labels: Iterable[Label]) -> None:
        if isinstance(labels, str | bytes | Mapping) or not isinstance(labels, Iterable):
            raise TypeError(f"Choice takes a list of labels, not {labels!r}")
        # A set's order changes from one process to the next, and a journal must find it again.
        given: Any = sorted(labels, key=str) if isinstance(labels, set | frozenset) else labels
        own = tuple(map(_plain, given))
        if not 0 < len(own) <= MAX_LEVELS:
            raise ValueError(f"Choice takes 1 to {MAX_LEVELS} labels, not {len(own)}")
        if min(len(set(own)), len(set(map(str, own)))) < len(own):
            raise ValueError(f"the labels of a Choice must differ, as values and as text: {own}")
        object.__setattr__(self, "labels", own)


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
