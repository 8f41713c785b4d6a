"""Several objectives."""

import numpy as np
import pytest
from splitting import SQUARE, stepwise

import mads_tgp_jax as mt


def two_bowls(x):
    """The front is the segment from (0.25, 0) to (1, 0), where √f0 + √f1 = 1."""
    if x[1] > 1.5:
        raise ArithmeticError
    return [x @ x, (x[0] - 1) ** 2 + x[1] ** 2], [0.25 - x[0]]


def run(fun=two_bowls, **options):
    defaults = {"bounds": SQUARE, "n_objectives": 2, "method": "mads", "max_evals": 60}
    return mt.minimize(fun, **defaults | options)


def undominated(f):
    return [a for a in f.tolist() if not ((f <= a).all(axis=1) & (f < a).any(axis=1)).any()]


def area(f):
    """That a sorted front dominates, below (1, 1)."""
    f = f[(f < 1).all(axis=1)]
    return np.diff(f[:, 0], append=1) @ (1 - f[:, 1])


@pytest.mark.parametrize(
    ("method", "share"), [("mads", 0.9), ("quadratic", 0.95), ("tgp", 0.9), ("hybrid", 0.98)]
)
def test_a_known_front(method, share):
    result, t = run(method=method, max_evals=120), np.linspace(0.25, 1, 10_000)
    history, front = result.history, result.front
    assert front.f.tolist() == sorted(undominated(history.f[history.feasible]))
    assert share < area(front.f) / area(np.column_stack([t, 1 - t]) ** 2) < 1.0001
    assert history.to_pandas().loc[front.to_pandas().index, "f[0]"].tolist() == list(front.f[:, 0])
    scaled = (front.f - front.f.min(axis=0)) / np.ptp(front.f, axis=0)
    nearest = np.hypot(*scaled.T).argmin()
    assert (result.x.tolist(), result.fun.tolist()) == (
        front.x[nearest].tolist(),
        front.f[nearest].tolist(),
    )


@pytest.mark.slow
def test_the_treed_gps_add_to_the_front():
    """Most of their points are undominated when they are made, which few random ones are."""
    history = run(method="hybrid", max_evals=120).history
    rows = np.flatnonzero(np.array(history.step) == "hypervolume")
    f = np.where(history.feasible[:, None], history.f, np.inf)
    gains = [history.feasible[i] and not (f[:i] <= f[i]).all(axis=1).any() for i in rows]
    assert len(gains) >= 10
    assert np.mean(gains) > 0.8


@pytest.mark.parametrize("method", ["mads", "hybrid"])
@pytest.mark.parametrize("k", [3, 4])
def test_the_front_reaches_each_objectives_best(method, k):
    corners = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])[:k]
    options = {"n_objectives": k, "method": method, "max_evals": 200}
    result = run(lambda x: ((x - corners) ** 2).sum(axis=1), **options)
    assert result.front.f.tolist() == sorted(undominated(result.history.f))
    assert result.front.f.min(axis=0).max() < 0.1


@pytest.mark.parametrize("method", ["mads", "hybrid"])
def test_objectives_that_agree_have_one_point(method):
    budget = 100 if method == "hybrid" else 300
    result = run(lambda x: [x @ x, 2 * x @ x], method=method, max_evals=budget)
    assert len(result.front) == 1
    assert result.fun.max() < 1e-3


@pytest.mark.parametrize("returned", [None, ([1, 2], [1]), ([1, np.nan], [-1])])
def test_without_a_feasible_point_the_front_is_empty(returned):
    result = run(lambda x: returned, max_evals=10)
    assert (result.success, result.front.f.shape, result.fun.shape) == (False, (0, 2), (2,))


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("method", ["mads", "hybrid"])
@pytest.mark.usefixtures("without_treed_gps")
def test_a_split_run_is_the_unbroken_one(tmp_path, method, count):
    def fun(x):
        return None if x[1] > 1.5 else two_bowls(x)

    options = {"n_objectives": 2, "method": method, "max_evals": 70}
    split = stepwise(tmp_path / "a", fun, count, **options)
    whole = stepwise(tmp_path / "b", fun, count, reopen=False, **options)
    assert split.history.step == whole.history.step
    np.testing.assert_allclose(split.history.x, whole.history.x, atol=1e-6)
    np.testing.assert_array_equal(mt.History.from_journal(tmp_path / "a").front.f, split.front.f)


@pytest.mark.slow
@pytest.mark.parametrize("as_arrays", [False, True])
def test_known_points_stay_on_the_front(as_arrays):
    front = run().front
    result = run(known=(front.x, front.f, front.c) if as_arrays else front, max_evals=8, workers=2)
    every = np.vstack([front.f, result.history.f[result.history.feasible]])
    assert result.front.f.tolist() == sorted(undominated(every))
    rows = result.front.rows
    assert (rows == -1).tolist() == [f in front.f.tolist() for f in result.front.f.tolist()]


@pytest.mark.slow
def test_a_label_an_equality_and_two_objectives():
    """On the circle, "near" is the better label for small f0 and "far" for small f1."""

    def fun(p):
        shift = {"near": [0, 0.3], "far": [0.3, 0], "poor": [1, 1]}[p["kind"]]
        return np.add([p["a"], p["b"]], shift), [p["a"] ** 2 + p["b"] ** 2 - 1]

    bounds = {"a": (-2, 2), "b": (-2, 2), "kind": mt.Choice(["near", "far", "poor"])}
    front = run(fun, bounds=bounds, equalities=[0], method="hybrid", max_evals=300).front
    assert np.abs(front.c).max() <= 1e-6
    assert len(front) > 15
    assert [front.params[i]["kind"] for i in (0, -1)] == ["near", "far"]
    np.testing.assert_allclose(front.f.min(axis=0), -1, atol=0.02)
    assert front.to_pandas().columns[:6].tolist() == ["a", "b", "kind", "f[0]", "f[1]", "c[0]"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"n_objectives": 5}, "at most 4"),
        ({"acquisition": lambda mean, _: mean[0], "method": "tgp"}, "is for one objective"),
        ({"target": 0.0}, "target is for one objective"),
        ({"known": ([[0, 0]], [1.0])}, "2 objectives"),
    ],
)
def test_a_mistake_costs_no_evaluation(options, words):
    with pytest.raises(ValueError, match=words):
        run(pytest.fail, **options)


@pytest.mark.parametrize("returned", [1.0, [1, 2, 3], (1.0, [2.0, 3.0]), (1.0, [2.0])])
def test_another_count_of_objectives_stops_at_the_first_call(returned):
    with pytest.raises((TypeError, ValueError), match="objectives") as caught:
        run(lambda x: returned)
    assert caught.value.result.nfev == 1
