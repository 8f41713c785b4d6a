"""A fit's intervals, against closed forms and SciPy. benchmarks/intervals.py has their coverage."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import curve_fit

import mads_tgp_jax as mt
from mads_tgp_jax.api.result import run_of_result
from mads_tgp_jax.report.uncertainty import uncertainty_of

T = np.linspace(0.1, 5, 25)
NOISE = 0.03 * np.random.default_rng(0).normal(size=len(T))
LINE = stats.linregress(T, 2 * T + 1 + NOISE)
T_90 = stats.t.ppf(0.95, len(T) - 2)


def around(centre, count=30, farthest=0.3):
    """Points that close in on the centre, as a search's do."""
    steps = np.random.default_rng(1).normal(size=(count, len(centre)))
    return centre + np.vstack([steps * np.geomspace(farthest, 1e-7, count)[:, None], 0 * steps[:1]])


def uncertainty(residuals_at, points, bounds, has_sigma=False, **options):
    residuals = np.array([residuals_at(x) for x in points])
    known = (points, (residuals**2).sum(axis=1))
    optimizer = mt.Optimizer(bounds=bounds, known=known, method="mads", **options)
    run = run_of_result(optimizer.result())
    rows = [(points == x).all(axis=1).argmax() for x in run.history.x]
    return uncertainty_of(run, residuals[rows], has_sigma)


def line(x):
    return x[0] * T + x[1] - (2 * T + 1 + NOISE)


def decay(t, size, rate):
    return size * np.exp(-rate * t)


@pytest.mark.parametrize("bounds", [[(0, 5), (-1, 3)], [(0, None), (None, None)]])
def test_a_line_gets_the_textbooks_intervals(bounds):
    centre, errors = np.array([[LINE.slope, LINE.intercept], [LINE.stderr, LINE.intercept_stderr]])
    found = uncertainty(line, around(centre), bounds, x0=centre)
    assert found.intervals == pytest.approx(centre[:, None] + np.outer(errors, [-T_90, T_90]))
    assert found.deviations == pytest.approx(errors, rel=1e-4)
    assert found.correlations[0, 1] == pytest.approx(-T.mean() / np.sqrt((T**2).mean()), rel=1e-4)
    assert (found.unfixed, found.remarks) == ([], [])


@pytest.mark.parametrize(
    "simulator",
    [
        lambda x: decay(T, *x),
        lambda x: decay(T, *x).round(4),
        lambda x: decay(T, *x) + 1e9 * (x[0] > 2.05),
    ],
    ids=["exact", "few digits", "a cliff"],
)
def test_a_log_scale_against_scipy(simulator):
    data = decay(T, 2, 0.8) + NOISE
    centre, covariance = curve_fit(decay, T, data, [2, 0.8])
    bounds = [(0, 5), mt.Real(0.01, 10, log=True)]
    found = uncertainty(lambda x: simulator(x) - data, around(centre, 60, 0.2), bounds)
    assert found.deviations == pytest.approx(np.sqrt(np.diag(covariance)), rel=0.02)
    assert found.intervals[1].prod() == pytest.approx(centre[1] ** 2, rel=1e-3)


def test_a_noisy_simulator():
    rng, centre = np.random.default_rng(2), np.array([LINE.slope, LINE.intercept])
    points, bounds = around(centre, 80), [(0, 5), (-1, 3)]
    found = uncertainty(lambda x: line(x) + 0.02 * rng.normal(size=len(T)), points, bounds)
    assert found.deviations == pytest.approx([LINE.stderr, LINE.intercept_stderr], rel=0.15)


@pytest.mark.parametrize("sigma", [0.05, 0.003])
def test_a_given_sigma_counts_unless_the_residuals_deny_it(sigma):
    points = around(np.array([LINE.slope, LINE.intercept]))
    found = uncertainty(lambda x: line(x) / sigma, points, [(0, 5), (-1, 3)], has_sigma=True)
    by_sigma = sigma / np.linalg.norm(T - T.mean())
    assert found.deviations[0] == pytest.approx(max(by_sigma, LINE.stderr), rel=1e-4)
    assert ("times as large as sigma" in "".join(found.remarks)) == (sigma < 0.01)


def test_a_bound_that_binds_narrows_the_other_interval_too():
    least = LINE.intercept + 3 * LINE.intercept_stderr
    points = around(np.array([-line([0, least]) @ T / (T @ T), least]))
    points[:, 1] = least + np.abs(points[:, 1] - least)
    found = uncertainty(line, points, [(0, 5), (least, 3)])
    # By enumeration: the grid's points whose sum of squares is within the allowance.
    grid = np.mgrid[1.95:2.05:600j, least : least + 0.03 : 300j].reshape(2, -1)
    sums = (line(grid[:, :, None]) ** 2).sum(axis=1)
    inside = grid[:, sums <= sums.min() * (1 + T_90**2 / (len(T) - 2))]
    assert found.intervals == pytest.approx(np.c_[inside.min(1), inside.max(1)], abs=3e-4)
    assert found.remarks == ["A bound, and not the data, ends the interval of x[1]."]


def test_only_a_product_is_fixed():
    def residuals(x):
        return line([x[0] * x[1], x[2]])

    points = around(np.array([1, LINE.slope, LINE.intercept]), 40)
    found = uncertainty(residuals, points, [(0.1, 5), (0.1, 5), (-1, 3)])
    assert found.intervals[:2].tolist() == [[0.1, 5]] * 2
    assert found.correlations[0, 1] < -0.999
    assert found.deviations[2] == pytest.approx(LINE.intercept_stderr, rel=1e-3)
    assert found.remarks[0].startswith("The data do not fix x[0] and x[1]")


@pytest.mark.parametrize(("count", "words"), [(30, "cannot tell"), (3, "too few evaluations")])
def test_points_along_one_line_fix_nothing(count, words):
    points = [LINE.slope, LINE.intercept] + around(np.zeros(1), count) * [1, 2]
    found = uncertainty(line, points, [(0, 5), (-1, 3)])
    assert (found.unfixed, words in found.remarks[0]) == (["x[0]", "x[1]"], True)


def test_a_fit_that_was_cut_short_holds_the_minimum_and_its_answer():
    found = uncertainty(line, around(np.array([3.0, 1.0]), farthest=0.1), [(0, 5), (-1, 3)])
    assert found.intervals[0, 0] == pytest.approx(LINE.slope - T_90 * LINE.stderr)
    assert found.intervals[0, 1] > 2.5
    assert "has not converged" in found.remarks[0]


def test_an_integer_that_is_certain_is_held_and_so_is_a_label():
    intercept = 1 + NOISE.mean()
    points = np.c_[np.full(31, 2), around(np.array([intercept])), np.zeros(31)]
    points[:6, 0], points[6:8, 2] = [1, 3, 1, 3, 4, 0], 1
    bounds = [mt.Integer(0, 5), (-1, 3), mt.Choice(["a", "b"])]
    found = uncertainty(lambda x: line(x) + x[2], points, bounds)
    half = stats.t.ppf(0.95, len(T) - 1) * stats.sem(NOISE)
    expected = [[2, 2], [intercept - half, intercept + half], [np.nan] * 2]
    assert found.intervals == pytest.approx(np.array(expected), nan_ok=True)
    assert found.unfixed == []
