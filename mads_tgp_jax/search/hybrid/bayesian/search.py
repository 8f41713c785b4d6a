"""Bayesian optimization on the belief, in a region around the incumbent.

A *round* is a few points in one region. One that does not improve the incumbent narrows the
region, and after the narrowest comes the whole box again. While the run is short, every other turn
still tries the whole box first. A region is *spent* if the belief expects next to nothing of it.
Once the run has stalled, some turns go to points that the belief has no reason to like
(`exploring.py`), and so do all the turns whose regions are spent.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from mads_tgp_jax._common.arrays import Point, Points
from mads_tgp_jax.mads.front import Front
from mads_tgp_jax.mads.poll import relabelled
from mads_tgp_jax.mads.snapshot import Memory, Stateful
from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.search.hybrid.bayesian import criteria, fidelity, noisy_search
from mads_tgp_jax.search.hybrid.bayesian.criteria import Criterion
from mads_tgp_jax.search.hybrid.bayesian.exploring import explore
from mads_tgp_jax.search.hybrid.bayesian.fitter import SurrogateFitter
from mads_tgp_jax.search.hybrid.bayesian.joint import Belief
from mads_tgp_jax.search.hybrid.bayesian.maximizer import Maximizer
from mads_tgp_jax.search.hybrid.bayesian.region import Region
from mads_tgp_jax.search.hybrid.bayesian.surrogate import CHUNK
from mads_tgp_jax.search.options import ModelOptions

_ROUND = 8  # results
ZOOMS = 5  # the sizes of region
_WIDE_ZOOMS = 2  # while no point is feasible, and for a front
ORACLE_BOLDNESS = 0.3  # of the criterion in every other turn, which so leans on the mean
_LEAST_GAP = 0.02  # from a known point, in radii of the region, times the boldness squared
FUTILE = 3e-3  # of the warp's scale: an expected improvement that is not worth an evaluation
EXPLORING_PERIOD = 3  # One turn in so many explores, once the run has stalled.
_CHEAP_GENERATIONS = 4
_TRIED_LABELS = 0.5  # in first frames: a point this near the incumbent has tried its labels


class BayesianSearch(Stateful):
    """Two members of the portfolio: `propose`, and `propose_label`."""

    remembered = (
        "_region",
        "_asked",
        "_spent",
        "_turn",
        "_explored",
        "_believed",
        "is_assisted",
        "_cheap_calls",
    )

    def __init__(
        self, modeller: SurrogateFitter, options: ModelOptions, has_stalled: Callable[[], bool]
    ) -> None:
        self._modeller, self._options, self._has_stalled = modeller, options, has_stalled
        self._region: Region | None = None
        self._asked: list[Point] = []  # in this round
        self._spent: list[int] = []  # the zooms that this round has found to be spent
        self._turn = 0
        self._explored = 0  # points
        self._believed: Point | None = None  # under noise, the point of least mean
        self.is_assisted = False  # The latest belief trusted the cheap simulator on some output.
        self._cheap_calls = 0  # since its last true one

    def save(self) -> Memory:
        return super().save() | {"deviation": self._modeller.deviation}

    def restore(self, saved: Memory, state: State) -> None:
        super().restore(saved, state)
        self._modeller.deviation = saved["deviation"]

    def propose(self, state: State) -> Iterator[Trial]:
        if cost := self._affordable_cost(state):
            yield from fidelity.pairs(state, cost, self.is_assisted)
        self._turn += 1
        is_noisy = self._options.noisy  # It never stalls, since each value sharpens the answer.
        if is_noisy and self._turn <= noisy_search.FIRST_REPLICATES:
            yield from noisy_search.trials(state, state.barrier.best.x[None], "oracle")
        region, trial = self._next_region(state), None
        explores = self._turn % EXPLORING_PERIOD == 0 and self._has_stalled() and not is_noisy
        for searched in [] if explores else self._regions_of_the_turn(state, region):
            if not (belief := self._belief(state, searched)).outputs:
                continue
            self.is_assisted = any(own.assistant for own in belief.outputs.values())
            if cost and self.is_assisted:
                for cheap in self._cheap(state, searched, belief, cost):
                    self._turn -= 1  # The turn is still to be taken.
                    yield cheap
            trials = self._on_the_belief(state, searched, fidelity.for_a_true_call(belief))
            if (trial := next(trials, None)) is not None:
                break
        if trial is None:
            self._explored += 1
            trial = explore(state, region, self._explored)
        if trial is not None:
            self._asked.append(trial.x)
            self._cheap_calls = 0
            yield trial

    def propose_label(self, state: State) -> Iterator[Trial]:
        """The incumbent with one label changed: CatMADS's poll, in the order of the criterion."""
        best, mesh = state.barrier.best.x, state.mesh
        points = state.pulled_in(relabelled(mesh.bounds, best), mesh.first_frame)
        points = state.domain.inside(points[mesh.gaps(points, state.cache.asked()) > _TRIED_LABELS])
        if len(points := state.rng.permutation(points)[:CHUNK]):
            belief = self._belief(state, Region.around(best, mesh))
            scores = self._criterion(state, belief, 1.0)[1](points)
            yield Trial(points[scores.argmax()], "label", on_mesh=False)

    def _belief(self, state: State, region: Region) -> Belief:
        return self._modeller.belief(state, region).expecting(state.cache.pending_points())

    def _next_region(self, state: State) -> Region:
        centre, barrier = state.barrier.best.x, state.barrier
        told = sum(not state.cache.is_pending(x) for x in self._asked)
        is_spent = self._region is not None and self._region.zoom in self._spent
        if self._region is None or self._options.noisy:
            self._asked = []
        elif told >= _ROUND or (is_spent and not self._has_stalled()):
            zoom, zooms = self._region.zoom + 1, ZOOMS if barrier.feasible else _WIDE_ZOOMS
            if isinstance(barrier, Front) and barrier.members:
                centre, zooms = barrier.choose(lambda *_: 1.0, state.rng).centre.x, _WIDE_ZOOMS
            elif not is_spent and any((x == centre).all() for x in self._asked):
                zoom -= 1
            # Without the jitter, a scale between two zooms would never be modelled.
            jitter = state.rng.uniform(-0.5, 0.5)
            self._region = Region.around(centre, state.mesh, zoom % zooms, jitter)
            self._asked, self._spent = [], []
        if self._region is None or self._region.zoom == 0:  # The whole box follows the incumbent.
            self._region = Region.around(centre, state.mesh)
        return self._region

    def _regions_of_the_turn(self, state: State, region: Region) -> list[Region]:
        """In the order to try them. A narrow region alone would hide a better basin for long."""
        regions, options = [region], self._options
        # Only the expected improvement can tell that the whole box is spent.
        can_tell = options.objectives == 1 and not options.acquisition and state.barrier.feasible
        # A longer run outgrows the box's fit, and with an assistant the cheap calls explore.
        is_worth_it = len(state.cache) <= self._modeller.rooms.fitted and not self.is_assisted
        if can_tell and is_worth_it and region.zoom > 0 and self._turn % 2 == 0:
            regions.insert(0, Region.around(state.barrier.best.x, state.mesh))
        return [each for each in regions if each.zoom not in self._spent]

    def _criterion(self, state: State, belief: Belief, boldness: float) -> tuple[str, Criterion]:
        """With its name in the history."""
        if (function := self._options.acquisition) is not None:
            return "acquisition", criteria.users(function, belief, state)
        if belief.k > 1:
            return "hypervolume", criteria.hypervolume(belief, state, boldness)
        step = "improvement" if boldness == 1 else "oracle"
        return step, criteria.improvement(belief, state, boldness)

    def _affordable_cost(self, state: State) -> float | None:
        """Of a cheap call, if there is one and it leaves room in the budget for a true call."""
        cost = self._options.cheap_cost
        return cost if cost and state.budget_left >= 1 + cost else None

    def _cheap(self, state: State, region: Region, belief: Belief, cost: float) -> Iterator[Trial]:
        """The cheap design; and then the best point for its cost, if that is a cheap call."""
        yield from fidelity.design(state, cost)
        if self._cheap_calls >= fidelity.calls_in_a_row(cost):
            return
        criterion = self._criterion(state, belief, 1.0)[1]
        advantage = partial(fidelity.log_advantage, belief, cost=cost)
        maximizer = Maximizer(state, region, belief.relevance())
        points = maximizer(lambda x: criterion(x) + advantage(x), generations=_CHEAP_GENERATIONS)
        if len(points) and advantage(points[:1]) > 0 and points[0] not in state.cheap:
            self._cheap_calls += 1
            yield Trial(points[0], "cheap", on_mesh=False, cheap=True)

    def _on_the_belief(self, state: State, region: Region, belief: Belief) -> Iterator[Trial]:
        options, maximizer = self._options, Maximizer(state, region, belief.relevance())
        if options.noisy and 0 in belief.outputs:
            self._believed = believed = noisy_search.least_mean(belief, maximizer, self._believed)
            for j, own in belief.objectives.items():
                self._modeller.deviation[j] = own.predict(believed[None]).noise.mean()
            if belief.k == 1 and options.acquisition is None:
                yield from noisy_search.proposals(state, belief, maximizer, believed, self._turn)
                return
        # With labels, `propose_label` already stays near the incumbent.
        boldness = ORACLE_BOLDNESS if self._turn % 2 and not options.labels else 1.0
        step, criterion = self._criterion(state, belief, boldness)
        points = maximizer(criterion)
        if options.noisy:
            yield from noisy_search.trials(state, points, step)
            return
        for x in _new(state, points, _LEAST_GAP * boldness**2 * region.radius):
            if step in ("improvement", "oracle") and state.barrier.feasible and 0 in belief.outputs:
                is_futile = bool(criterion(x[None])[0] < np.log(FUTILE))
                if is_futile and step == "improvement":
                    self._spent.append(region.zoom)
                # A futile point must do, unless exploring or the round's own region comes next.
                if is_futile and (self._has_stalled() or region is not self._region):
                    return
            yield Trial(x, step, on_mesh=False)


def _new(state: State, points: Points, least_gap: Point) -> Iterator[Point]:
    """Those that differ from each known point by more than `least_gap` in some variable."""
    known = state.cache.asked()
    least_gap = np.where(state.mesh.bounds.granular, 0.0, least_gap)
    return (x for x in state.apart(points) if (np.abs(known - x) > least_gap).any(axis=1).all())
