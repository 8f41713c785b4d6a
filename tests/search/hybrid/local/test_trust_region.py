"""The trust-region method by itself."""

import numpy as np
import pytest
from searching import evaluate, state_with

from mads_tgp_jax.search.hybrid.local import boundaries
from mads_tgp_jax.search.hybrid.local.problem import LocalProblem
from mads_tgp_jax.search.hybrid.local.trust_region import TrustRegion

CROSS = 0.1 * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1], [0.6, 0.6]])


def descend(fun, start, proposals, radius=1.0):
    state = state_with(fun, [start])
    region = TrustRegion(state.cache.evaluations[0], radius)
    for _ in range(proposals):
        if (trial := region.propose(LocalProblem(state))) is not None:
            evaluate(state, fun, trial.x)
        region.absorb(LocalProblem(state))
    return region.centre, state.cache.evaluations


def test_it_solves_an_ill_conditioned_quadratic_exactly():
    def fun(x):
        return (x[0] - 0.3) ** 2 + 1000 * (x[1] + 0.7 - x[0]) ** 2

    centre, _ = descend(fun, [-1.5, 1], 30)
    assert centre.x == pytest.approx([0.3, -0.4], abs=1e-7)


def test_it_reaches_a_curved_constraint_from_outside():
    centre, _ = descend(lambda x: (x.sum(), x @ x - 1), [1.8, 1.5], 30)
    assert centre.feasible
    assert centre.f == pytest.approx(-np.sqrt(2), abs=1e-6)


@pytest.mark.parametrize("tolerance", [0, 1e-3])
def test_it_follows_a_limit_that_is_flat_wherever_it_holds(tolerance):
    def fun(x):
        return x.sum(), max(x @ x - 1, 0) - tolerance

    starts = np.random.default_rng(0).uniform(-0.7, 0.7, (5, 2))
    gaps = [descend(fun, start, 45)[0].f + np.sqrt(2 + 2 * tolerance) for start in starts]
    assert np.median(np.abs(gaps)) < 1e-5


@pytest.mark.parametrize("printed", [lambda f: np.log(f + 1e-4), np.sqrt, np.exp])
def test_a_monotone_change_of_the_objective_hardly_slows_it(printed):
    def f(x):
        return (x[0] - 0.3) ** 2 + 10 * (x[1] + 0.2 - x[0] ** 2 / 2) ** 2

    starts = np.random.default_rng(0).uniform(-1, 1, (5, 2))
    assert np.median([f(descend(lambda x: printed(f(x)), x0, 35)[0].x) for x0 in starts]) < 1e-11


def test_it_lands_exactly_on_a_bound():
    centre, _ = descend(lambda x: x[0] + (x[1] - 0.5) ** 2, [1, 1], 20)
    assert centre.x[0] == -2
    assert centre.x[1] == pytest.approx(0.5, abs=1e-6)
    for start in np.random.default_rng(0).uniform(-1.5, 1.5, (15, 2)):
        assert descend(lambda x: x[0] + (x[1] - 0.5) ** 2, start, 20)[0].x[0] == -2


def test_it_probes_each_direction_before_its_first_step():
    state = state_with(np.sum, [[0, 0]])
    region, steps = TrustRegion(state.barrier.best, 1.0), []
    for _ in range(3):
        trial = region.propose(LocalProblem(state))
        steps.append(trial.step)
        evaluate(state, np.sum, trial.x)
        region.absorb(LocalProblem(state))
    assert steps == ["probe", "probe", "trust region"]


@pytest.mark.parametrize(
    ("share_of_gain", "factor", "moves"),
    [(1.0, 2, True), (0.3, 1, True), (-1.0, 1 - 0.6 / 2**0.5, False), (np.nan, 0.85, False)],
)
def test_the_radius_follows_the_ratio_of_actual_to_predicted_gain(share_of_gain, factor, moves):
    state = state_with(np.sum, CROSS)
    region = TrustRegion(state.cache.evaluations[0], 0.2)
    trial = region.propose(LocalProblem(state))
    assert trial.x == pytest.approx([-0.1 / 2**0.5] * 2, abs=1e-5)
    result = evaluate(state, lambda x: share_of_gain * x.sum(), trial.x)
    region.absorb(LocalProblem(state))
    assert region.radius == pytest.approx(0.2 * factor, rel=1e-4)
    assert (region.centre is result) == moves


def test_it_takes_no_second_step_while_one_is_pending():
    state = state_with(np.sum, CROSS)
    region = TrustRegion(state.cache.evaluations[0], 0.2)
    first = region.propose(LocalProblem(state))
    state.cache.reserve(first.x)
    region.absorb(LocalProblem(state))
    assert (first.step, region.propose(LocalProblem(state)).step) == ("trust region", "probe")


def test_separating_planes_let_it_slide_along_the_edge_of_failure(monkeypatch):
    def fun(x):
        return np.nan if x.sum() < 1 else np.sum((x - [0.3, -0.7]) ** 2)

    sliding, _ = descend(fun, [-0.5, 1.9], 60)
    monkeypatch.setattr(boundaries, "separating_plane", lambda *_: None)
    stuck, _ = descend(fun, [-0.5, 1.9], 60)
    assert sliding.f < 1.0 < 1.1 < stuck.f  # The optimum is 0.98.


def test_probes_that_cover_nothing_are_not_repeated():
    """Points of other searches keep turning the direction a little, so no probe is a duplicate."""

    def in_a_slab(x):
        return np.nan if abs(x[1]) > 1e-3 else x[0]

    state = state_with(in_a_slab, [[0, 0], [0.2, 0], [0.4, 0]])
    region, probes = TrustRegion(state.barrier.best, 1.0), 0
    while probes < 20 and (trial := region.propose(LocalProblem(state))) and trial.step == "probe":
        probes += 1
        evaluate(state, in_a_slab, trial.x)
        evaluate(state, in_a_slab, [0.1, 1e-5 * probes])
        region.absorb(LocalProblem(state))
    assert probes == 2
