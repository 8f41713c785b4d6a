"""OrthoMADS poll directions (Abramson, Audet, Dennis and Le Digabel, 2009), and their order.

Categorical variables have a poll of their own, which changes one label at a time.
"""

import numpy as np
from jaxtyping import Float

from mads_tgp_jax._common.arrays import Point, Points
from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.problem.outputs import constraints, objective, violation
from mads_tgp_jax.variables.box import Box

_SHORTEST_SLIDE = 0.05  # of the frame


def orthogonal_directions(n: int, rng: np.random.Generator) -> Float[np.ndarray, "n n"]:
    """The rows of H = I − 2vvᵀ/vᵀv for a random v, each stretched to the surface of [-1, 1]^n."""
    v = rng.standard_normal(n)
    householder = np.eye(n) - 2 * np.outer(v, v) / (v @ v)
    return householder / np.abs(householder).max(axis=1, keepdims=True)


def poll_steps(
    mesh: Mesh, rng: np.random.Generator, in_use: np.ndarray | bool = True
) -> Float[np.ndarray, "n n"]:
    """A basis of steps on the mesh, each reaching the edge of the frame. No label changes."""
    n = len(mesh.level)
    cells = np.rint(mesh.frame / mesh.size)
    # A granular variable at its finest frame gets a direction to itself. In a shared direction,
    # its whole step would outweigh the small moves of the others.
    moving = ~mesh.bounds.categorical & in_use
    directions, mixed = np.eye(n), moving & ~mesh.at_one_unit
    while True:
        if mixed.any():
            directions[np.ix_(mixed, mixed)] = orthogonal_directions(int(mixed.sum()), rng)
        steps = np.rint(directions * cells)
        # Rounding to a coarse mesh can flatten the basis.
        if np.linalg.matrix_rank(steps / cells) == n:
            return (steps * mesh.size)[moving]


def poll_points(mesh: Mesh, centres: list[Point], rng: np.random.Generator) -> Points:
    """2n points around the first centre, and two opposite ones around the second."""
    primary, *secondary = centres
    steps = poll_steps(mesh, rng, mesh.bounds.in_use(primary))
    points = [primary + steps, primary - steps]
    # A grid on a log scale has no even mesh, so its neighbours are polled once the frame is finer.
    spacing = mesh.bounds.spacing(primary) * ~mesh.bounds.granular
    neighbours = np.diag(spacing)[spacing > mesh.frame]
    points += [primary + neighbours, primary - neighbours]
    if (mesh.bounds.clip(primary) != primary).any():  # It was told, and lies off the grid.
        points.append(primary[None])
    for centre in secondary if len(steps) else ():
        step = steps[rng.integers(len(steps))]
        points += [centre + step, centre - step]
    return mesh.bounds.clip(np.vstack(points))


def relabelled(bounds: Box, centre: Point) -> Points:
    """Every point that differs from `centre` in one label alone."""
    changes = [(i, v) for i, levels in bounds.levels.items() for v in levels if v != centre[i]]
    points = np.tile(centre, (len(changes), 1))
    for point, (i, level) in zip(points, changes, strict=True):
        point[i] = level
    in_use = bounds.in_use(centre)
    return bounds.clip(points[[bool(in_use[i]) for i, _ in changes]])


def label_points(state: State) -> Points:
    """The categorical poll of CatMADS (Audet and others, 2025): a few neighbours, drawn afresh.

    CatMADS learns a distance between labels. Here a label is drawn by the rank of its best point.
    Where no other variable can take a finer step, all are polled, so none is missed at the end.
    """
    bounds = state.mesh.bounds
    points = relabelled(bounds, state.centre)
    if not len(points) or (state.mesh.at_one_unit | bounds.categorical).all():
        return points
    (x, y), points = state.cache.table(), state.cache.unseen(points, 0.0)
    order = np.lexsort((objective(y), violation(constraints(y)), np.isnan(y).any(axis=1)))
    ranks = np.argsort(order) / len(order)
    changed = ((points != state.centre) & bounds.categorical).argmax(axis=1)
    merit = [ranks[x[:, i] == points[row, i]].min(initial=1.0) for row, i in enumerate(changed)]
    return points[np.argsort(merit + 2 * state.rng.random(len(points)))[: 2 * len(bounds.levels)]]


def within_domain(points: Points, state: State) -> Points:
    """Poll points outside the known constraints go to their edge, so the poll slides along it.

    One that then lies next to a poll centre is dropped: its tiny gain would count as a success.
    """
    if not state.domain.constrained:
        return points
    frame = state.mesh.frame
    moved = state.domain.pulled_in(points, state.centre, frame, state.rng)
    steps = (moved[:, None] - np.array(state.barrier.centres())) / frame
    is_long = np.abs(steps).max(axis=2).min(axis=1) >= _SHORTEST_SLIDE
    return moved[is_long | (moved == points).all(axis=1)]


def sort_by_direction(state: State, points: Points) -> Points:
    """The poll's order without a model: by the angle with the last successful move."""
    if state.last_move is None:
        return points
    start, end = state.last_move
    # In units of the frame, each point is a step from the nearer of the poll centres.
    offsets = state.mesh.bounds.offsets
    steps = offsets(points[:, None], np.array(state.barrier.centres())) / state.mesh.frame
    lengths = np.linalg.norm(steps, axis=2)
    nearer = np.arange(len(points)), lengths.argmin(axis=1)
    cosine = steps[nearer] @ (offsets(end, start) / state.mesh.frame) / lengths[nearer]
    return points[np.argsort(-cosine, kind="stable")]
