"""What outputs mean, and what is feasible."""

import numpy as np

from mads_tgp_jax.problem.feasibility import Feasibility, Standardizer
from mads_tgp_jax.problem.outputs import feasible, satisfied, violated, violation

NAN = np.nan


def test_violation_is_the_sum_of_squared_positive_parts():
    assert violation(np.array([3.0, -5.0, 4.0, NAN])) == 25
    assert violation(np.array([0.0, -1.0])) == 0
    assert violation(np.array([1e-200])) > 0


def test_a_missing_value_neither_holds_nor_is_broken():
    c = np.array([-1.0, 0.0, 1e-300, NAN])
    assert satisfied(c).tolist() == [True, True, False, False]
    assert violated(c).tolist() == [False, False, True, False]
    assert feasible(np.array([c[[0, 1]], c[[0, 2]], c[[0, 3]]])).tolist() == [True, False, False]
    assert feasible(np.empty(0))


def test_results_rank_by_unrelaxable_violation_then_violation_then_objective():
    best_first = [(1, [0, 0]), (2, [-5, -5]), (0, [0.1, 0]), (-1, [9, 0]), (-2, [0, 0.1])]
    ranks = [Feasibility(unrelaxable=(1,)).rank(f, np.array(c, float)) for f, c in best_first]
    assert ranks == sorted(set(ranks))


def test_the_models_get_a_stand_in_of_the_constraints_own_size():
    standard = Standardizer(Feasibility())
    rows = [[-np.inf, 5], [3e-9, -1e20], [-2e-9, 7], [NAN, 8], [-1e25, -np.inf]]
    expected = [[-1, 5], [3e-9, -1], [-2e-9, 7], [NAN, 8], [-3e-9, -1]]
    np.testing.assert_array_equal([standard(np.array(row)) for row in rows], expected)
