"""Descents from good points that lie far from any better one: likely other basins.

The rule is nearest-better clustering (Preuss, 2010).
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from mads_tgp_jax.mads.memory import Memory, Remembering
from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.search.hybrid.local.descent import Descent
from mads_tgp_jax.search.hybrid.settings import BasinSettings, DescentSettings
from mads_tgp_jax.spec.evaluation import Evaluation
from mads_tgp_jax.spec.outputs import constraints, feasible, objective, violation

_TRIES = 20  # bounds the work of one call


class BasinSearch(Remembering):
    """Runs one descent at a time, each from the most promising point not yet tried."""

    remembered = ("_values", "_first_radius")

    def __init__(self, settings: BasinSettings, descent: DescentSettings) -> None:
        self._settings, self._descent_settings = settings, descent
        self._descent: Descent | None = None
        self._tried: set[Evaluation] = set()
        self._values: list[float] = []  # of the descent's centre, at each of its trials
        self._first_radius = 0.0

    def save(self) -> Memory:
        tried = sorted(self._tried, key=lambda evaluation: evaluation.id or 0)
        return super().save() | {"tried": tried, "descent": self._descent and self._descent.save()}

    def restore(self, saved: Memory, state: State) -> None:
        super().restore(saved, state)
        self._tried = set(saved["tried"])
        if saved["descent"]:
            self._descent = Descent.restored(saved["descent"], state, self._descent_settings)

    def propose(self, state: State) -> Iterator[Trial]:
        for _ in range(_TRIES):
            if self._descent is not None:
                self._descent.absorb(state)
                if self._is_over(state, self._descent):
                    self._tried.add(self._descent.centre)
                    self._descent = None
            self._descent = self._descent or self._start(state)
            if self._descent is None:
                return
            if (trial := self._descent.propose(state)) is not None:
                self._values.append(self._descent.centre.f)
                yield Trial(trial.x, "basin")

    def _is_over(self, state: State, descent: Descent) -> bool:
        """Whether it holds the incumbent, nears a better point, gains too slowly or converged."""
        centre, best, settings = descent.centre, state.barrier.best, self._settings
        x, y = state.cache.table()
        better = (objective(y) < centre.f) & feasible(constraints(y))
        gaps = np.linalg.norm((x[better] - centre.x) / state.mesh.first_frame, axis=1)
        window = 2 * len(centre.x) + 1
        gain = abs(self._values[-window] - centre.f) if len(self._values) > window else np.inf
        return bool(
            centre is best
            or gaps.min(initial=np.inf) < settings.merge_distance * self._first_radius
            or gain < settings.least_progress * abs(centre.f - best.f)
            or descent.radius < settings.last_radius * self._first_radius
        )

    def _start(self, state: State) -> Descent | None:
        """From a point that ranks high, is far from any better one, and is near the best."""
        settings = self._settings
        admissible = [e for e in state.cache.evaluations if state.barrier.admits(e)]
        ranked = sorted(admissible, key=lambda e: (violation(e.c), e.f))[: settings.considered]
        if len(ranked) < 2:
            return None
        u = np.array([e.x for e in ranked]) / state.mesh.first_frame
        # Each point's distance to the nearest better one.
        gaps = np.where(np.tri(len(u), k=-1, dtype=bool), cdist(u, u), np.inf).min(axis=1)
        # A cluster takes one rank, or a converged descent would push all others far down.
        rank = np.cumsum(gaps > 0.01 * np.quantile(gaps[1:], 0.9))
        # The exponents are random, since no balance of the three criteria suits every problem.
        score = gaps / rank ** state.rng.uniform(0, 3)
        score[1:] /= np.linalg.norm(u[1:] - u[0], axis=1) ** state.rng.uniform(0, 1)
        score[[0, *(i for i, e in enumerate(ranked) if e in self._tried)]] = 0
        if not score.any():
            return None
        start = int(score.argmax())
        self._tried.add(ranked[start])
        self._values = []
        self._first_radius = min(settings.radius_share * gaps[start], settings.largest_first_radius)
        return Descent(ranked[start], self._first_radius, self._descent_settings)
