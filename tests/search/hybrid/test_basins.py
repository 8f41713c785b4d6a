"""Descents from other basins, by themselves."""

import numpy as np
from searching import run_search, state_with, two_wells

from mads_tgp_jax.search.hybrid.basins import BasinSearch
from mads_tgp_jax.search.hybrid.settings import BasinSettings, DescentSettings


def search():
    return BasinSearch(BasinSettings(), DescentSettings())


def test_it_mostly_descends_from_a_poor_lone_point_and_not_from_a_converged_cluster():
    cluster = -1 + 1e-3 * np.random.default_rng(0).standard_normal((8, 2))
    states = [state_with(two_wells, [*cluster, [1.8, 0.6]], seed) for seed in range(12)]
    firsts = [run_search(search(), state, two_wells, 20)[0] for state in states]
    # The choice is random. A uniform one would take the lone point once in eight.
    assert np.mean([np.linalg.norm(first.x - [1.8, 0.6]) < 1 for first in firsts]) >= 0.5
    assert np.mean([state.barrier.best.f < 0 for state in states]) >= 0.5


def test_it_needs_a_second_point_and_starts_from_each_only_once():
    assert run_search(search(), state_with(two_wells, [[-1, -1]]), two_wells, 3) == []

    def fun(x):
        return two_wells(x) if x.tolist() in ([-1, -1], [0, 0]) else np.nan

    basins, state = search(), state_with(fun, [[-1, -1], [0, 0]])
    assert run_search(basins, state, fun, 100)
    assert run_search(basins, state, fun, 5) == []


def test_a_descent_ends_in_a_basin_that_is_known_and_another_starts():
    def bowl(x):
        return np.sum((x + 1) ** 2)

    state = state_with(bowl, [[-1, -1], [1.5, 1.0]])
    values = np.array([evaluation.f for evaluation in run_search(search(), state, bowl, 40)])
    arrival = np.flatnonzero(values < 1e-3)[0]
    assert values[arrival:].max() > 0.5
