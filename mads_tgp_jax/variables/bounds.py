"""Checking the arguments that describe the variables: starts, bounds and granularity."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from mads_tgp_jax._common.arrays import MISSING_SIZE, Point, Points
from mads_tgp_jax.variables.box import Box
from mads_tgp_jax.variables.naming import Naming, read_bounds

_OFF_GRID = 1e-4  # of a step: no more than this is rounding
_REMOTE = 1e12  # A bound this many times the size of x0, and of 1, does not set the scale.
_LARGEST = 1e100  # The squares of larger values, and sums of those, come close to overflow.


def check_variables(x0: Any, bounds: Any, granularity: Any) -> tuple[Points, Box, Naming]:
    """The starts, a row each; the bounds, moved inward to the grid; and what they stand for."""
    starts = check_starts(read_bounds(bounds)[0].vectors("x0", x0))
    box, naming = check_bounds(bounds, granularity, starts)
    if starts is None:
        return np.empty((0, len(box.lower))), box, naming
    return np.array([admit("x0", x, box) for x in starts]), box, naming


def check_bounds(bounds: Any, granularity: Any, starts: Points | None) -> tuple[Box, Naming]:
    """The starts give the number of variables and their sizes, and need not lie within."""
    naming, pairs = read_bounds(bounds)
    box = _box(pairs, starts, naming)
    steps = sizes("granularity", naming.sizes("granularity", granularity), len(box.lower))
    for i in [*naming.integers, *naming.choices]:
        if steps[i] not in (0, 1) and not (i in naming.integers and steps[i].is_integer()):
            raise ValueError(
                f"bounds{_key(box, i)} is of a kind that takes no granularity {steps[i]:g}"
            )
        steps[i] = max(steps[i], 1)
    grids = tuple((i, step) for i, step in enumerate(steps.tolist()) if step)
    is_log = np.isin(np.arange(len(steps)), naming.logs)
    box = _on_grid(box, steps, is_log)
    return with_resting_values(box, replace(naming, grids=grids))


def with_resting_values(box: Box, naming: Naming) -> tuple[Box, Naming]:
    """An unused variable rests mid-range, which is also where it starts when it comes into use."""
    if not naming.conditions:
        return box, naming
    resting = middle(box, naming)
    conditions = replace(naming.conditions, resting=tuple(resting.tolist()))
    return replace(box, rules=conditions), replace(naming, conditions=conditions)


def middle(box: Box, naming: Naming) -> Point:
    """Of each range, on its own scale; near 0 if it has no end. Of labels, the first by text."""
    lower, upper = np.where(box.width < MISSING_SIZE, [box.lower, box.upper], 0.0)
    centre, logs = lower / 2 + upper / 2, list(naming.logs)
    centre[logs] = np.sqrt(box.lower[logs]) * np.sqrt(box.upper[logs])
    for i, labels in naming.choices.items():
        centre[i] = labels.index(min(labels, key=str))
    return box.clip(centre)


def observable(bounds: Any, box: Box, naming: Naming) -> Box:
    """Where a result may lie. A grid limits only what is suggested, unless it is of integers."""
    n = len(box.lower)
    loose = _box(read_bounds(bounds)[1], box.clip(np.zeros((1, n))), naming)
    is_whole = np.isin(np.arange(n), [*naming.integers, *naming.choices])
    lower, upper = np.where(box.granular, [loose.lower, loose.upper], [box.lower, box.upper])
    return replace(box, lower=lower, upper=upper, granularity=1.0 * is_whole)


def admit(name: str, x: Point, box: Box) -> Point:
    """`x` on the grid. Raises if it is not a point of the problem."""
    snapped = box.snap(x := box.settle(x))
    for i in np.flatnonzero(np.abs(snapped - x) > _OFF_GRID * box.unit):
        raise ValueError(
            f"{name}{_key(box, i)} = {float(x[i])!r} is not a multiple of its granularity, "
            f"{box.unit[i]:g}"
        )
    for i in np.flatnonzero(~((box.lower <= snapped) & (snapped <= box.upper))):
        raise ValueError(f"{name}{_key(box, i)} = {float(x[i])!r} is outside {_pair(box, i)}")
    return snapped


def spells_no_bound(bound: Any) -> Any:
    """Whether a number is one that other solvers write for "no bound": ±1e20, or ±1e30 and up."""
    return (np.abs(bound) == 1e20) | (np.abs(bound) >= 1e30)


def sizes(name: str, values: Any, n: int) -> Point:
    """One size for each variable, from one for all or a list. None is 0."""
    try:
        listed = [0 if v is None else v for v in (values if np.ndim(values) else [values] * n)]
        array = np.array(listed, dtype=float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.shape != (n,) or not ((array >= 0) & (array < _LARGEST)).all():
        raise ValueError(
            f"{name} must be a number of at least 0, or one for each of the {n} variables, "
            f"not {values!r}"
        )
    return array


def check_starts(x0: Any) -> Points | None:
    if x0 is None:
        return None
    try:
        points = np.array(x0, dtype=float, ndmin=2)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"x0 must be a vector of numbers, with a label's index, not {x0!r}"
        ) from error
    if points.ndim != 2 or points.size == 0:
        raise ValueError(f"x0 must be a vector, or a row a start, but has shape {points.shape}")
    if not np.isfinite(points).all():
        raise ValueError(f"x0 must be finite, but is {points.squeeze().tolist()}")
    return points


def _box(bounds: Any, starts: Points | None, naming: Naming) -> Box:
    n = None if starts is None else starts.shape[1]
    if bounds is None:
        if n is None:
            raise ValueError("give x0, finite bounds, or both")
        bounds = [(None, None)] * n
    if isinstance(bounds, Bounds):
        repeats = n if n and np.size(bounds.lb) == 1 else 1
        bounds = list(zip(bounds.lb, bounds.ub, strict=True)) * repeats
    try:
        pairs = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds]
        lower, upper = np.array(pairs, dtype=float).reshape(len(pairs), 2).T
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must hold one (lower, upper) pair for each variable, not {bounds!r}"
        ) from error
    if len(lower) == 0:
        raise ValueError("bounds is empty: give one (lower, upper) pair for each variable")
    if n and n != len(lower):
        raise ValueError(f"x0 has {n} variables, but bounds has {len(lower)}")
    is_label = np.isin(np.arange(len(lower)), list(naming.choices))
    box = Box(lower, upper, labels=is_label, names=naming.names)
    for i in np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)):
        raise ValueError(
            f"{_pair(box, i)} holds no number: each pair is (lower, upper), without NaN"
        )
    for i in np.flatnonzero((lower >= _LARGEST) | (upper <= -_LARGEST)):
        raise ValueError(f"{_pair(box, i)} lies beyond {_LARGEST:g}: rescale that variable")
    box = _with_remote_sides(box, starts, naming.logs)
    if starts is None:
        for i in np.flatnonzero(np.isinf(box.span)):
            raise ValueError(f"{_pair(box, i)} is unbounded, so x0 is needed")
    return box


def _with_remote_sides(box: Box, starts: Points | None, logs: tuple[int, ...]) -> Box:
    """Marks the bounds that dwarf every start. Without starts, only "no bound" can be remote."""
    # Such a bound is never reached, and arithmetic on it would overflow.
    lower = np.where(box.lower < -(_LARGEST**1.5), -np.inf, box.lower)
    upper = np.where(box.upper > _LARGEST**1.5, np.inf, box.upper)
    inner = np.clip(0.0, lower, upper)[None] if starts is None else starts
    reach = _REMOTE * np.abs(inner).max(axis=0).clip(1, _LARGEST)
    remote = np.array([lower < -reach, upper > reach])
    if starts is None:
        remote &= spells_no_bound(np.array([lower, upper]))
    remote[:, list(logs)] = False
    return replace(box, lower=lower, upper=upper, remote_lower=remote[0], remote_upper=remote[1])


def _on_grid(box: Box, granularity: Point, is_log: np.ndarray) -> Box:
    grid = replace(box, granularity=granularity * (box.width > 0))
    inward = grid.granular * grid.unit * (0.5 - _OFF_GRID)
    lower = grid.snap(box.lower + inward)
    lower = np.where(is_log & (lower == 0), grid.unit, lower)  # 0 has no logarithm.
    grid = replace(grid, lower=lower, upper=grid.snap(box.upper - inward))
    for i in np.flatnonzero(grid.width < 0):
        raise ValueError(f"{_pair(box, i)} holds no multiple of its granularity, {grid.unit[i]:g}")
    return grid


def _key(box: Box, i: int | np.integer) -> str:
    return f"[{box.names[i]!r}]" if box.names else f"[{i}]"


def _pair(box: Box, i: int | np.integer) -> str:
    return f"bounds{_key(box, i)} = ({box.lower[i]:g}, {box.upper[i]:g})"
