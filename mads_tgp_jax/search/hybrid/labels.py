"""Other labels: each is tried at the incumbent, and the most promising get a descent of their own.

A stronger alloy may cost more at the same sizes, and yet win with thinner walls. To first order,
the least value under a new label is its Lagrangian f + λ·c, with the incumbent's multipliers λ. So
one evaluation ranks a label. This is the categorical and the extended poll of CatMADS, with that
rank in place of f, and a trust region in place of the poll.
"""

from collections.abc import Iterator

import numpy as np

from mads_tgp_jax._common.arrays import Outputs, Point, Values
from mads_tgp_jax.mads.memory import Memory, Remembering
from mads_tgp_jax.mads.poll import relabelled
from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.search.hybrid.local.descent import Descent
from mads_tgp_jax.search.hybrid.local.merit import descent_for, multipliers
from mads_tgp_jax.search.hybrid.local.taylor import Taylor
from mads_tgp_jax.search.hybrid.settings import HybridSettings
from mads_tgp_jax.spec.evaluation import Evaluation
from mads_tgp_jax.spec.outputs import constraints, objective, violation

_TRIES = 20  # bounds the work of one call


class LabelSearch(Remembering):
    """Changes one label at a time. Where no change is left to try, it descends from the best."""

    remembered = ("_out", "_effects", "_tried", "_descended", "_values")

    def __init__(self, settings: HybridSettings) -> None:
        self._settings, self._descent_settings = settings.labels, settings.descent
        self._out: list[tuple[Point, Evaluation]] = []  # each change, and the point it was made to
        self._effects: dict[str, float] = {}  # what a variable's label adds, up to a constant
        self._tried: list[str] = []  # the choices of labels that a change has led to
        self._descended: list[str] = []  # those in which a descent has run
        self._descent: Descent | None = None
        self._values: list[float] = []  # the estimate at its centre, at each of its trials

    def save(self) -> Memory:
        return super().save() | {"descent": self._descent and self._descent.save()}

    def restore(self, saved: Memory, state: State) -> None:
        super().restore(saved, state)
        if own := saved["descent"]:
            self._descent = descent_for(state).restored(own, state, self._descent_settings)

    def propose(self, state: State) -> Iterator[Trial]:
        if state.barrier.first_phase:
            return
        for _ in range(_TRIES):
            estimate = _Estimate(state)
            self._absorb(state, estimate)
            if self._descent is None:
                rival, is_better = self._rival(state, estimate)
                if not is_better and (x := self._change(state)) is not None:
                    yield Trial(x, "label")
                    continue
                if rival is None:
                    self._tried, self._descended = [], []
                    yield from self._leap(state)
                    return
                self._start(state, rival)
            if self._descent and (trial := self._descent.propose(state)) is not None:
                self._values.append(float(estimate(self._descent.centre.outputs)))
                yield Trial(trial.x, "extended poll")

    def _absorb(self, state: State, estimate: "_Estimate") -> None:
        out, self._out = self._out, []
        for x, base in out:
            if (result := state.cache.find(x)) is not None:
                i = int(np.argmax((x != base.x) & state.mesh.bounds.categorical))
                rise = (
                    estimate(result.outputs) - estimate(base.outputs) if result.complete else 1e100
                )
                before = self._effects.setdefault(f"{i} {base.x[i]}", 0.0)
                self._effects[f"{i} {x[i]}"] = float(before + rise)
            elif state.cache.is_pending(x):
                self._out.append((x, base))
        if (descent := self._descent) is not None:
            descent.absorb(state)
            self._descent = None if self._is_over(state, descent, estimate) else descent

    def _is_over(self, state: State, descent: Descent, estimate: "_Estimate") -> bool:
        """Whether it has the incumbent's labels, gains too slowly, or has converged."""
        best, settings = state.barrier.best, self._settings
        window = int((~state.mesh.bounds.categorical).sum()) + 2
        value = estimate(descent.centre.outputs)
        gain = np.ptp([value, *self._values[-window:]]) if len(self._values) > window else np.inf
        is_slow = gain < settings.least_progress * (value - estimate(best.outputs))
        is_done = (
            descent.radius < settings.last_radius or len(self._values) > settings.windows * window
        )
        return is_slow or is_done or _choice(state, descent.centre.x) == _choice(state, best.x)

    def _change(self, state: State) -> Point | None:
        """Labels that have helped come first, then those not yet tried, and then the rest."""
        best = state.barrier.best
        points = relabelled(state.mesh.bounds, best.x)
        rises = [
            self._effects.get(f"{i} {x[i]}", np.nan) - self._effects.get(f"{i} {best.x[i]}", np.nan)
            for x, i in zip(points, (points != best.x).argmax(axis=1), strict=True)
        ]
        for x in points[np.lexsort((state.rng.random(len(points)), np.nan_to_num(rises)))]:
            if (choice := _choice(state, x)) not in self._tried + self._descended:
                self._tried.append(choice)
                if not state.domain.contains(x):
                    x = state.domain.nearest(x, state.mesh.first_frame)
                if x is not None and x not in state.cache:
                    self._out.append((x, best))
                    return x
        return None

    def _rival(self, state: State, estimate: "_Estimate") -> tuple[Evaluation | None, bool]:
        """The most promising point under other labels, and whether it promises to be the best."""
        (x, y), best = state.cache.table(), state.barrier.best
        if state.mesh.bounds.categorical.all():
            return None, False
        values, done = estimate(y), {*self._descended, _choice(state, best.x)}
        for row in np.argsort(values)[: np.count_nonzero(~np.isnan(values))]:
            own = state.cache.at(row)
            if _choice(state, x[row]) not in done and state.barrier.admits(own):
                return own, values[row] < estimate(best.outputs) and _choice(
                    state, x[row]
                ) in self._tried
        return None, False

    def _start(self, state: State, rival: Evaluation) -> None:
        self._descended.append(_choice(state, rival.x))
        self._descent = descent_for(state)(
            rival, self._settings.first_radius, self._descent_settings
        )
        self._values = []

    def _leap(self, state: State) -> Iterator[Trial]:
        """Several labels at once."""
        bounds = state.mesh.bounds
        points = np.tile(state.barrier.best.x, (_TRIES, 1))
        for i, levels in bounds.levels.items():
            points[:, i] = state.rng.choice(levels, _TRIES)
        yield from (Trial(x, "label") for x in state.candidates(points, fine=True))


def _choice(state: State, x: Point) -> str:
    return " ".join(map(str, x[state.mesh.bounds.categorical].astype(int).tolist()))


class _Estimate:
    """Of the least value that a point's labels allow. With no feasible point, its violation."""

    def __init__(self, state: State) -> None:
        (x, y), best, bounds = state.cache.table(), state.barrier.best, state.mesh.bounds
        self._is_feasible, self._c = best.feasible, best.c
        self._multipliers = self._prices = np.zeros(len(best.c))
        u = ((x - best.x) / state.mesh.first_frame)[:, ~bounds.categorical]
        distance = np.linalg.norm(u, axis=1)
        alike = (x == best.x)[:, bounds.categorical].all(axis=1) & ~np.isnan(y).any(axis=1)
        rows = np.flatnonzero(alike & (distance > 0))
        rows = rows[np.argsort(np.abs(np.log(distance[rows] / 0.1)))][: 3 * u.shape[1] + 3]
        if len(best.c) and len(rows) >= u.shape[1] > 0:
            slopes = Taylor(u[rows], y[rows] - best.outputs).slope
            sizes = np.linalg.norm(slopes, axis=1) + 1e-100
            # A variable on a bound is held there by a multiplier of its own.
            free = ((bounds.lower < best.x) & (best.x < bounds.upper))[~bounds.categorical]
            found = multipliers(
                slopes[:, free] / sizes[:, None], best.c > -0.3 * constraints(sizes)
            )
            self._multipliers = found * objective(sizes) / constraints(sizes)
            self._prices = (found == 0) * 0.3 * objective(sizes) / constraints(sizes)
        elif len(best.c):
            self._prices = np.full(len(best.c), 1e50)

    def __call__(self, y: Outputs) -> Values:
        c = constraints(y)
        if not self._is_feasible:
            return violation(c) + 0 * y.sum(axis=-1)
        return objective(y) + c @ self._multipliers + np.maximum(c, 0) @ self._prices
