"""A table of candidates: the variables that its columns make, and the only points that may be run.

A column of numbers is a descriptor, and a column of text is a `Choice`. Text that is unique, or has
too many values to be labels, is only *carried*: `fun` gets it, and no model sees it.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mads_tgp_jax._common.arrays import Point, Points, Values

_PRINTING = 1e-5  # of a value: the most that printing it with six digits can move it


class Names(list[str]):
    """The values of a carried column. There may be a million, so `places` indexes them."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        super().__init__(names)
        self.places = {name: i for i, name in enumerate(self)}

    def __repr__(self) -> str:
        return repr(self[:3])[:-1] + ", ..." * (len(self) > 3) + "]"


@dataclass(frozen=True, eq=False)
class Catalogue:
    """The rows as vectors, no two of which are equal."""

    rows: Points
    name: int | None  # the variable that names the rows, whose entry is then the row's number
    is_whole: np.ndarray  # for each variable, whether it is an integer or a label

    def find(self, x: Point) -> int | None:
        """The number of the row that is `x`, or else of the nearest that may print as `x`."""
        if self.name is not None:
            return int(x[self.name]) if x[self.name] < len(self.rows) else None
        found = np.arange(len(self.rows))
        for i, slack in enumerate(_PRINTING * np.abs(x) * ~self.is_whole):
            found = found[np.abs(self.rows[found, i] - x[i]) <= slack]
        gaps = np.abs(self.rows[found] - x).sum(axis=1)
        return int(found[gaps.argmin()]) if len(found) else None


def is_geometric(values: Values) -> bool:
    """Whether sorted, distinct values are spread more evenly on a log scale than as they are."""

    def unevenness(scaled: Values) -> float:
        return np.abs((scaled - scaled[0]) / np.ptp(scaled) - np.linspace(0, 1, len(scaled))).mean()

    is_wide = len(values) > 2 and 0 < 10 * values[0] <= values[-1]  # Within a decade, all is alike.
    return bool(is_wide and unevenness(np.log(values)) < unevenness(values))
