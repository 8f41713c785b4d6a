"""Bayesian optimization in a region around the incumbent.

A *round* is a few points in one region. A round that does not improve the incumbent narrows the
region, and after the narrowest comes the whole box again. While the run is short, every other turn
still tries the whole box first. A region is *exhausted* if its best expected improvement is
negligible. Once the run has stalled, some turns go to space-filling points (`exploring.py`), and
so do all the turns whose regions are exhausted.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.mads.poll import relabelled
from mads_tgp_jax.mads.snapshot import Stateful
from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.search.hybrid.bayesian import criteria, fidelity, noise
from mads_tgp_jax.search.hybrid.bayesian.composed import ComposedSurrogate, KnownSurrogate
from mads_tgp_jax.search.hybrid.bayesian.criteria import Criterion
from mads_tgp_jax.search.hybrid.bayesian.exploring import explore
from mads_tgp_jax.search.hybrid.bayesian.fitter import SurrogateFitter
from mads_tgp_jax.search.hybrid.bayesian.maximizer import Maximizer
from mads_tgp_jax.search.hybrid.bayesian.region import Region
from mads_tgp_jax.search.hybrid.bayesian.surrogate import CHUNK, Surrogate
from mads_tgp_jax.search.options import MethodOptions

_ROUND = 8  # A round has so many results.
ZOOMS = 5  # There are so many sizes of region,
_WIDE_ZOOMS = 2  # or only so many while no point is feasible. A front is searched in the whole box.
_FRONT_EXPLORATION = 0.5  # On a front, the deviations are multiplied by no more than this.
_LEAST_GAP = 0.02  # A new point keeps so many radii, times exploration², from each known one.
NEGLIGIBLE_GAIN = 3e-3  # A smaller EI, on the warped scale, is not worth an evaluation.
EXPLORING_PERIOD = 3  # One turn in so many explores, once the run has stalled.
_TRIED_LABELS = 0.5  # Labels count as tried at a point within so many first frames.


class BayesianSearch(Stateful):
    """It supplies two members of the portfolio: `propose` and `propose_label`."""

    saved_fields = ("_region", "_asked", "_exhausted", "_turn", "_explored", "_least_mean")

    def __init__(
        self, fitter: SurrogateFitter, options: MethodOptions, has_stalled: Callable[[], bool]
    ) -> None:
        self._fitter, self._options, self._has_stalled = fitter, options, has_stalled
        self.cheap = fidelity.CheapCalls(options.cheap_cost)
        self.parts = [fitter, self.cheap]
        self._region: Region | None = None
        self._asked: list[Point] = []  # the points of this round
        self._exhausted: list[int] = []  # the zooms that this round has found to be exhausted
        self._turn = 0
        self._explored = 0  # the number of space-filling points so far
        self._least_mean: Point | None = None  # the point of least posterior mean, under noise

    def propose(self, state: State) -> Iterator[Trial]:
        """Take one turn: any cheap calls that prepare it, and then one true point."""
        yield from self.cheap.pairs(state)
        self._turn += 1
        is_noisy = self._options.noisy  # It never stalls, since each value sharpens the answer.
        if is_noisy and self._turn <= noise.FIRST_REPLICATES:
            yield from noise.trials(state, state.barrier.best.x[None], "oracle")
        region, trial = self._next_region(state), None
        explores = self._turn % EXPLORING_PERIOD == 0 and self._has_stalled() and not is_noisy
        for searched in [] if explores else self._regions_of_the_turn(state, region):
            if not (surrogate := self._surrogate(state, searched)).outputs:
                continue
            build = partial(self._criterion, state, surrogate, 1.0)
            for cheap in self.cheap.propose(state, searched, surrogate, build):
                self._turn -= 1  # The turn is still to be taken.
                yield cheap
            trials = self._maximize(state, searched, surrogate)
            if (trial := next(trials, None)) is not None:
                break
        if trial is None:
            self._explored += 1
            trial = explore(state, region, self._explored)
        if trial is not None:
            self._asked.append(trial.x)
            self.cheap.in_a_row = 0
            yield trial

    def propose_label(self, state: State) -> Iterator[Trial]:
        """The incumbent with one label changed: CatMADS's poll, in the order of the criterion."""
        best, mesh = state.barrier.best.x, state.mesh
        points = relabelled(mesh.bounds, best)
        points = state.domain.pulled_in(points, state.centre, mesh.first_frame, state.rng)
        points = state.hopeful(points)
        is_untried = mesh.distance_to_nearest(points, state.cache.asked()) > _TRIED_LABELS
        if len(points := state.rng.permutation(state.domain.inside(points[is_untried]))[:CHUNK]):
            surrogate = self._surrogate(state, Region.whole(state))
            scores = self._criterion(state, surrogate, 1.0)(points)
            yield Trial(points[scores.argmax()], "label", on_mesh=False)

    def _surrogate(self, state: State, region: Region) -> Surrogate:
        surrogate = self.cheap.trusted(state, self._fitter.surrogate(state, region))
        return surrogate.with_pending(state.cache.pending_points())

    def _next_region(self, state: State) -> Region:
        """The region of the round, which is a new one if the last round has ended."""
        centre, barrier = state.barrier.best.x, state.barrier
        told = sum(not state.cache.is_pending(x) for x in self._asked)
        is_exhausted = self._region is not None and self._region.zoom in self._exhausted
        if self._region is None or self._options.noisy or state.front:
            self._region, self._asked = None, []
        elif told >= _ROUND or (is_exhausted and not self._has_stalled()):
            zoom, zooms = self._region.zoom + 1, ZOOMS if barrier.feasible else _WIDE_ZOOMS
            if not is_exhausted and any((x == centre).all() for x in self._asked):
                zoom -= 1
            # Without the jitter, a scale between two zooms would never be modelled.
            jitter = state.rng.uniform(-0.5, 0.5)
            self._region = Region.around(centre, state.mesh, zoom % zooms, jitter)
            self._asked, self._exhausted = [], []
        if self._region is None or self._region.zoom == 0:  # The whole box follows the incumbent.
            self._region = Region.around(centre, state.mesh)
        return self._region

    def _regions_of_the_turn(self, state: State, region: Region) -> list[Region]:
        """The regions to try, in order. A narrow one alone would hide a better basin for long."""
        regions, options = [region], self._options
        # Only the expected improvement can tell that the whole box is exhausted.
        can_tell = options.objectives == 1 and not options.acquisition and state.barrier.feasible
        # A longer run outgrows the box's fit, and with co-kriging the cheap calls explore.
        is_worth_it = len(state.cache) <= self._fitter.sizes.fitted and not self.cheap.is_trusted
        if can_tell and is_worth_it and region.zoom > 0 and self._turn % 2 == 0:
            regions.insert(0, Region.whole(state))
        return [each for each in regions if each.zoom not in self._exhausted]

    def _criterion(self, state: State, surrogate: Surrogate, exploration: float) -> Criterion:
        if (function := self._options.acquisition) is not None:
            return criteria.user_acquisition(function, surrogate, state)
        build = criteria.hypervolume if surrogate.k > 1 else criteria.improvement
        return build(surrogate, state, exploration)

    def _maximize(self, state: State, region: Region, surrogate: Surrogate) -> Iterator[Trial]:
        """The true calls that the criterion ranks highest in `region`, best first."""
        options, maximizer = self._options, Maximizer(state, region, surrogate.relevance())
        if options.noisy and 0 in surrogate.outputs:
            self._least_mean = optimum = noise.least_mean(surrogate, maximizer, self._least_mean)
            for j, model in surrogate.objectives.items():
                self._fitter.noise[j] = model.predict(optimum[None]).noise.mean()
            # The knowledge gradient needs a normal posterior, which a composed objective lacks.
            model, is_default = surrogate.outputs[0], options.acquisition is None
            if is_default and isinstance(model, ComposedSurrogate):
                surrogate = replace(
                    surrogate, outputs=surrogate.outputs | {0: model.about_its_best()}
                )
            elif is_default and surrogate.k == 1 and not isinstance(model, KnownSurrogate):
                yield from noise.proposals(state, surrogate, maximizer, optimum, self._turn)
                return
        # With labels, `propose_label` already stays near the incumbent. Cheap calls explore too.
        exploits = (self._turn % 2 and not options.labels) or self.cheap.is_trusted
        exploration = criteria.EXPLOITING if exploits else 1.0
        if state.front:  # Beside the small gains of filling a gap, the models' tails would win.
            exploration = min(exploration, _FRONT_EXPLORATION)
        points = maximizer(criterion := self._criterion(state, surrogate, exploration))
        step = "improvement" if exploration == 1 else "oracle"
        if options.acquisition is not None or surrogate.k > 1:
            step = "hypervolume" if options.acquisition is None else "acquisition"
        if options.noisy:
            yield from noise.trials(state, points, step)
            return
        is_ei = step in ("improvement", "oracle") and 0 in surrogate.outputs
        known, least_gap = state.cache.asked(), _LEAST_GAP * exploration**2 * region.radius
        least_gap = np.where(state.mesh.bounds.granular, 0.0, least_gap)
        for x in state.apart_from_pending(state.hopeful(points)):
            if not (np.abs(known - x) > least_gap).any(axis=1).all():
                continue
            if is_ei and state.barrier.feasible and criterion(x[None])[0] < np.log(NEGLIGIBLE_GAIN):
                if step == "improvement":
                    self._exhausted.append(region.zoom)
                # The point is taken all the same, unless exploring or another region comes next.
                if self._has_stalled() or region is not self._region:
                    return
            yield Trial(x, step, on_mesh=False)
