"""Values that may be garbage, and what a repeat of their call says of them.

Nothing in one value tells a simulator's fault from a narrow, deep minimum. So a *suspect* gets a
control, and only that decides. An evaluation is a suspect in three cases:

1. An output is *far out*: beyond all its other values by many times their range.
2. It is the best point, and *isolated*: far below its nearest neighbours, which agree.
3. Its one control disagrees with it, so that a second must tell garbage from noise.
"""

from collections.abc import Callable, Iterator

import numpy as np

from mads_tgp_jax._common.arrays import Point, Points, Rows, Values
from mads_tgp_jax.mads.cache import key
from mads_tgp_jax.problem.evaluation import CONTROL, Record

# In ranges of the other values. It is squared for any value but a low objective, since outputs
# often have a long tail on their bad side, and such a value is no false answer.
_FAR = 10.0
_ISOLATED = 3.0  # times the range of the neighbours' values
# An isolated point also beats three times as many neighbours, by this share of its depth.
_LEAD = 0.1
_NEIGHBOURS = 4  # beyond the number of variables
_HARMLESS = 1e-4  # of an output's usual distance from a value. Less does the answer no harm.
_LARGEST = 1e150  # stands for infinity


class Outliers:
    """The outputs of a run's true evaluations, and the controls at each point."""

    def __init__(self, n_objectives: int) -> None:
        self._k = n_objectives
        self._records: list[Record] = []  # those with any output, but for the controls
        self._points, self._outputs = Rows(0), Rows(1)  # a row for each of them
        self._rows: dict[bytes, int] = {}  # the latest at each point
        self._controls: dict[int, list[Record]] = {}  # by the row
        self._ends = np.empty((4, 0))  # each output's two least values, and minus its two greatest
        self._counts = np.empty(0)  # of each output's values
        self._disputed: list[int] = []  # the rows that a control disagrees with
        # Two values at one point if a control has shown noise, and none if it has shown none.
        self.noise: tuple[float, ...] | None = None

    def add(self, record: Record, x: Point) -> None:
        """`x` is its point in the search's coordinates."""
        y, row = _outputs(record), self._rows.get(key(record.x))
        if record.step == CONTROL and row is not None:
            self._controls.setdefault(row, []).append(record)
            if _repeats(record, first := self._records[row]):
                differs = self._differences(first, record)
                self._disputed += [row] if differs.any() and row not in self._disputed else []
                self.noise = self.noise or ((_outputs(first)[0], y[0]) if differs[0] else ())
        elif record.step != CONTROL and not record.outcome.failed:
            if not self._records:
                self._ends, self._counts = np.full((4, len(y)), np.inf), np.zeros(len(y))
            self._rows[key(record.x)] = len(self._records)
            self._records.append(record)
            self._points.append(x)
            self._outputs.append(y)
            sides = np.sort([[*self._ends[:2], y], [*self._ends[2:], -y]], axis=1)  # NaN goes last.
            self._ends, self._counts = sides[:, :2].reshape(4, -1), self._counts + ~np.isnan(y)

    def far_out(self) -> list[Record]:
        """The evaluations that are far out, and have had no control that gave the same outputs."""
        ends = [self._ends[0], -self._ends[2]]  # No other value can be far out.
        far = [np.where(self._excess(end, end) > 1, end, np.nan) for end in ends]
        if np.isnan(far).all():
            return []
        rows = np.flatnonzero((self._outputs.view()[:, None] == far).any(axis=(1, 2)))
        return [self._records[row] for row in rows.tolist() if self._is_unchecked(row)]

    def suspects(
        self, best: Record | None, distance: Callable[[Points, Point], Values]
    ) -> list[Record]:
        """The evaluations whose controls so far decide nothing. Known points are taken on trust."""
        found = self.far_out()
        row = None if best is None else self._rows[key(best.x)]
        if row is not None and self._is_unchecked(row) and self._is_isolated(row, distance):
            found.append(self._records[row])
        found += [self._records[row] for row in self._disputed if len(self._votes(row)) < 3]
        return list(dict.fromkeys(found))

    def refuted(self, suspects: list[Record]) -> Iterator[tuple[Record, Record]]:
        """Each result that is shown to be garbage, with one at its point that is right."""
        for first in suspects:  # The simulator may be one that fails there.
            failures = self._controls.get(self._rows[key(first.x)], [])
            if len(failures) > 1 and not any(_repeats(control, first) for control in failures):
                yield first, failures[-1]
        for row in self._disputed:
            votes, own = self._votes(row), self._outputs.view()[row]
            excess = [self._excess(_outputs(vote), own).max() for vote in votes]
            for i, vote in enumerate(votes):
                others = votes[:i] + votes[i + 1 :]
                # Two results that agree outvote a third. Of just two, the other points decide.
                if len(others) > 1:
                    is_odd = not self._differences(others[0], others[-1]).any()
                else:
                    is_odd = excess[i] > max(1, _FAR * excess[1 - i]) and excess[1 - i] <= 1
                if is_odd and self._differences(others[0], vote).any():
                    yield vote, others[0]
                    break

    def _votes(self, row: int) -> list[Record]:
        """The first result at a point, and the first two controls that can be compared with it."""
        first = self._records[row]
        return [first, *(c for c in self._controls.get(row, ()) if _repeats(c, first))][:3]

    def _is_unchecked(self, row: int) -> bool:
        return self._records[row].id >= 0 and len(self._votes(row)) == 1

    def _excess(self, y: Values, own: Values) -> Values:
        """How far each output lies beyond all its values but `own`. Above 1, it is far out.

        Among k values from one distribution, the chance that another lies r ranges beyond them
        falls as r^(1 - k). So fewer than five values call for a higher power of `_FAR`.
        """
        least = np.where(own == self._ends[0], self._ends[1], self._ends[0])
        most = -np.where(-own == self._ends[2], self._ends[3], self._ends[2])
        is_low_objective = (np.arange(len(y)) < self._k) & (y < least)
        factor = _FAR ** (np.where(is_low_objective, 4, 8) / (self._counts - 2).clip(1, 4))
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            excess = np.maximum(least - y, y - most) / (factor * (most - least))
        return np.where((most > least) & (excess > 0), excess, 0.0)

    def _is_isolated(self, row: int, distance: Callable[[Points, Point], Values]) -> bool:
        """Whether it is far below its neighbours in an objective, or in a constraint they break."""
        x, y = self._points.view(), self._outputs.view()
        if len(x) <= (count := x.shape[1] + _NEIGHBOURS):
            return False
        nearest = np.argsort(distance(x, x[row]))[: 3 * count + 1]
        rivals = y[nearest[nearest != row]]
        near = rivals[:count]
        least, k = np.fmin.reduce(near), self._k
        depth, spread = least - y[row], np.fmax.reduce(near) - least
        is_deep = depth > _ISOLATED * spread
        is_deep[k:] &= (least[k:] > 0) & (y[row, k:] <= 0)
        if not is_deep.any():
            return False
        # At the foot of a cliff, all the neighbours may be on top. The next ones are not.
        rivals = rivals[(rivals[:, k:] <= 0).all(axis=1), :k]
        is_deep[:k] &= np.fmin.reduce(rivals, initial=np.inf) - y[row, :k] > _LEAD * depth[:k]
        # A function may fall in steps. Each true one makes the next need ten times the height.
        floor = self._harmless(y[row]) * _FAR ** min(len(self._controls), 4)
        return bool((is_deep & (depth > _ISOLATED * floor)).any())

    def _harmless(self, y: Values) -> Values:
        gaps = np.abs(self._outputs.view() - y)
        return _HARMLESS * np.quantile(np.nan_to_num(gaps), 0.9, axis=0, method="lower")

    def _differences(self, one: Record, other: Record) -> np.ndarray:
        """For each output, whether two results at one point differ by enough to do harm."""
        return np.abs(_outputs(one) - _outputs(other)) > self._harmless(_outputs(one))


def _repeats(control: Record, first: Record) -> bool:
    """Whether a control gave each output that the first result has."""
    if control.outcome.failed:
        return False
    return not (np.isnan(_outputs(control)) & ~np.isnan(_outputs(first))).any()


def _outputs(record: Record) -> Values:
    return np.append(record.outcome.f, record.outcome.c).clip(-_LARGEST, _LARGEST)
