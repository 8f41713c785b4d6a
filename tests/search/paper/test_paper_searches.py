"""Sections 3.1 to 3.5, piece by piece."""

import numpy as np
import pytest

from mads_tgp_jax.mads.barrier import Barrier, Success
from mads_tgp_jax.mads.cache import Cache
from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.mads.poll import sort_by_direction
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.problem.domain import Domain
from mads_tgp_jax.problem.evaluation import Evaluation
from mads_tgp_jax.search.paper.oracle import oracle_points
from mads_tgp_jax.search.paper.quadratic import QuadraticSurrogate
from mads_tgp_jax.search.paper.surrogate import select_data
from mads_tgp_jax.search.paper.tgp import TgpSearch, TgpSurrogate, max_data_points
from mads_tgp_jax.variables.box import Box

BOX = Box(np.full(2, -1.0), np.full(2, 1.0))


def state_after(outputs, count):
    rng = np.random.default_rng(0)
    mesh = Mesh.initial(BOX, None).refined().refined()
    state = State(mesh, Barrier(), Cache(BOX), rng, Domain(BOX))
    for x in BOX.latin_hypercube(count, rng):
        f, *c = outputs(x)
        state.cache.add(evaluation := Evaluation(x, np.array([f]), np.array(c)))
        state.barrier.insert(evaluation)
    state.barrier.tighten(Success.NONE)
    return state


def test_the_limit_on_data_points():
    assert [max_data_points(n) for n in (1, 5, 6, 8, 20, 56, 70)] == [30, 30, 32, 37, 60, 100, 100]


def test_each_output_gets_its_own_nearest_points():
    state = state_after(lambda x: (x[0], -1 if x[1] > 0 else np.nan, np.nan), 60)
    state.cache.add(Evaluation(np.zeros(2), np.full(1, np.nan), np.array([np.nan, 1.0])))
    x, outputs = state.cache.table()
    objective, constraint, too_rare = select_data(state, 10)
    for data, given in [(objective, ~np.isnan(outputs[:, 0])), (constraint, x[:, 1] > 0)]:
        nearest = sorted(x[given].tolist(), key=lambda p: np.linalg.norm(p - state.centre))[:10]
        assert data.x.tolist() == nearest
    assert len(too_rare.y) == 0


def test_the_quadratic_model_is_exact_and_rounds_a_flag():
    def outputs(x):
        return 1 + x[0] - 2 * x[0] * x[1] + 3 * x[1] ** 2, 7.0, float(x[0] > 0)

    surrogate = QuadraticSurrogate(2)
    surrogate.refit(state_after(outputs, 9))
    points = BOX.latin_hypercube(50, np.random.default_rng(1))
    predicted = surrogate.predict(points)
    np.testing.assert_allclose(predicted[:, :2], [outputs(x)[:2] for x in points], atol=1e-9)
    assert set(predicted[:, 2]) == {0, 1}


def test_a_quadratic_from_few_points_is_as_flat_as_they_allow():
    surrogate = QuadraticSurrogate(2)
    surrogate.refit(state_after(lambda x: [2 * x[0] - x[1]], 4))
    np.testing.assert_allclose(surrogate.predict(np.array([[3.0, 1.0]])), [[5]], atol=1e-8)


@pytest.mark.parametrize("n", [2, 5])
def test_the_oracle_finds_a_constrained_optimum(n):
    def predict(points):
        return np.column_stack([points.sum(axis=1), (points**2).sum(axis=1) - 1])

    box, start = Box(np.full(n, -2.0), np.full(n, 2.0)), np.full((1, n), 2.0)
    found = oracle_points(predict, box, start, predict(start), np.random.default_rng(0))
    (f, c_feasible), (_, c_infeasible) = predict(found)
    assert f == pytest.approx(-np.sqrt(n), abs=0.01)
    assert c_feasible <= 0 < c_infeasible < 1e-2


def test_the_oracle_without_a_feasible_point_gives_the_least_violation():
    def predict(points):
        return np.column_stack([points[:, 0], 1 + ((points - 0.5) ** 2).sum(axis=1)])

    start = np.zeros((1, 2))
    found = oracle_points(predict, BOX, start, predict(start), np.random.default_rng(0))
    np.testing.assert_allclose(found, [[0.5, 0.5]], atol=1e-3)


def test_the_ordering_puts_dominance_before_the_angle():
    state = state_after(lambda x: (x[0], x[1]), 9)
    state.barrier.infeasible = None
    steps = {"up": [0, 1], "left and up": [-0.1, 2], "down": [0, -0.1], "right": [0.1, 0]}
    points = state.centre + list(steps.values())
    state.last_move = (np.zeros(2), np.array([0.1, 1.0]))

    def names(ordering):
        return [list(steps)[points.tolist().index(x)] for x in ordering(state, points).tolist()]

    assert names(sort_by_direction) == ["up", "left and up", "right", "down"]
    surrogate = QuadraticSurrogate(2)
    surrogate.refit(state)
    surrogate.predict = lambda x: np.column_stack([x[:, 0], x[:, 1] - state.centre[1]])
    assert names(surrogate.sort) == ["left and up", "down", "up", "right"]


@pytest.mark.slow
@pytest.mark.parametrize("limit", [2, 10])
def test_the_search_takes_from_its_three_lists_in_turn(limit):
    state = state_after(lambda x: (np.sin(9 * x[0]) + np.cos(7 * x[1]), x[0] + x[1]), 15)
    surrogate = TgpSurrogate(2, None)
    trials = list(TgpSearch(surrogate, limit).propose(state))
    steps = [trial.step for trial in trials]
    assert len(steps) == limit
    assert steps[:4] == ["improvement", "oracle", "variance", "improvement"][:limit]
    assert max(steps.count("oracle"), steps.count("variance")) <= 2
    by_improvement = np.array([trial.x for trial in trials if trial.step == "improvement"])
    assert np.all(surrogate.predict(by_improvement)[:, 1] <= 0)
