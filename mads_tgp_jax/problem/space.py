"""The coordinates in which MADS and the models search, and the way back to the user's."""

from dataclasses import replace

import numpy as np

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax.problem.domain import Domain
from mads_tgp_jax.variables.box import Box, widened
from mads_tgp_jax.variables.catalogue import is_geometric
from mads_tgp_jax.variables.levels import MAX_LEVELS
from mads_tgp_jax.variables.variables import Variables

# Floats this large are coarser than the rounding of exp and log, so a round trip is exact,
# and the cache finds a result under the very point that was asked for.
_LOG_ORIGIN = 1024.0


class SearchSpace:
    """Leaves out fixed and solved variables, takes logarithms, and numbers the labels.

    Labels are numbered in the order of their text, so the order in which they were listed has no
    effect on a run. A `Choice` of numbers is a number on an uneven grid.
    """

    def __init__(self, domain: Domain, variables: Variables, starts: Points) -> None:
        self.bounds, self._linear = domain.bounds, domain.equalities
        bounds, self._values = domain.bounds, domain.values
        self.free = bounds.width > 0
        self.free[self._linear.solved if self._linear else []] = False
        self._logs = [i for i in variables.logs if self.free[i]]
        self._ordered = [i for i in variables.ordered if self.free[i]]
        self._places = {i: _places(variables, i, i in self._ordered) for i in variables.choices}
        self._orders = {
            i: at[: int(bounds.upper[i]) + 1].argsort() for i, at in self._places.items()
        }
        lower, upper = bounds.lower.copy(), bounds.upper.copy()
        lower[self._logs], upper[self._logs] = self._log(lower), self._log(upper)
        self._log_upper = upper[self._logs]
        is_log = np.isin(np.arange(len(lower)), self._logs)
        is_ordered = np.isin(np.arange(len(lower)), self._ordered)
        steps = bounds.unit * bounds.granular * ~is_ordered
        box = replace(
            bounds,
            lower=lower,
            upper=upper,
            granularity=steps * ~is_log,
            origin=bounds.origin * ~is_log,
            labels=bounds.categorical & ~is_ordered,
        ).only(self.free)
        self._log_steps, self._conditions = steps * is_log, variables.conditions
        self._written = variables.written
        is_rounded = np.isin(np.arange(len(lower)), list(variables.precisions))
        self._is_uneven = (self._log_steps > 0) | is_rounded | is_ordered  # on an uneven grid
        has_rules = variables.conditions or self._is_uneven.any()
        logs = [
            (int(self.free[:i].sum()), np.log(bounds.lower[i]) - _LOG_ORIGIN) for i in self._logs
        ]
        box = replace(box, logs=tuple(logs), dropped=self._dropped(variables, box))
        self.box = replace(box, rules=self if has_rules else None)
        # A start is evaluated as it was given, and not within rounding of that.
        self._starts = {(self.inward(x) + 0.0).tobytes(): x for x in starts}
        inner = None if domain.inner is None else self.inward(domain.inner)
        is_constrained = domain.constrained or self._linear is not None
        self.domain = Domain(self.box, self._excess if is_constrained else None, inner)

    def inward(self, x: Points) -> Points:
        """Of one point within the bounds, or of many."""
        u = x.copy()
        u[..., self._logs] = self._log(x)
        for i, places in self._places.items():
            u[..., i] = places[x[..., i].astype(int)]
        return u[..., self.free]

    def outward(self, u: Points) -> Points:
        if (start := self._starts.get((u + 0.0).tobytes())) is not None and u.ndim == 1:
            return start.copy()
        x = self.unrounded(u)
        return self._written(self.bounds.clip(x)) if self._linear or self.box.rules else x

    def settle(self, u: Points) -> Points:
        """With `in_use` and `spacing`, this makes the space the `Rules` of its box."""
        x = self.unrounded(u)
        is_ruled = self._is_uneven | ~self._conditions.in_use(x)
        return np.where(
            is_ruled[..., self.free], self.inward(self._written(self.bounds.clip(x))), u
        )

    def in_use(self, u: Points) -> np.ndarray:
        return self._conditions.in_use(self.unrounded(u))[..., self.free]

    def spacing(self, u: Point) -> Point:
        x = self.unrounded(u)
        spacing = np.log1p(self._log_steps / np.where(self._log_steps > 0, x, 1.0))
        for i in self._ordered:  # A step of this size reaches the next value on either side.
            rank = (self._orders[i] == x[i]).argmax()
            gaps = np.diff(self._places[i][self._orders[i]])[max(rank - 1, 0) : rank + 1]
            spacing[i] = max(gaps.min(), 0.51 * gaps.max())
        return spacing[self.free]

    def frame(self, frame: Point) -> Point:
        """With 0 for each variable that is left out."""
        return widened(frame, self.free, 0.0)

    def searched(self, frame: Point) -> Point:
        """The other way. A journal made under other equalities may lack a frame that is needed."""
        frame = frame[self.free]
        return np.where(frame > 0, frame, frame.max(initial=0.0) or 1.0)

    def _dropped(self, variables: Variables, box: Box) -> tuple[tuple[int, int], ...]:
        """See `Box.dropped`."""
        columns = np.flatnonzero(self.free)
        counts = {j: min(len(variables.choices[columns[j]]), MAX_LEVELS) for j in box.levels}
        return tuple((j, count - len(box.levels[j])) for j, count in counts.items())

    def _log(self, x: Points) -> Points:
        ratios = x[..., self._logs] / self.bounds.lower[self._logs]
        return _LOG_ORIGIN + np.log(ratios.clip(1e-300))  # A result out of bounds may have a 0.

    def unrounded(self, u: Points) -> Points:
        """As `outward`, but smooth: it neither clips nor rounds."""
        bounds, logs = self.bounds, self._logs
        x = widened(u, self.free, np.where(bounds.width > 0, 0.0, bounds.lower))
        if logs:
            inner = bounds.lower[logs] * np.exp(x[..., logs] - _LOG_ORIGIN)
            x[..., logs] = np.where(x[..., logs] < self._log_upper, inner, bounds.upper[logs])
        for i, order in self._orders.items():
            places = self._places[i][order]
            x[..., i] = order[np.searchsorted((places[1:] + places[:-1]) / 2, x[..., i])]
        if self._linear is not None:
            x[..., self._linear.solved] = self._linear.solution(x)[0]
        return x

    def _excess(self, u: Point) -> Values:
        """The known inequalities, and for each solved variable its bounds and its grid."""
        x, bounds, parts = self.unrounded(u), self.bounds, []
        if self._linear is not None:
            solved, slack = self._linear.solved, self._linear.solution(x)[1]
            off_grid = np.where(bounds.granular, np.abs(bounds.snap(x) - x), -np.inf)
            sides = np.array([bounds.lower - x, x - bounds.upper, off_grid])[:, solved] - slack
            parts.append(sides[np.isfinite(sides)])
        if self._values is not None:
            parts.append(self._values(self.outward(u)))
        return np.concatenate(parts)


def _places(variables: Variables, i: int, is_ordered: bool) -> Values:
    """The coordinate of each label of a choice. The listed ones span 0 to their count less 1."""
    labels, count = variables.choices[i], int(variables.box.upper[i]) + 1
    if not is_ordered:
        ranks = np.argsort(np.argsort(list(map(str, labels[:count]))))
        return np.append(ranks, np.arange(count, len(labels)))
    values = np.array(labels, dtype=float)
    if is_geometric(np.sort(values[:count])):
        values = np.log(values.clip(1e-3 * values[:count].min()))
    return (values - values[:count].min()) / np.ptp(values[:count]) * (count - 1)
