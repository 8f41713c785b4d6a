"""Descents within other regimes, which a treed GP of the whole run tells from the incumbent's.

A regime may hold the best point although all its values so far are poor. An ordinary descent from
one of them falls out over the regime's edge. So here the incumbent's regime counts as failing.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool
from scipy.spatial.distance import cdist

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.mads.cache import Cache
from mads_tgp_jax.mads.memory import Memory, Remembering
from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.search.hybrid.local.descent import Descent
from mads_tgp_jax.search.hybrid.settings import HybridSettings
from mads_tgp_jax.search.hybrid.wide.models import DEFAULT_MODEL, DRAWS, MAX_CONSTRAINTS
from mads_tgp_jax.search.hybrid.wide.responses import spread_out
from mads_tgp_jax.search.models import OutputModels, dataset
from mads_tgp_jax.spec.evaluation import Evaluation
from mads_tgp_jax.spec.outputs import OBJECTIVE, objective
from mads_tgp_jax.tgp.device import float64, optimized
from mads_tgp_jax.tgp.model import TreedGP
from mads_tgp_jax.tgp.prediction import conditioned
from mads_tgp_jax.tgp.prediction.streaming import FEW, chunks
from mads_tgp_jax.tgp.trees.tree import Coordinates, Leaf, Tree

_TRIES = 20  # bounds the work of one call


class _Survey(NamedTuple):
    """A tree of the run's points, and the GP of the incumbent's leaf alone."""

    tree: Tree
    home: int  # that leaf's slot
    output: conditioned.Output

    def slots(self, x: Points) -> np.ndarray:
        return Coordinates(x, self.output.structure.scaling).slots(self.tree)


class RegimeSearch(Remembering):
    """Descends from the best point of each other leaf. With none left, it fills gaps in the box."""

    remembered = ("_values", "_tried", "_gaps_left", "_next_survey", "_outside")

    def __init__(self, n: int, model: TreedGP | None, settings: HybridSettings) -> None:
        self._descent: Descent | None = None
        self._descent_settings = settings.descent
        self._tried: list[Evaluation] = []  # the starts and the ends of descents
        self._values: list[float] = []  # of the descent's centre, at each of its trials
        self._regimes, self._wide = settings.regimes, settings.wide
        self._quick_start = settings.wide.quick_start if model is None else 0
        model = model or replace(
            DEFAULT_MODEL, min_leaf=self._regimes.min_leaf, oblique=TreedGP.oblique
        )
        self._models = OutputModels(model, n, settings.wide.fitted_points)
        self._survey: _Survey | None = None
        self._outside: list[bool] = []  # for each evaluation, whether it is of another regime
        self._gaps_left, self._next_survey = settings.regimes.gaps, 0.0
        self._cache: Cache | None = None

    def applies(self, state: State) -> bool:
        has_work = self._descent or self._gaps_left or len(state.cache) >= self._next_survey
        return bool(has_work) and state.barrier.feasible is not None

    def save(self) -> Memory:
        return super().save() | {"descent": self._descent and self._descent.save()}

    def restore(self, saved: Memory, state: State) -> None:
        super().restore(saved, state)
        if saved["descent"]:
            self._descent = Descent.restored(saved["descent"], state, self._descent_settings)

    def propose(self, state: State) -> Iterator[Trial]:
        for _ in range(_TRIES):
            if self._descent is not None:
                self._descent.absorb(self._view(state))
                if self._is_over(state, self._descent):
                    self._tried.append(self._descent.centre)
                    self._descent = None
            self._descent = self._descent or self._start(state)
            if self._descent is None:
                yield from filter(None, [self._in_a_gap(state)])
                return
            if (trial := self._descent.propose(self._view(state))) is not None:
                self._values.append(self._descent.centre.f)
                yield Trial(trial.x, "regime")

    def _is_over(self, state: State, descent: Descent) -> bool:
        """Whether it has passed the incumbent, gains too slowly, or has converged."""
        centre, best, window = descent.centre, state.barrier.best, 2 * len(state.centre) + 1
        gain = abs(self._values[-window] - centre.f) if len(self._values) > window else np.inf
        is_slow = gain < self._regimes.least_progress * (centre.f - best.f)
        return centre.f <= best.f or is_slow or descent.radius < self._regimes.last_radius

    def _view(self, state: State) -> State:
        """The run, with the points of the incumbent's regime as failures."""
        x, y = state.cache.table()
        if len(self._outside) < len(x):
            self._survey = self._survey or self._surveyed(state)
            new = slice(len(self._outside), None)
            self._outside += self._are_outside(state, x[new], objective(y[new])).tolist()
        cache = self._cache = self._cache or Cache(state.mesh.bounds)
        for own, outside in list(zip(state.cache.evaluations, self._outside, strict=True))[
            len(cache) :
        ]:
            cache.add(own if outside else Evaluation(own.x, np.nan, np.empty(0)))
        cache.pending = dict(state.cache.pending)
        return replace(state, cache=cache)

    def _start(self, state: State) -> Descent | None:
        if len(state.cache) < self._next_survey:
            return None
        self._survey, self._outside, self._cache = self._surveyed(state), [], None
        self._next_survey = (1 + self._regimes.pause) * len(state.cache)
        if self._survey is None:
            return None
        others = [e for e in self._view(state).cache.evaluations if e.feasible]
        others.sort(key=lambda evaluation: evaluation.f)
        slots = self._survey.slots(np.reshape([e.x for e in others], (-1, len(state.centre))))
        leaders = [others[i] for i in np.sort(np.unique(slots, return_index=True)[1])]
        if not (fresh := [e for e in leaders if e not in self._tried]):
            return None
        self._tried.append(fresh[0])
        self._next_survey *= len(fresh) == 1
        self._values = []
        return Descent(fresh[0], self._regimes.first_radius, self._descent_settings)

    def _in_a_gap(self, state: State) -> Trial | None:
        """The farthest from all points, among random ones."""
        if not self._gaps_left:
            return None
        self._gaps_left -= 1
        box, frame = (
            state.mesh.bounds.closed(state.centre, 10 * state.mesh.first_frame),
            state.mesh.first_frame,
        )
        points = state.candidates(state.domain.sample(box, 8, state.rng), fine=True)
        if not len(points):
            return None
        asked = np.vstack([state.cache.table()[0], state.cache.pending_points()])
        return Trial(points[cdist(points / frame, asked / frame).min(axis=1).argmax()], "regime")

    def _surveyed(self, state: State) -> _Survey | None:
        (x, y), best = state.cache.table(), state.barrier.best
        x, f = x[given := ~np.isnan(objective(y))], objective(y)[given]
        u = state.mesh.bounds.offsets(x, best.x) / (np.ptp(x, axis=0) + 1e-300)
        rows = spread_out(u, 0, self._wide.fitted_points, self._regimes.least_gap)
        if len(rows) < self._regimes.least_points or not np.ptp(f[rows]):
            return None
        data = dataset(state.mesh.bounds, x := x[rows], f[rows])
        with optimized(len(given) > self._quick_start):
            draws = self._models.fit({OBJECTIVE: data}, state.rng)[OBJECTIVE]
        tree = draws.trees[draw := int(draws.log_density.argmax())]
        if isinstance(tree, Leaf):
            return None
        slots = Coordinates(x, data.scaling).slots(tree)
        home, hyper = (
            slots == slots[0],
            type(draws.hyper)(*(a[draw : draw + 1] for a in draws.hyper)),
        )
        structure = conditioned.Structure(data.scaling, [Leaf(int(slots[0]))], hyper)
        return _Survey(tree, slots[0], conditioned.Output(structure, x[home], data.y[home]))

    def _are_outside(self, state: State, x: Points, f: Values) -> Bool[np.ndarray, " points"]:
        """Whether the incumbent's leaf fails to predict each value."""
        if (survey := self._survey) is None:
            return np.ones(len(f), dtype=bool)
        shape = self._models.shape(1 + MAX_CONSTRAINTS, DRAWS, self._wide.refreshed_points, True)
        with float64(self._models.model.device), optimized(len(state.cache) > self._quick_start):
            model = conditioned.condition(shape, [survey.output])
            parts = [conditioned.moments(shape, model, own)[:, 0, 0] for _, own in chunks(x, FEW)]
        mean, variance = np.hstack(parts)[:, : len(x)]
        error = survey.output.structure.scaling.response(f) - mean
        limit = np.where(survey.slots(x) == survey.home, self._regimes.surprise, self._regimes.away)
        return np.abs(error) > limit * np.sqrt(variance)
