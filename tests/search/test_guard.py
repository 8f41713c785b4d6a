"""A treed GP that has never worked ends the run, and one that fails now and then does not."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import mads_tgp_jax as mt
from mads_tgp_jax.cli import main
from mads_tgp_jax.search import models
from mads_tgp_jax.search.hybrid.bayesian.surrogate import OutputSurrogate
from mads_tgp_jax.search.paper.tgp import TgpSurrogate
from mads_tgp_jax.variables.box import Box

SQUARE = [(-2, 2), (-2, 2)]
both_methods = pytest.mark.parametrize("method", ["hybrid", "tgp"])


def bowl(x):
    return float(np.sum((x - [0.3, -0.7]) ** 2))


def diverge(*_):
    raise ArithmeticError("diverged")


@pytest.fixture
def fits_fail(monkeypatch):
    """Makes the fits fail whose numbers pass a test, and lists them all. The self-test is fit 0."""
    fit, numbers, seen = models.Fit, itertools.count(), []

    def arrange(fails):
        def failing(*arguments):
            seen.append(next(numbers))
            return diverge() if fails(seen[-1]) else fit(*arguments)

        monkeypatch.setattr(models, "Fit", failing)
        return seen

    return arrange


@both_methods
@pytest.mark.parametrize("workers", [1, 2])
def test_a_broken_surrogate_is_found_before_the_first_evaluation(method, workers, fits_fail):
    fits_fail(lambda _: True)
    with pytest.raises(mt.SurrogateError, match="ArithmeticError: diverged") as caught:
        mt.minimize(bowl, bounds=SQUARE, method=method, workers=workers)
    assert caught.value.result.nfev == 0
    assert isinstance(caught.value.__cause__, ArithmeticError)


@both_methods
def test_a_kernel_that_gives_nan_is_refused_at_each_first_ask(method):
    model = mt.TreedGP(kernel=not_a_number, max_leaves=1, draws=2, chains=1)
    optimizer = mt.Optimizer(bounds=SQUARE, method=method, surrogate=model)
    for _ in range(2):
        with pytest.raises(mt.SurrogateError, match="easy test data"):
            optimizer.ask()


def not_a_number(u, v):
    return jnp.sqrt(-1 - jnp.sum((u - v) ** 2))


@both_methods
def test_one_that_never_fits_the_runs_data_loses_no_evaluation(method, fits_fail, tmp_path):
    fits_fail(lambda number: number > 0)
    calls, options = [], {"bounds": SQUARE, "journal": tmp_path / "j", "max_evals": 60}
    with (
        pytest.warns(RuntimeWarning, match="diverged"),
        pytest.raises(mt.SurrogateError, match=r"first 3 sets.*diverged") as caught,
    ):
        mt.minimize(lambda x: calls.append(x) or bowl(x), method=method, **options)
    assert 0 < len(calls) < 30
    np.testing.assert_array_equal(caught.value.result.history.x, calls)
    resumed = mt.minimize(bowl, method="quadratic", **options)
    np.testing.assert_array_equal(resumed.history.x[: len(calls)], calls)
    assert resumed.nfev > len(calls)


@both_methods
@pytest.mark.filterwarnings("ignore:the surrogate failed")
def test_a_fit_that_cannot_predict_has_not_worked(method, monkeypatch):
    def fun(x):
        monkeypatch.setattr(OutputSurrogate, "predict", diverge)
        monkeypatch.setattr(TgpSurrogate, "predict", diverge)
        return bowl(x)

    with pytest.raises(mt.SurrogateError, match="diverged"):
        mt.minimize(fun, bounds=SQUARE, method=method, max_evals=60)


@both_methods
def test_a_resumed_optimizer_finds_out_at_once_and_keeps_its_results(method, fits_fail, tmp_path):
    options = {"bounds": SQUARE, "journal": tmp_path / "j", "n_initial": 8}
    with mt.Optimizer(method="mads", **options) as optimizer:
        *points, last = optimizer.ask(8)
        for x in points:
            optimizer.tell(x, bowl(x))
    fits_fail(lambda _: True)
    with mt.Optimizer(method=method, **options) as optimizer:
        with pytest.raises(mt.SurrogateError, match="easy test data"):
            optimizer.ask()
        optimizer.tell(last, bowl(last))
        assert optimizer.result().nfev == 8
    assert len(mt.History.from_journal(tmp_path / "j")) == 8


@both_methods
def test_one_failure_of_the_self_test_and_one_of_the_first_fit_end_nothing(method, fits_fail):
    fits_fail(lambda number: number in (0, 2))
    with pytest.warns(RuntimeWarning, match="diverged"):
        result = mt.minimize(bowl, bounds=SQUARE, method=method, max_evals=30)
    assert result.nfev == 30
    assert {"improvement", "oracle", "variance"} & set(result.history.step)


@both_methods
def test_one_that_has_worked_is_skipped_with_a_warning(method, fits_fail):
    seen = fits_fail(lambda number: number > 1)
    with pytest.warns(RuntimeWarning, match="diverged"):
        result = mt.minimize(bowl, bounds=SQUARE, method=method, max_evals=60)
    assert result.nfev == 60
    assert len(seen) > 5


@both_methods
def test_a_run_that_is_all_design_fits_nothing(method, fits_fail):
    seen = fits_fail(lambda _: True)
    result = mt.minimize(bowl, bounds=SQUARE, method=method, n_initial=5, max_evals=5)
    assert (result.nfev, seen) == (5, [])


@pytest.mark.slow
@pytest.mark.parametrize("command", ["demo", "run"])
def test_the_command_gives_the_cause_and_its_code(command, fits_fail, folder, capsys):
    fits_fail(lambda _: True)
    (path := folder / "param.txt").write_text(
        "DIMENSION 2\nBB_EXE bb.sh\nBB_OUTPUT_TYPE OBJ\nX0 ( 0 0 )\nMAX_BB_EVAL 50\n"
    )
    assert main([command, "hs67" if command == "demo" else str(path)]) == 3
    assert "error: the surrogate fails even on easy test data" in capsys.readouterr().err


def test_the_easy_data_vary_and_keep_within_any_bounds():
    lower = np.array([5, -np.inf, 1e6, -np.inf, 0, -1e30, 0])
    upper = np.array([6, -50, np.inf, np.inf, 2, 1e30, np.inf])
    labels, remote = np.arange(7) == 4, np.arange(7) == 5
    bounds = Box(lower, upper, np.array([0, 0, 0, 0, 1, 0, 100.0]), remote, remote, labels)
    x, y = models.easy_data(bounds, 64, np.random.default_rng(0))
    np.testing.assert_array_equal(x, bounds.clip(x))
    assert np.ptp(np.column_stack([x, y]), axis=0).min() > 0
    assert set(x[:, 4]) == {0, 1, 2}
