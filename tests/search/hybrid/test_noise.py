"""Noisy runs, and runs that look noisy."""

import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from searching import state_with

import mads_tgp_jax as mt
from mads_tgp_jax.cli import main
from mads_tgp_jax.engine.noise import looks_noisy
from mads_tgp_jax.search.hybrid.bayesian.criteria import knowledge_gradient
from mads_tgp_jax.variables.variables import shown

SQUARE = [(-2, 2), (-2, 2)]


def bowl(x):
    return float(np.sum((x - [0.3, -0.7]) ** 2))


def noisy(function, deviation=0.2):
    rng = np.random.default_rng(0)
    return lambda x: function(x) + rng.normal(0, deviation)


def test_the_answer_is_an_estimate_and_no_lucky_value(tmp_path):
    options = {"bounds": SQUARE, "noisy": True, "max_evals": 80, "journal": tmp_path / "j.jsonl"}
    result = mt.minimize(noisy(bowl), target=-0.13, **options)
    assert result.history.f.min() < -0.13  # and yet the target is not reached
    assert result.nfev == 80
    assert bowl(result.x) < 0.03
    assert abs(result.fun - bowl(result.x)) < 3 * result.fun_std < 0.4
    assert result.history.replicate.sum() == result.history.step.count("replicate") > 0
    again = mt.minimize(pytest.fail, **options)
    np.testing.assert_array_equal(again.history.f, result.history.f)
    assert again.fun == pytest.approx(result.fun, abs=0.15)
    assert main(["report", str(options["journal"])]) == 0
    assert f"{result.fun:.6g} ±" in (tmp_path / "j.html").read_text(encoding="utf-8")
    assert (
        "replicate"
        in mt.plot.progress(result, ax=Figure().subplots()).get_legend_handles_labels()[1]
    )


def test_a_noisy_constraint_is_met_in_truth():
    f, c = noisy(bowl, 0.05), noisy(lambda x: 1 - x[0], 0.1)
    result = mt.minimize(
        lambda x: (f(x), [c(x), max(x[1] - 1, 0)]), bounds=SQUARE, noisy=True, max_evals=90
    )
    assert result.success
    assert result.feasible_probability >= 0.95
    assert 1 <= result.x[0] < 1.15
    assert result.history.x[result.history.feasible, 0].min() < 1


@pytest.mark.parametrize("seed", range(2))
def test_an_exact_equality_beside_a_noisy_objective(seed):
    f = noisy(np.sum, 0.02)
    options = {"noisy": True, "equalities": [0], "max_evals": 80, "seed": seed}
    result = mt.minimize(lambda x: (f(x), [x @ x - 1]), bounds=SQUARE, **options)
    assert (result.success, result.feasible_probability) == (True, 1.0)
    assert abs(result.x @ result.x - 1) <= 1e-6
    assert result.x.sum() < -(2**0.5) + 0.02
    assert abs(result.fun - result.x.sum()) < 3 * result.fun_std


def test_a_noisy_front_is_of_estimates(tmp_path):
    def truth(x):
        return np.array([x @ x, (x[0] - 1) ** 2 + x[1] ** 2])

    rng, journal = np.random.default_rng(0), tmp_path / "j.jsonl"
    options = {"n_objectives": 2, "noisy": True, "max_evals": 80, "journal": journal}
    result = mt.minimize(lambda x: truth(x) + rng.normal(0, 0.1, 2), bounds=SQUARE, **options)
    errors = result.front.f - [truth(x) for x in result.front.x]
    assert len(errors) >= 8
    assert np.sqrt(np.mean(errors**2)) < 0.05  # half of the noise
    assert np.median(np.abs(result.front.x[:, 1])) < 0.15
    assert (np.abs(result.fun - truth(result.x)) < 3 * result.fun_std).all()
    assert main(["report", str(journal)]) == 0
    page = (tmp_path / "j.html").read_text(encoding="utf-8")
    assert all(shown(f, 5) in page for f in result.front.f[:, 0])


def test_replicates_of_integers_across_processes(tmp_path):
    fun, points = noisy(bowl, 0.5), []
    options = {"granularity": 1, "noisy": True, "max_evals": 45, "journal": tmp_path / "j"}
    for _ in range(20):
        with mt.Optimizer(bounds=SQUARE, **options) as optimizer:
            assert len(optimizer.pending) == len(points)
            for x in points:
                optimizer.tell(x, fun(x))
            points, result = optimizer.ask(4), optimizer.result()
    assert (result.nfev, result.x.tolist()) == (45, [0, -1])


def test_the_knowledge_gradient_of_two_points():
    """It is s·(zΦ(z) + φ(z)), with s the deviation of the change, and z = -gap / s."""
    gains = knowledge_gradient(np.array([0, 0.3]), np.ones(2), np.diag([0, 1.0]), np.ones(2, bool))
    s = 0.5**0.5
    exact = s * stats.norm.pdf(0.3 / s) - 0.3 * stats.norm.cdf(-0.3 / s)
    assert gains == pytest.approx([0, exact], abs=0.01)


@pytest.mark.parametrize("method", ["mads", "hybrid"])
@pytest.mark.parametrize(
    ("fun", "count"),
    [
        (bowl, 1),
        (lambda x: bowl(x) + 2 * (x.sum() < 0.2), 0),
        (lambda x: np.abs(x - 0.3).sum() + np.sin(20 * x).sum(), 0),
    ],
)
def test_a_run_that_looks_noisy_says_so_once(fun, count, method):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # "hybrid" takes 140 to over 200 evaluations to put enough points close together.
        fun, budget = (noisy(fun), 300) if count else (fun, 120)
        mt.minimize(fun, bounds=SQUARE, method=method, max_evals=budget)
    assert sum("noisy=True" in str(warning.message) for warning in caught) == count


def test_another_basin_that_has_been_searched_is_no_sign_of_noise():
    """Its points agree more closely than those around the best one."""

    def ripples(x):
        return 1 + x @ x / 100 - np.prod(np.cos(100 * x))

    rng = np.random.default_rng(0)
    around_the_best = rng.uniform(-1e-3, 1e-3, (10, 2))
    in_another_basin = np.pi / 100 + rng.uniform(-1e-6, 1e-6, (12, 2))
    points = [[0, 0], *around_the_best, *in_another_basin, *rng.uniform(-2, 2, (20, 2))]
    assert not looks_noisy(state_with(ripples, points))


def test_each_call_on_a_worker_has_its_own_noise():
    history = mt.minimize(
        noisy(lambda x: 0), None, SQUARE, noisy=True, workers=2, max_evals=3
    ).history
    assert len(set(history.f)) == 3


def test_a_flag_that_comes_and_goes_is_not_certain():
    coin = noisy(lambda x: 0)
    options = {"granularity": 1, "noisy": True, "max_evals": 50}
    result = mt.minimize(lambda x: (bowl(x) + coin(x), [coin(x) > 0]), None, SQUARE, **options)
    assert result.feasible_probability < 0.95
    assert not result.success


def test_other_methods_refuse_noise():
    with pytest.raises(ValueError, match="with noisy, use 'hybrid'"):
        mt.minimize(pytest.fail, bounds=SQUARE, method="mads", noisy=True)
