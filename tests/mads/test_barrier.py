"""The barrier against the definitions, applied to the whole list of points."""

import numpy as np
import pytest

from mads_tgp_jax.mads.barrier import Barrier, Success
from mads_tgp_jax.problem.evaluation import Evaluation

NAN = np.nan


def point(f, *c):
    return Evaluation(
        np.array([f], dtype=float), np.array([f], dtype=float), np.array(c, dtype=float)
    )


def started(*points, unrelaxable=()):
    barrier = Barrier(unrelaxable)
    for evaluation in points:
        barrier.insert(evaluation)
    barrier.tighten(Success.NONE)
    return barrier


@pytest.mark.parametrize("seed", range(30))
def test_incumbents_match_the_definition(seed):
    rng = np.random.default_rng(seed)
    barrier, admissible = Barrier((0,)), []
    for _ in range(40):
        h_max, before, success = barrier.h_max, barrier.infeasible, Success.NONE
        for _ in range(rng.integers(1, 5)):
            c = np.array([rng.choice([0, 0, 1]), *rng.normal(1, 1, 2)])
            outputs = np.where(rng.random(4) < 0.05, NAN, [rng.normal() - c[1:].sum(), *c])
            success = max(success, barrier.insert(point(*outputs))[0])
            if not np.isnan(outputs).any() and c[0] <= 0:
                admissible.append((outputs[0], sum(max(value, 0) ** 2 for value in c)))
        barrier.tighten(success)

        assert barrier.h_max <= h_max
        assert barrier.first_phase == (not admissible)
        if success is Success.IMPROVING:
            assert barrier.h_max < before.h
        best = min((f for f, h in admissible if h == 0), default=np.inf)
        assert (barrier.feasible.f if barrier.feasible else np.inf) == best
        under = [f for f, h in admissible if 0 < h <= barrier.h_max * (1 + 1e-12) and f < best]
        assert (barrier.infeasible.f if barrier.infeasible else None) == min(under, default=None)


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (point(9, -1), Success.DOMINATING),
        (point(10, -1), Success.NONE),
        (point(4, 2), Success.DOMINATING),
        (point(5, 1), Success.DOMINATING),
        (point(7, 1), Success.IMPROVING),
        (point(11, 1), Success.NONE),
        (point(0, 3), Success.NONE),
        (point(0, NAN), Success.NONE),
        (point(NAN, -1), Success.NONE),
    ],
)
def test_kinds_of_success(new, expected):
    assert started(point(10, -1), point(5, 2)).insert(new)[0] is expected


def test_the_infeasible_incumbent_leads_only_when_clearly_better():
    assert np.ravel(started(point(10, -1), point(5, 2)).centres()).tolist() == [5, 10]
    assert np.ravel(started(point(10, -1), point(9.5, 2)).centres()).tolist() == [10, 9.5]


def test_the_first_phase_follows_partial_outputs():
    barrier = started(point(NAN, 1, 1, NAN), unrelaxable=(0, 1))
    for closer in [point(NAN, 1, 0, NAN), point(3, 1, 0, 5), point(NAN, 0, 0, NAN)]:
        assert barrier.insert(closer)[0] is Success.DOMINATING
        assert barrier.closest is closer
        assert barrier.first_phase
    assert barrier.insert(point(-100, 0, 1, -1))[0] is Success.NONE
    assert barrier.insert(point(7, 0, 0, 9))[0] is Success.DOMINATING
    assert not barrier.first_phase
