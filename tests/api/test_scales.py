"""Variables far smaller than their range, huge bounds, and problems without a minimum."""

import numpy as np
import pytest

import mads_tgp_jax as mt

every_method = pytest.mark.parametrize("method", ["mads", "quadratic", "tgp", "hybrid"])


def rate(x):
    return np.log(x[0] / 0.02) ** 2 + (x[1] - 1) ** 2


@pytest.mark.slow
@pytest.mark.parametrize(("x0", "seed"), [([10, 0], 0), ([10, 0], 1), ([10, 0], 2), (None, 0)])
def test_the_default_finds_a_rate_seven_decades_below_its_bound(x0, seed):
    result = mt.minimize(rate, x0, [(1e-6, 2e5), (-3, 3)], max_evals=200, seed=seed, target=1e-8)
    assert result.fun <= 1e-8


@pytest.mark.slow
def test_the_log_scale_descent_goes_on_across_processes(tmp_path):
    options = {"max_evals": 200, "journal": tmp_path / "journal", "target": 1e-8}
    for _ in range(200):
        with mt.Optimizer([10, 0], [(1e-6, 2e5), (-3, 3)], **options) as optimizer:
            for x in optimizer.pending:
                optimizer.tell(x, rate(x))
            if optimizer.ask() is None:
                break
    assert optimizer.result().fun <= 1e-8


@every_method
@pytest.mark.parametrize("sign", [1, -1])
def test_no_point_crosses_a_huge_bound(method, sign):
    bounds = [sorted([sign * 1e16, sign * 5e20])]
    options = {"method": method, "max_evals": 30}
    result = mt.minimize(lambda x: -np.log10(sign * x[0]), [sign * 1e17], bounds, **options)
    assert np.abs(result.history.x).max() == abs(result.x[0]) == 5e20
    assert result.success


@every_method
@pytest.mark.parametrize("x0", [None, [2e21]])
def test_a_range_beyond_1e20_is_real(method, x0):
    def fun(x):
        return (np.log10(x[0]) - 23) ** 2

    result = mt.minimize(fun, x0, [(1e21, 1e24)], method=method, max_evals=150, target=1e-6)
    assert result.x == pytest.approx([1e23], rel=1e-2)


@pytest.mark.parametrize("far", [1e15, 1e19, 1e20, 5e20, 1e30, np.finfo(float).max])
def test_a_bound_that_dwarfs_x0_does_not_set_the_scale(far):
    first, again = (
        mt.minimize(rate, [1, 0], [(1e-3, most), (-most, most)], method="mads", max_evals=40)
        for most in (np.inf, far)
    )
    np.testing.assert_array_equal(first.history.x, again.history.x)


def test_a_remote_bound_still_holds():
    result = mt.minimize(lambda x: -np.log(x[0]), [2], [(1, 3e21)], method="mads")
    assert result.history.x.max() == result.x[0] == 3e21
    assert result.success


@pytest.mark.parametrize(
    ("x0", "bounds", "message"),
    [
        (None, (0, 1e20), "x0 is needed"),
        (None, (-1e30, 1e30), "x0 is needed"),
        ([1e25], (0, 1e20), "is outside"),
        (None, (1e200, 1e201), "rescale"),
        (None, (np.inf, np.inf), "holds no number"),
    ],
)
def test_huge_bounds_that_are_refused(x0, bounds, message):
    with pytest.raises(ValueError, match=message):
        mt.minimize(pytest.fail, x0, [bounds])


@pytest.mark.parametrize("method", ["mads", "quadratic", "hybrid"])
def test_a_slope_without_end_looks_unbounded_and_the_run_stops(method):
    result = mt.minimize(lambda x: x[0] + x[1] ** 2, [0, 1], method=method)
    assert (result.status, result.success) == (9, False)
    assert "looks unbounded" in result.message
    assert result.nfev < 1000


@pytest.mark.parametrize(
    ("fun", "bounds", "budget"),
    [
        (lambda x: -np.exp(min(x[0], 700)), None, 1000),
        (lambda x: -np.log(x[0]), [(1, None)], 1000),
        (lambda x: -np.sqrt(x[0]), [(0, 1e20)], 1000),
        (lambda x: x[0], None, 60),
    ],
)
def test_other_ways_to_run_off(fun, bounds, budget):
    assert mt.minimize(fun, [2], bounds, method="mads", max_evals=budget).status == 9


def test_a_distant_optimum_is_not_called_unbounded():
    result = mt.minimize(lambda x: (x[0] / 3e12 - 1) ** 2, [1], method="mads")
    assert result.success
    assert result.x == pytest.approx([3e12])
