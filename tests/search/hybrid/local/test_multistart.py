"""Local searches from other starts than the incumbent. Each test allows only one kind."""

import numpy as np
import pytest
from scipy.stats import qmc
from searching import evaluate, local_searches_of, run_search, state_with, two_wells

from mads_tgp_jax.search.hybrid.local import multistart
from mads_tgp_jax.search.hybrid.local.trust_region import FIRST_RADIUS
from mads_tgp_jax.variables.box import Box

POINTS = 4 * qmc.LatinHypercube(2, rng=0).random(30) - 2


@pytest.fixture
def only(monkeypatch):
    return lambda kind: monkeypatch.setattr(multistart, "SHARES", {kind: 1})


@pytest.mark.slow
def test_a_regime_whose_values_are_all_poor(only):
    def fun(x):
        return 60 * np.sum((x - [1.3, 0.2]) ** 2) if x[0] > 0.9 else 1 + np.sum((x + 1) ** 2) / 9

    only("regime")
    state = state_with(fun, POINTS)
    assert state.barrier.best.f > 1
    run_search(local_searches_of(state).propose_multistart, state, fun, 20)
    assert state.barrier.best.f < 1


@pytest.mark.slow
def test_a_plane_has_no_other_regime(only):
    only("regime")
    state = state_with(np.sum, POINTS)
    assert run_search(local_searches_of(state).propose_multistart, state, np.sum, 5) == []


def test_a_search_in_another_basin_wins_and_becomes_the_main_one(only):
    only("basin")
    state = state_with(two_wells, [[-1.2, -1.2], [0.5, 1.9], [-2, 2]])
    searches = local_searches_of(state)
    run_search(searches.propose_main, state, two_wells, 40)
    assert state.barrier.best.f == pytest.approx(0, abs=1e-9)
    assert searches.has_converged
    while state.barrier.best.f > -1e-9 and len(state.cache) < 120:
        run_search(searches.propose_multistart, state, two_wells, 1)
    run_search(searches.propose_main, state, two_wells, 25)  # Seeds take from 7 to 16.
    assert state.barrier.best.f == pytest.approx(-1, abs=1e-9)


def test_a_restart_sees_none_of_the_earlier_points(only):
    """With them it would step down the plane at once. Without, it must probe along each axis."""
    only("restart")
    state = state_with(np.sum, 0.1 * POINTS)
    start = state.barrier.best.x
    (first,) = run_search(local_searches_of(state).propose_multistart, state, np.sum, 1)
    assert np.count_nonzero(first.x - start) == 1


def test_a_dearer_label_is_searched_first_if_its_slack_is_worth_more(only):
    """Label 1 costs more than label 2 at the incumbent's size, but allows a far smaller one."""

    def fun(x):
        label, size = int(x[0]), x[1]
        return size + [0, 0.5, 0.1][label], [3, 1, 3][label] - size

    only("basin")
    box = Box(np.zeros(2), np.array([2.0, 5.0]), np.array([1.0, 0]), labels=np.array([True, False]))
    state = state_with(fun, [[0, 3], [0, 3.1], [0, 3.2], [2, 3], [1, 3]], box=box)
    found = run_search(local_searches_of(state).propose_multistart, state, fun, 6)
    assert [point.x[0] for point in found[:2]] == [1, 1]
    assert state.barrier.best.f < 3


def test_the_kinds_share_the_evaluations(monkeypatch):
    monkeypatch.setattr(multistart, "SHARES", {"basin": 3, "restart": 1})

    def ripples(x):
        return x @ x - np.cos(9 * x).sum()

    state, steps = state_with(ripples, [[0, 0], *POINTS]), []
    searches = local_searches_of(state)
    for _ in range(200):
        trial = next(searches.propose_multistart(state))
        steps.append(trial.step)
        evaluate(state, ripples, trial.x)
    assert 2 < steps.count("basin") / steps.count("restart") < 4


@pytest.mark.parametrize(("violation", "is_wide"), [(1.0, True), (-1.0, False)])
def test_a_basin_that_starts_infeasible_starts_wide(only, monkeypatch, violation, is_wide):
    only("basin")
    monkeypatch.setattr(multistart, "_DECADES", (-1.0, -1.0))
    state = state_with(lambda x: (x[0] + 2, -1.0), [[-1.5, -1.5]])
    far = evaluate(state, lambda _: (1.0, violation), [1.5, 1.5])
    search = multistart.Multistart(None).next_search(state)
    assert search.region.centre.x.tolist() == far.x.tolist()
    assert search.region.radius == pytest.approx(FIRST_RADIUS if is_wide else 0.3 * 0.1)
