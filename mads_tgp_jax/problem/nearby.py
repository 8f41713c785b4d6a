"""Finding the evaluation at a point that may have lost digits on its way through a file."""

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from mads_tgp_jax._common.arrays import Point, Points
from mads_tgp_jax.problem.evaluation import Record
from mads_tgp_jax.problem.rounding import PRINTING, could_print_as, sizes_at
from mads_tgp_jax.variables.variables import Variables


class Nearby:
    """An index of records by their points. A query takes logarithmic time."""

    def __init__(self, variables: Variables, records: Iterable[Record]) -> None:
        self._variables, self._records = variables, list(records)
        self._exact: dict[bytes, list[Record]] = defaultdict(list)
        for record in self._records:
            self.add(record)

    def add(self, record: Record) -> None:
        """A record that is added later is found only at its exact point."""
        self._exact[(record.x + 0.0).tobytes()].append(record)

    def near(self, x: Point, within: float = PRINTING) -> list[Record]:
        """Those at `x`, or else those within that share of each variable's size, nearest first."""
        if (exact := self._exact.get((x + 0.0).tobytes())) or not self._records:
            return list(exact or ())
        rows = np.sort(self._tree.query_ball_point(self._warped(x), 2 * within, p=np.inf))
        others = np.reshape([self._records[row].x for row in rows], (len(rows), len(x)))
        sizes = sizes_at(others, self._variables.box, self._variables)
        gaps = (np.abs(others - x) / sizes).max(axis=1)
        return [self._records[rows[i]] for i in gaps.argsort(kind="stable") if gaps[i] <= within]

    def printed_as(self, x: Point) -> list[Record]:
        """Those whose point is `x`, or could have been printed as `x`."""
        return [record for record in self.near(x) if all(map(could_print_as, record.x, x))]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._warped(np.array([record.x for record in self._records])))

    def _warped(self, x: Points) -> Points:
        """In these coordinates, a distance is within a factor of √2 of a share of the size."""
        box = self._variables.box
        least = np.maximum(sizes_at(0 * x, box, self._variables), 1e-100)
        return np.where(box.granular, x / least, np.arcsinh(x / least))
