"""Seeded property tests of the mesh, the poll and the cache."""

import numpy as np
import pytest
from scipy.optimize import nnls

from mads_tgp_jax.mads.cache import Cache
from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.mads.poll import orthogonal_directions, poll_points, poll_steps
from mads_tgp_jax.problem.evaluation import Evaluation
from mads_tgp_jax.variables.box import Box


def wandering_meshes(seed):
    """The meshes of a made-up run, with a point inside the bounds."""
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 9)
    width = 10 ** rng.uniform(-9, 9, n)
    lower = width * rng.uniform(-2, 1, n)
    mesh = Mesh.initial(Box(lower, lower + width), None)
    for _ in range(25):
        yield mesh, lower + width * rng.random(n), rng
        step = mesh.frame * rng.choice([0, 0.05, 1], n)
        mesh = mesh.enlarged(step) if rng.random() < 0.45 else mesh.refined()


def line(lower, upper):
    return Mesh.initial(Box(np.array([lower]), np.array([upper])), None)


def test_the_ladder_of_frames_and_mesh_sizes():
    mesh, seen = line(0.0, 20.0), []
    for _ in range(7):
        seen.append((mesh.frame[0], mesh.size[0]))
        mesh = mesh.refined()
    expected = [(2, 1), (1, 1), (0.5, 0.01), (0.2, 0.01), (0.1, 0.01), (0.05, 1e-4), (0.02, 1e-4)]
    np.testing.assert_allclose(seen, expected)


def test_only_variables_that_moved_grow():
    mesh = Mesh.initial(Box(np.zeros(3), np.full(3, 10.0)), None)
    np.testing.assert_allclose(mesh.enlarged(np.array([1.0, 0.05, -0.2])).frame, [2, 1, 2])


def test_no_frame_is_left_far_behind():
    mesh = Mesh.initial(Box(np.zeros(2), np.full(2, 10.0)), None)
    for _ in range(100):
        mesh = mesh.enlarged(mesh.frame * [1, 0]).refined()
    assert mesh.frame[1] > 1e-4 * mesh.frame[0]


@pytest.mark.parametrize(("width", "last_size"), [(10, 1e-14), (1e9, 1e-14), (1e-9, 1e-24)])
def test_the_minimum_size_follows_a_small_variable(width, last_size):
    mesh = line(0.0, width)
    while not mesh.finer_than(1e-13):
        mesh = mesh.refined()
    assert mesh.size[0] / last_size == pytest.approx(1)


@pytest.mark.parametrize("seed", range(20))
def test_poll_steps_are_on_the_mesh_reach_the_frame_and_span_positively(seed):
    for mesh, _, rng in wandering_meshes(seed):
        assert np.all(mesh.size <= mesh.frame)
        assert np.all(mesh.frame <= mesh.bounds.width)
        steps = poll_steps(mesh, rng)
        np.testing.assert_allclose(steps / mesh.size, np.rint(steps / mesh.size), atol=1e-6)
        np.testing.assert_allclose(np.abs(steps / mesh.frame).max(axis=1), 1)
        directions = np.vstack([steps, -steps]) / mesh.frame
        assert nnls(directions.T, rng.standard_normal(len(steps)))[1] < 1e-9


@pytest.mark.parametrize("seed", range(20))
def test_points_are_on_the_mesh_or_exactly_on_a_bound(seed):
    for mesh, centre, rng in wandering_meshes(seed):
        box = mesh.bounds
        wanted = box.lower + box.width * rng.uniform(-0.3, 1.3, (30, len(centre)))
        projected = mesh.project(wanted, centre)
        assert np.all(
            np.abs(projected - box.clip(wanted)) <= 0.5001 * mesh.size + 1e-15 * box.width
        )
        outside = wanted != box.clip(wanted)
        np.testing.assert_array_equal(projected[outside], box.clip(wanted)[outside])
        points = np.vstack([projected, poll_points(mesh, [centre], rng)])
        np.testing.assert_array_equal(points, box.clip(points))
        cells = (points - centre) / mesh.size
        on_mesh = np.abs(cells - np.rint(cells)) <= 1e-14 * box.width / mesh.size
        assert np.all(on_mesh | (points == box.lower) | (points == box.upper))


@pytest.mark.parametrize("n", [1, 2, 5, 20])
def test_directions_are_orthogonal(n):
    directions = orthogonal_directions(n, np.random.default_rng(n))
    gram = directions @ directions.T
    np.testing.assert_allclose(gram, np.diag(np.diag(gram)), atol=1e-12)


def test_directions_are_dense_on_a_fine_mesh():
    mesh, rng = Mesh.initial(Box(np.zeros(2), np.ones(2)), None), np.random.default_rng(0)
    for _ in range(9):
        mesh = mesh.refined()
    steps = np.vstack([poll_steps(mesh, rng) for _ in range(500)])
    assert np.diff(np.sort(np.arctan2(*steps.T) % np.pi)).max() < 0.05


def test_the_second_centre_gets_two_opposite_points():
    mesh = Mesh.initial(Box(np.full(3, -10.0), np.full(3, 10.0)), None)
    points = poll_points(mesh, [np.zeros(3), np.full(3, 5.0)], np.random.default_rng(0))
    assert len(points) == 8
    np.testing.assert_allclose(points[:6].mean(axis=0), 0)
    np.testing.assert_allclose(points[6:].mean(axis=0), 5)


def test_the_cache_knows_a_point_reached_by_another_path():
    cache = Cache(Box(np.full(2, -1.0), np.ones(2)))
    cache.add(Evaluation(np.array([0.1, 0.0]), np.ones(1), np.empty(0)))
    points = np.array([[0.1 + 0.2 - 0.2, 0.1 + 0.2 - 0.3], [0.1, -0.0], [0.1, 1e-9], [0.1, 1e-9]])
    np.testing.assert_array_equal(cache.unseen(points, np.full(2, 0.2)), [[0.1, 1e-9]])
