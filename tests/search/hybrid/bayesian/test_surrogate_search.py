"""The Bayesian search by itself: only its treed GPs can bring it near an optimum."""

import numpy as np
import pytest
from searching import SQUARE, bayesian_search_of, run_search, state_with

from mads_tgp_jax.search.hybrid.bayesian.region import Region
from mads_tgp_jax.variables.box import Box


def bowl(x):
    return np.sum((x - [0.3, -0.7]) ** 2)


@pytest.mark.parametrize("seed", range(2))
def test_it_nears_the_floor_of_a_bowl_far_sooner_than_random_points(seed):
    state = state_with(bowl, SQUARE.latin_hypercube(6, np.random.default_rng(seed)), seed)
    run_search(bayesian_search_of(state).propose, state, bowl, 12)
    # 18 random points come this near once in 280 runs.
    assert state.barrier.best.f < 1e-3


def test_in_an_exhausted_region_of_a_stalled_run_it_explores():
    points = [[0.3, -0.7], *SQUARE.latin_hypercube(30, np.random.default_rng(0))]
    steps = {}
    for has_stalled in (False, True):
        state = state_with(bowl, points)
        search = bayesian_search_of(state, has_stalled)
        steps[has_stalled] = [next(search.propose(state)).step for _ in range(2)]
    assert steps == {False: ["oracle", "improvement"], True: ["gap", "gap"]}


def in_a_narrow_round(state):
    """The first two proposals, and whether each lies outside the round's region."""
    search, region = bayesian_search_of(state), Region.around(state.barrier.best.x, state.mesh, 3)
    search.restore(search.save() | {"_region": region})
    trials = [next(search.propose(state)) for _ in range(2)]
    return [
        (trial.step, (np.abs(trial.x - region.centre) > region.radius).any()) for trial in trials
    ]


def test_a_narrow_round_still_tries_the_whole_box():
    """The values fall towards a corner that no point has reached."""
    points = 0.5 * SQUARE.latin_hypercube(12, np.random.default_rng(0))
    assert in_a_narrow_round(state_with(np.sum, points)) == [
        ("oracle", False),
        ("improvement", True),
    ]


def test_an_exhausted_box_leaves_the_turn_to_the_narrow_region():
    points = [[0.3, -0.7], *SQUARE.latin_hypercube(30, np.random.default_rng(0))]
    search = bayesian_search_of(state := state_with(bowl, points))
    region = Region.around(state.barrier.best.x, state.mesh, 1)
    search.restore(search.save() | {"_region": region, "_turn": 1})
    assert next(search.propose(state)).step == "improvement"
    assert search.save()["_exhausted"][0] == 0


def test_it_finds_the_two_of_thirty_variables_that_matter():
    box = Box(np.full(30, -2.0), np.full(30, 2.0))

    def fun(x):
        return bowl(x[[7, 19]])

    state = state_with(fun, box.latin_hypercube(6, np.random.default_rng(0)), box=box)
    run_search(bayesian_search_of(state).propose, state, fun, 30)
    assert state.barrier.best.f < 3e-3


def test_labels_are_changed_one_at_a_time_and_the_most_promising_first():
    effects = np.array([[0, 3, -4, 2, 1], [0, 5, 6, 7, 8]])

    def fun(x):
        return effects[[0, 1], x.astype(int)].sum()

    # Label 2 of the first variable is the best, but has been seen only beside poor ones.
    box = Box(np.zeros(2), np.full(2, 4.0), 1.0, labels=True)
    points = [[0, 0], *([i, j] for i in range(5) for j in range(1, 5))]
    state = state_with(fun, points, box=box)
    assert state.barrier.best.x.tolist() == [0, 0]
    (found,) = run_search(bayesian_search_of(state).propose_label, state, fun, 1)
    assert found.x.tolist() == [2, 0]
