"""Routing on the device, the traffic to and from it, `best`, and paths."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import DenseLeaf, slot_of
from spies import count_bytes, spy_on_programs

import mads_tgp_jax as mt
from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.leaves.covariance import Covariance
from mads_tgp_jax.tgp.leaves.functions import OfSites
from mads_tgp_jax.tgp.leaves.kernels import KERNELS, Pointwise
from mads_tgp_jax.tgp.leaves.parameters import Hyper
from mads_tgp_jax.tgp.prediction import factors, predictor
from mads_tgp_jax.tgp.trees.tree import Coordinates, Leaf, Ordering, Split, count_leaves

RNG = np.random.default_rng(0)
X = RNG.random((24, 3))
X[:, 0] = np.append(np.linspace(0, 0.4, 12), np.linspace(0.6, 1, 12))
Y = (X[:, 1] - 0.4) ** 2 + 0.3 * X[:, 2] + 3 * (X[:, 0] > 0.5)
NEW = RNG.random((8000, 3))


def draws_with(trees, data=None, covariance=None):
    """Each set of hyperparameters serves two draws."""
    data = data or Dataset(X, Y)
    rng = np.random.default_rng(1)
    shape = len(trees), max(map(count_leaves, trees))
    lengthscale = rng.uniform(0.8, 1.2, (*shape, data.x.shape[1]))[np.arange(len(trees)) // 2]
    others = (np.full(shape, value) for value in (1e-4, 5.0, 0.1, 10.0))
    hyper = Hyper(lengthscale, *others, np.zeros((*shape, 0)))
    covariance = covariance or Covariance(KERNELS["separable"], levels=data.level_counts)
    chi_squares = rng.chisquare(50, shape)
    return Draws(data, covariance, trees, hyper, {}, chi_squares, np.zeros(len(trees)), [], [])


def stepped(values):
    return draws_with([Split(0, value, Leaf(0), Leaf(1)) for value in values])


STEPPED = stepped(np.random.default_rng(2).uniform(0.45, 0.55, 32))


def strips(low, high, count):
    """A tree of `count` equal strips along the first input."""
    if high - low == 1:
        return Leaf(low)
    middle = (low + high) // 2
    return Split(0, middle / count, strips(low, middle, count), strips(middle, high, count))


def test_the_device_routes_as_the_host_does_even_on_a_threshold():
    x = np.column_stack([1000 + RNG.integers(11, size=90) / 10, RNG.random(90), np.arange(90) % 3])
    data = Dataset(x, RNG.random(90), levels={2: ["a", "b", "c"]})
    by_label = Split(Ordering(2, (0.9, 0.1, 0.5)), 0.5, Leaf(3), Leaf(0))
    curved = Split((0.3, 1.0, 0.0, 1.5, 0.2, 0.0), 0.1, Leaf(2), Leaf(1))
    trees = [Split(0, 1000.3, by_label, curved), Leaf(1), Split(0, 1000.7, Leaf(1), Leaf(0))]
    points = np.vstack([x, x])
    points[90:, 0] = np.nextafter(x[:, 0], np.inf)
    with float64():
        slots = predictor.slots_of(factors.Factors(draws_with(trees, data), None), points)
    assert set(slots[0]) == {0, 1, 2, 3}
    np.testing.assert_array_equal(
        slots, [Coordinates(points, data.scaling).slots(t) for t in trees]
    )


@pytest.mark.parametrize("count", [5, 2100])
def test_trees_of_many_leaves_and_of_two_sizes_against_the_dense_version(count):
    x = np.random.default_rng(3).random((120, 2))
    data = Dataset(x, np.sin(9 * x[:, 0]) + x[:, 1])
    draws = draws_with([strips(0, 20, 20), Leaf(0), strips(0, 19, 19.1)], data)
    points = NEW[:count, :2]
    means = np.zeros((3, count))
    for draw, tree in enumerate(draws.trees):
        old, new = (np.array([slot_of(tree, p, None) for p in a]) for a in (x, points))
        for slot in set(new):
            hyper = [values[draw, slot] for values in draws.hyper]
            leaf = DenseLeaf(data.scaled_x[old == slot], data.scaled_y[old == slot], hyper)
            means[draw, new == slot] = leaf.predict(data.scaling.inputs(points[new == slot]))[0]
    posterior = mt.Posterior(draws)
    got = posterior.predict(points)
    np.testing.assert_allclose(got[0], data.scaling.restore(means.mean(axis=0)), atol=1e-7)
    with jax.enable_x64(True):
        predict, pytree = posterior.to_jax()
        np.testing.assert_allclose(predict(pytree, points), got, atol=1e-8)
        slopes = np.asarray(jax.grad(lambda x: predict(pytree, x)[0].sum())(points))
    np.testing.assert_allclose(slopes, posterior.mean_gradient(points), atol=1e-6)


@pytest.mark.parametrize("accelerator", [False, True])
def test_a_sweep_moves_at_most_three_times_its_inputs_and_outputs(
    accelerator, monkeypatch, request
):
    if accelerator:
        request.getfixturevalue("wide")
    posterior, new = mt.Posterior(STEPPED), np.tile(NEW, (4, 1))
    sweeps = {
        "predict": posterior.predict,
        "EI": posterior.expected_improvement,
        "Δσ²": lambda points: posterior.variance_reduction(points, NEW[:40]),
        "best": lambda points: posterior.best(points, 5).scores,
        "paths": posterior.paths(2),
    }
    for sweep in sweeps.values():
        sweep(new)  # The trees and the data go up at the first call.
    moved = count_bytes(monkeypatch)
    for name, sweep in sweeps.items():
        moved.clear()
        needed = new.nbytes + np.asarray(sweep(new)).nbytes
        assert moved["up"] >= new.nbytes, name
        assert moved["down"] > 0, name
        assert moved["up"] + moved["down"] <= 3 * needed, name


def test_posteriors_with_other_trees_share_the_programs():
    mt.Posterior(STEPPED).predict(NEW[:300])
    other = mt.Posterior(draws_with([strips(0, 2 + i % 5, 2 + i % 5) for i in range(32)]))
    compiled = []
    listener = lambda event, *_, **__: compiled.append(event)  # noqa: E731
    jax.monitoring.register_event_duration_secs_listener(listener)
    other.predict(NEW[:500])
    jax.monitoring.unregister_event_duration_listener(listener)
    assert not compiled


def top(posterior, points, k, by, f_min=None):
    """By scoring every point."""
    mean, variance = posterior.predict(points)
    keys = {
        "ei": -posterior.expected_improvement(points, f_min),
        "mean": mean,
        "lcb": mean - 2 * variance**0.5,
        "ucb": -mean - 2 * variance**0.5,
        "deviation": -variance,
    }
    return np.argsort(keys[by], kind="stable")[:k]


@pytest.mark.parametrize("by", ["ei", "mean", "lcb", "ucb", "deviation"])
def test_best_is_the_top_of_all_the_points(by):
    posterior = mt.Posterior(STEPPED)
    np.testing.assert_array_equal(posterior.best(NEW, 7, by).indices, top(posterior, NEW, 7, by))


def test_best_keeps_what_one_draw_carries_beside_a_split():
    """Only the last draw has any of the points on the low side."""
    posterior = mt.Posterior(stepped([*np.linspace(0.45, 0.5, 31), 0.5006]))
    points = NEW * [0.5, 1, 1] + [0.5, 0, 0]
    expected = top(posterior, points, 3, "ei", 1.0)
    assert (points[expected, 0] < 0.5006).all()
    np.testing.assert_array_equal(posterior.best(points, 3, f_min=1.0).indices, expected)


def test_of_equal_scores_the_earliest_wins():
    posterior = mt.Posterior(STEPPED)
    twice = np.vstack([NEW[:4000], NEW[:4000]])
    first, second = top(posterior, NEW[:4000], 2, "ei")
    assert posterior.best(twice, 3).indices.tolist() == [first, first + 4000, second]
    assert posterior.best(NEW, 3, f_min=-1e9).indices.tolist() == [0, 1, 2]
    refused = posterior.best(NEW, 3, lambda mean, deviation: np.full(len(mean), -np.inf))
    assert refused.indices.tolist() == [0, 1, 2]


def test_paths_can_be_pickled():
    paths = mt.Posterior(STEPPED, device=jax.devices()[0]).paths(2)
    expected = paths(NEW[:9])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(paths))(NEW[:9]), expected)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(paths[1]))(NEW[:9]), expected[1])


def with_kernel(function, units="lengthscale", data=None):
    kernel = Pointwise(
        OfSites.of("kernel", function, [], data.x.shape[1] if data else NEW.shape[1])
    )
    return draws_with([Leaf(0)] * 2, data, Covariance(kernel, "constant", units))


@pytest.mark.parametrize("units", ["lengthscale", "box"])
def test_with_the_users_kernel_a_path_follows_the_lengthscales(units):
    """Along each input, a path varies about as much as the exact posterior says."""
    lengthscale = np.array([0.3, 0.3, 0.3, 0.3, 100.0])

    def kernel(u, v):
        return jnp.exp(-(((u - v) / (lengthscale if units == "box" else 1)) ** 2).sum() / 2)

    x = np.random.default_rng(4).random((20, 5))
    draws = with_kernel(kernel, units, Dataset(x, np.sin(6 * x[:, :4]).sum(axis=1)))
    draws.hyper.lengthscale[:] = lengthscale
    points = np.random.default_rng(5).uniform(0.1, 0.8, (80, 5))
    moved = np.vstack([points, *(points + 0.1 * np.eye(5)[axis] for axis in (0, 4))])
    posterior = mt.Posterior(draws)
    changes = [
        np.square(values[:, 80:].reshape(-1, 2, 80) - values[:, None, :80]).mean(axis=(0, 2))
        for values in (posterior.paths(16)(moved), posterior.sample(moved, 200))
    ]
    short, long = np.divide(*changes)
    assert short == pytest.approx(1, abs=0.35)
    assert 1 / 4 < long < 4  # The change itself is 100,000 times smaller.


def test_with_the_users_kernel_a_path_is_the_same_in_large_tiles():
    paths = mt.Posterior(with_kernel(lambda u, v: jnp.exp(-((u - v) ** 2).sum()))).paths()
    np.testing.assert_allclose(paths(NEW[:4000])[:, :500], paths(NEW[:500]), atol=1e-6)


def test_paths_ask_a_kernel_in_the_datas_units_nothing_beyond_their_box():
    data = Dataset(np.linspace([0, 0], [1, 1], 9) ** [1, 2], np.arange(9.0))
    draws = with_kernel(lambda u, v: jnp.sqrt(u * v).sum() + jnp.minimum(u, v).prod(), "data", data)
    assert np.isfinite(mt.Posterior(draws).paths()([0.5, 0.5])).all()


def test_a_workers_threads_compile_and_factor_once(monkeypatch):
    """The kernel is slow to unpickle, so that both threads would be sure to miss the cache."""
    draws = with_kernel(lambda u, v: jnp.exp(-((u - v) ** 2).sum()))
    loads = pickle.loads
    monkeypatch.setattr("cloudpickle.loads", lambda b: threading.Event().wait(0.05) or loads(b))
    calls = spy_on_programs(monkeypatch)
    with ThreadPoolExecutor(2) as pool:
        for _ in range(2):
            mt.Posterior(draws).predict(NEW[:2000], executor=pool)
    assert [program.name for program, *_ in calls].count("factor") == 1
    assert len({static for program, static, *_ in calls if program.name == "_krige_batch"}) == 1
