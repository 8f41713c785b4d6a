"""The coordinates in which MADS and the models search, and the way back to the user's."""

from dataclasses import replace

import numpy as np

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax.problem.domain import Domain
from mads_tgp_jax.variables.box import widened
from mads_tgp_jax.variables.variables import Variables

# Floats this large are coarser than the rounding of exp and log, so a round trip is exact,
# and the cache finds a result under the very point that was asked for.
_LOG_ORIGIN = 1024.0


class SearchSpace:
    """Leaves out fixed and solved variables, takes logarithms, and numbers the labels.

    Labels are numbered in the order of their text, so the order in which they were listed has no
    effect on a run.
    """

    def __init__(self, domain: Domain, variables: Variables, starts: Points) -> None:
        self.bounds, self._linear = domain.bounds, domain.equalities
        bounds, self._values = domain.bounds, domain.values
        self.free = bounds.width > 0
        self.free[self._linear.solved if self._linear else []] = False
        self._logs = [i for i in variables.logs if self.free[i]]
        self._orders = {
            i: np.argsort(list(map(str, labels))) for i, labels in variables.choices.items()
        }
        lower, upper = bounds.lower.copy(), bounds.upper.copy()
        lower[self._logs], upper[self._logs] = self._log(lower), self._log(upper)
        self._log_upper = upper[self._logs]
        is_log = np.isin(np.arange(len(lower)), self._logs)
        steps = bounds.unit * bounds.granular
        box = replace(
            bounds,
            lower=lower,
            upper=upper,
            granularity=steps * ~is_log,
            origin=bounds.origin * ~is_log,
        ).only(self.free)
        self._log_steps, self._conditions = steps * is_log, variables.conditions
        self._written = variables.written
        is_rounded = np.isin(np.arange(len(lower)), list(variables.precisions))
        self._is_uneven = (self._log_steps > 0) | is_rounded  # Its values lie on an uneven grid.
        has_rules = variables.conditions or self._is_uneven.any()
        logs = [
            (int(self.free[:i].sum()), np.log(bounds.lower[i]) - _LOG_ORIGIN) for i in self._logs
        ]
        self.box = replace(box, rules=self if has_rules else None, logs=tuple(logs))
        # A start is evaluated as it was given, and not within rounding of that.
        self._starts = {(self.inward(x) + 0.0).tobytes(): x for x in starts}
        inner = None if domain.inner is None else self.inward(domain.inner)
        is_constrained = domain.constrained or self._linear is not None
        self.domain = Domain(self.box, self._excess if is_constrained else None, inner)

    def inward(self, x: Points) -> Points:
        """Of one point within the bounds, or of many."""
        u = x.copy()
        u[..., self._logs] = self._log(x)
        for i, order in self._orders.items():
            u[..., i] = np.argsort(order)[x[..., i].astype(int)]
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
        x = np.where(self._log_steps > 0, self.unrounded(u), 1.0)
        return np.log1p(self._log_steps / x)[self.free]

    def frame(self, frame: Point) -> Point:
        """With 0 for each variable that is left out."""
        return widened(frame, self.free, 0.0)

    def searched(self, frame: Point) -> Point:
        """The other way. A journal made under other equalities may lack a frame that is needed."""
        frame = frame[self.free]
        return np.where(frame > 0, frame, frame.max(initial=0.0) or 1.0)

    def _log(self, x: Points) -> Points:
        return _LOG_ORIGIN + np.log(x[..., self._logs] / self.bounds.lower[self._logs])

    def unrounded(self, u: Points) -> Points:
        """As `outward`, but smooth: it neither clips nor rounds."""
        bounds, logs = self.bounds, self._logs
        x = widened(u, self.free, np.where(bounds.width > 0, 0.0, bounds.lower))
        if logs:
            inner = bounds.lower[logs] * np.exp(x[..., logs] - _LOG_ORIGIN)
            x[..., logs] = np.where(x[..., logs] < self._log_upper, inner, bounds.upper[logs])
        for i, order in self._orders.items():
            x[..., i] = order[x[..., i].astype(int)]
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
