"""Fresh starts, by themselves."""

import numpy as np
import pytest
from searching import run_search, state_with, two_wells

from mads_tgp_jax.mads.state import Trial
from mads_tgp_jax.search.hybrid.restart import RestartSearch
from mads_tgp_jax.search.hybrid.settings import DescentSettings, RestartSettings
from mads_tgp_jax.search.hybrid.trust_region import TrustRegionSearch


def spied(seen):
    """A restart search whose runs draw random points, and list in `seen` the data that they get."""

    class Spy:
        def __init__(self):
            seen.append([])

        def propose(self, state):
            seen[-1][:] = state.cache.evaluations
            yield Trial(state.rng.uniform(-2, 2, 2), "random")

    return RestartSearch(Spy, RestartSettings())


def test_a_run_starts_from_a_latin_hypercube_and_sees_only_its_own_points():
    seen, state = [], state_with(lambda x: -5.0, [[0, 0], [1, 1]])
    found = run_search(spied(seen), state, two_wells, 10)
    assert seen == [found[:9]]
    cells = np.floor((np.array([evaluation.x for evaluation in found[:6]]) + 2) / 4 * 6)
    assert np.sort(cells, axis=0).T.tolist() == [list(range(6))] * 2


@pytest.mark.parametrize(
    ("outputs", "length"),
    [
        (lambda count: (1.0, -1.0), 25),  # no gain: two windows of 4(n + 1), and one more
        (lambda count: (1.0, 1.0), 61),  # never feasible: five windows
        (lambda count: (-count, -1.0), 1),  # the best point so far: the other searches take over
        (lambda count: (0.9**count, -1.0), 130),  # closing its gap all the time
    ],
)
def test_how_long_a_run_lasts(outputs, length):
    seen, state = [], state_with(lambda x: (0.0, -1.0), [[0, 0]])
    search, runs = spied(seen), []
    for _ in range(130):
        run_search(search, state, lambda x: outputs(len(state.cache)), 1)
        runs.append(len(seen))
    assert runs.count(1) == length


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_restarts_find_a_well_that_a_descent_from_the_incumbent_does_not(seed):
    def descent():
        return TrustRegionSearch(DescentSettings())

    state = state_with(two_wells, [[-1.2, -1.2]], seed)
    run_search(descent(), state, two_wells, 20)
    assert state.barrier.best.f == pytest.approx(0, abs=1e-9)
    run_search(RestartSearch(descent, RestartSettings()), state, two_wells, 200)
    assert state.barrier.best.f < -1e-3
