"""OrthoMADS poll directions (Abramson, Audet, Dennis and Le Digabel, 2009)."""

import numpy as np
from jaxtyping import Float

from mads_tgp_jax._common.arrays import Point, Points
from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.mads.state import State

_SHORTEST_SLIDE = 0.05  # of the frame


def orthogonal_directions(n: int, rng: np.random.Generator) -> Float[np.ndarray, "n n"]:
    """The rows of a random Householder matrix, each stretched to the surface of [-1, 1]^n."""
    v = rng.standard_normal(n)
    householder = np.eye(n) - 2 * np.outer(v, v) / (v @ v)
    return householder / np.abs(householder).max(axis=1, keepdims=True)


def poll_steps(mesh: Mesh, rng: np.random.Generator) -> Float[np.ndarray, "n n"]:
    """A basis of steps on the mesh, each reaching the edge of the frame."""
    n = len(mesh.level)
    cells = np.rint(mesh.frame / mesh.size)
    # A granular variable at its finest frame gets a direction to itself. In a shared direction,
    # its whole step would outweigh the small moves of the others.
    directions, mixed = np.eye(n), ~mesh.at_one_unit
    while True:
        if mixed.any():
            directions[np.ix_(mixed, mixed)] = orthogonal_directions(int(mixed.sum()), rng)
        steps = np.rint(directions * cells)
        # Rounding to a coarse mesh can flatten the basis.
        if np.linalg.matrix_rank(steps / cells) == n:
            return steps * mesh.size


def poll_points(mesh: Mesh, centres: list[Point], rng: np.random.Generator) -> Points:
    """2n points around the first centre, and two opposite ones around the second."""
    steps = poll_steps(mesh, rng)
    primary, *secondary = centres
    points = [primary + steps, primary - steps]
    for centre in secondary:
        step = steps[rng.integers(len(steps))]
        points += [centre + step, centre - step]
    return mesh.bounds.clip(np.vstack(points))


def within_domain(points: Points, state: State) -> Points:
    """Poll points outside the known constraints go to their edge, so the poll slides along it.

    One that then lies next to a poll centre is dropped: its tiny gain would count as a success.
    """
    if not state.domain.constrained:
        return points
    frame = state.mesh.frame
    moved = state.pulled_in(points, frame)
    steps = (moved[:, None] - np.array(state.barrier.centres())) / frame
    is_long = np.abs(steps).max(axis=2).min(axis=1) >= _SHORTEST_SLIDE
    return moved[is_long | (moved == points).all(axis=1)]
