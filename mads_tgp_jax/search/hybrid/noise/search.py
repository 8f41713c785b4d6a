"""Where to evaluate under noise: by the knowledge gradient (Frazier, Powell and Dayanik, 2009).

That is how much one more value would lower the least posterior mean. It favours points at some
distance from the optimum, where the slope stands out from the noise.
"""

from collections.abc import Iterator

import numpy as np

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax.mads.memory import Memory, Remembering
from mads_tgp_jax.mads.state import Estimate, State, Trial
from mads_tgp_jax.search.hybrid.noise.models import POINTS, Belief, NoisyModels
from mads_tgp_jax.search.hybrid.settings import NoiseSettings
from mads_tgp_jax.tgp.model import TreedGP

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(8)
_FIRST_REPLICATES = 2  # They tell noise from a short lengthscale.
_MOST_PENDING = 32


class NoiseSearch(Remembering):
    """Follows the least posterior mean, and now and then evaluates there, to have an answer."""

    remembered = ("_centre", "_turn")

    def __init__(self, n: int, model: TreedGP | None, settings: NoiseSettings) -> None:
        self._settings, self._new_models = settings, lambda: NoisyModels(n, model, settings)
        self._models = self._new_models()
        self._centre: Point | None = None  # the best point by the models, evaluated or not
        self._turn = self._fitted_at = 0

    def save(self) -> Memory:
        return super().save() | {"deviation": self._models.deviation}

    def restore(self, saved: Memory, state: State) -> None:
        super().restore(saved, state)
        self._models.deviation = saved["deviation"]

    def estimate(self, state: State) -> Estimate | None:
        """It changes nothing of the run. None while there are too few points."""
        models = self._models
        if not models.ready:
            (models := self._new_models()).deviation = self._models.deviation
            models.fit(state, np.random.default_rng(0))
        return models.estimate(state) if models.ready else None

    def propose(self, state: State) -> Iterator[Trial]:
        if state.barrier.first_phase:
            return
        self._turn += 1
        if self._turn <= _FIRST_REPLICATES:
            yield from _trial(state, state.barrier.best.x, "oracle")
        settings, models = self._settings, self._models
        if not models.ready or len(state.cache) >= self._fitted_at + settings.refit:
            models.fit(state, state.rng)
            self._fitted_at = len(state.cache)
        if not models.ready:
            return
        pending = state.cache.pending_points()[-_MOST_PENDING:]
        points = np.vstack([self._candidates(state)[: POINTS - len(pending)], pending])
        belief = models.belief(state, points)
        best = belief.best(settings.confidence)
        self._centre, models.deviation = points[best], float(np.sqrt(belief.noise[best]))
        # An active constraint is learnt best where it acts.
        is_held = belief.mean[best] - belief.mean.min() > models.deviation / 3
        if self._turn % (2 if is_held else settings.oracle_period) == 0 and not len(pending):
            yield from _trial(state, self._near_enough(state, points, belief, best), "oracle")
        gains = _knowledge_gradient(belief, len(pending), best, settings.confidence)
        for x in points[np.argsort(-gains)]:
            yield from _trial(state, x, "knowledge")

    def _near_enough(self, state: State, points: Points, belief: Belief, best: int) -> Point:
        """An evaluated point that is as good as the best to within its doubt, or else the best."""
        slack = self._settings.replicate * np.sqrt(belief.covariance[best, best].clip(0))
        sure = belief.log_chance >= min(np.log(self._settings.confidence), belief.log_chance[best])
        rivals = points[sure & (belief.mean <= belief.mean[best] + slack)]
        return next((x for x in rivals if x in state.cache), points[best])

    def _candidates(self, state: State) -> Points:
        """At every scale around the centre, some shaped like the data; and the nearest data."""
        x, rng, frame = (
            state.cache.table()[0][self._models.rows(state)],
            state.rng,
            state.mesh.first_frame,
        )
        centre = state.barrier.best.x if self._centre is None else self._centre
        box, count = state.mesh.bounds.closed(centre, 10 * frame), POINTS // 2
        width = np.ptp(x, axis=0) + state.mesh.bounds.unit * state.mesh.bounds.granular
        steps = np.vstack(
            [
                rng.normal(size=(count, len(centre))) * width / np.sqrt(len(centre)),
                np.subtract(*rng.choice(x[len(x) // 2 :], (2, count))),
            ]
        )
        new = centre + steps * 10 ** rng.uniform(self._settings.finest, 0, (len(steps), 1))
        for i, levels in state.mesh.bounds.levels.items():
            is_kept = rng.random(len(new)) > 0.5 / len(state.mesh.bounds.levels)
            new[:, i] = np.where(is_kept, centre[i], rng.choice(levels, len(new)))
        new[::8] = box.latin_hypercube(len(new[::8]), rng)
        new = state.domain.inside(state.mesh.project(rng.permutation(new), centre, fine=True))
        x = np.unique(x, axis=0)
        nearest = x[np.argsort(state.mesh.distance(x, centre))[:8]]
        return np.vstack(
            [nearest, centre, state.barrier.best.x, new[self._models.trusted(state, new)]]
        )


def _trial(state: State, x: Point, step: str) -> Iterator[Trial]:
    if not state.cache.is_pending(x):
        again = x in state.cache
        yield Trial(x, "replicate" if again else step, on_mesh=False, again=again)


def _knowledge_gradient(belief: Belief, pending: int, best: int, confidence: float) -> Values:
    """Of each point. The last few are `pending`, and what they will tell is taken as known."""
    covariance, noise = belief.covariance.copy(), belief.noise + 1e-200
    for i in range(len(noise) - pending, len(noise)):
        covariance -= np.outer(covariance[i], covariance[i] / (abs(covariance[i, i]) + noise[i]))
    if belief.log_chance[best] < np.log(confidence):
        return belief.log_chance
    likely = belief.log_chance >= np.log(0.5)
    # Row i is how far the means move for each deviation of the value at point i.
    moves = covariance[:, likely] / np.sqrt(np.abs(covariance.diagonal()) + noise)[:, None]
    above = belief.mean[likely] - belief.mean[likely].min()
    least = np.array([(above + node * moves).min(axis=1) for node in _NODES])
    return -_WEIGHTS @ least / _WEIGHTS.sum() + 1e-9 * moves.std(axis=1)
