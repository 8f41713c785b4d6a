"""Every evaluation of a run, so that no point is evaluated twice by mistake."""

import numpy as np

from mads_tgp_jax._common.arrays import Outputs, Point, Points, Rows
from mads_tgp_jax.problem.evaluation import Evaluation
from mads_tgp_jax.problem.outputs import constraints
from mads_tgp_jax.variables.box import Box

_ROUNDING = 8 * np.finfo(float).eps


class Cache:
    """The evaluations in order of arrival, and an index of the points evaluated or pending."""

    def __init__(self, bounds: Box) -> None:
        self.evaluations: list[Evaluation] = []
        self.pending: dict[bytes, Point] = {}  # asked for, and not yet told
        self._points, self._outputs = Rows(len(bounds.lower)), Rows(1)
        self._objectives = Rows(1)
        self._outside: list[int] = []
        self._found: dict[bytes, Evaluation | None] = {}
        # Each variable's values so far, sorted. The bounds count, so that they are met exactly.
        pairs = zip(bounds.lower, bounds.upper, strict=True)
        self._coordinates = [np.unique([-np.inf, *pair, np.inf]) for pair in pairs]

    def __len__(self) -> int:
        return len(self.evaluations)

    def add(self, evaluation: Evaluation) -> None:
        self.reserve(evaluation.x)
        del self.pending[key(evaluation.x)]
        self._outside += [len(self)] * evaluation.outside
        self.evaluations.append(evaluation)
        self._found[key(evaluation.x)] = evaluation
        self._points.append(evaluation.x)
        self._outputs.append(evaluation.outputs)
        self._objectives.append(evaluation.objectives)

    def __contains__(self, x: Point) -> bool:
        return key(x) in self._found

    def inside(self, rows: np.ndarray) -> np.ndarray:
        """Those rows that may be a centre or an answer. The others only teach the surrogates."""
        return rows[~np.isin(rows, self._outside)] if self._outside else rows

    def points(self) -> Points:
        """The evaluated points, in order of evaluation."""
        return self._points.view()

    def find(self, x: Point) -> Evaluation | None:
        """The latest evaluation of `x`, or None if it has none or another is under way."""
        return None if self.is_pending(x) else self._found.get(key(x))

    def pending_points(self) -> Points:
        return np.reshape(list(self.pending.values()), (len(self.pending), len(self._coordinates)))

    def asked(self) -> Points:
        """The points that have been evaluated, and those under evaluation."""
        return np.vstack([self.points(), self.pending_points()])

    def reserve(self, x: Point) -> None:
        """Mark `x` as under evaluation."""
        self.pending[key(x)] = x
        if x in self:
            return
        self._found[key(x)] = None
        for i, value in enumerate(x):
            known = self._coordinates[i]
            at = known.searchsorted(value)
            if known[at] != value:
                self._coordinates[i] = np.concatenate([known[:at], [value], known[at:]])

    def is_pending(self, x: Point) -> bool:
        return key(x) in self.pending

    def give_up(self, x: Point) -> None:
        """Stop waiting for `x`. It is still not proposed again, and its result is still taken."""
        self.pending.pop(key(x), None)

    def unseen(self, points: Points, step_size: Point | float) -> Points:
        """`points` in order, without repeats and without those evaluated or pending.

        Two paths to one mesh point differ by rounding (0.1 + 0.2 - 0.2 is not 0.1), so a
        coordinate within rounding of a known one takes that value. `step_size` is the length of
        the steps that led to the points, on which their rounding error depends.
        """
        points = points.copy()
        tolerance = _ROUNDING * (np.abs(points) + step_size)
        for i, known in enumerate(self._coordinates):
            column = points[:, i]
            above = known.searchsorted(column)
            low, high = known[above - 1], known[above]
            nearest = np.where(column - low < high - column, low, high)
            points[:, i] = np.where(np.abs(nearest - column) <= tolerance[:, i], nearest, column)
        rows = {key(point): row for row, point in enumerate(points)}
        return points[[row for index, row in rows.items() if index not in self._found]]

    def table(self) -> tuple[Points, Outputs]:
        """All points, and their `Evaluation.outputs`, in order of evaluation."""
        return self._points.view(), self._outputs.view()

    def constraints(self) -> Outputs:
        """A row for each point, and a column for each constraint."""
        return constraints(self._outputs.view())

    def parts(self, rows: np.ndarray, size: int) -> Outputs:
        """The `Evaluation.parts` of those rows, of which there are `size`. NaN for a lack."""
        given = (self.evaluations[row].parts for row in rows)
        filled = [parts if len(parts) == size else np.full(size, np.nan) for parts in given]
        return np.reshape(filled, (len(rows), size))

    def objectives(self) -> Outputs:
        """A row for each point, and a column for each objective."""
        return self._objectives.view()


def key(x: Point) -> bytes:
    """A hashable value that is equal for equal points."""
    return (x + 0.0).tobytes()  # Adding zero turns -0.0 into 0.0.
