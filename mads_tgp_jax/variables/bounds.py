"""From the arguments `bounds`, `granularity` and `x0` to `Variables`."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from mads_tgp_jax._common.arrays import Point, Points
from mads_tgp_jax._common.checks import labels
from mads_tgp_jax.variables.box import Box
from mads_tgp_jax.variables.conditions import read_conditions
from mads_tgp_jax.variables.kinds import Choice, Integer, Real
from mads_tgp_jax.variables.variables import Variables

_OFF_GRID = 1e-4  # of a step: no more than this is rounding
_REMOTE = 1e12  # A bound this many times the size of x0, and of 1, does not set the scale.
_LARGEST = 1e100  # The squares of larger values, and sums of those, come close to overflow.


def read_variables(
    bounds: Any, granularity: Any = None, x0: Any = None
) -> tuple[Variables, Points]:
    """The variables, with their bounds moved inward to the grid; and the starts, a row each.

    The starts give the number of variables and their sizes. They need not lie within the bounds.
    """
    variables, pairs = read_kinds(bounds)
    starts = read_starts(variables.vectors("x0", x0))
    stated = _box(pairs, starts, variables)
    n = len(stated.lower)
    variables = replace(variables, names=tuple(labels(variables.names or None, n)))
    steps = variables.sizes("granularity", granularity)
    kinds = bounds.values() if isinstance(bounds, Mapping) else bounds
    stepped = [getattr(kind, "step", 0) or 0 for kind in kinds] if np.iterable(kinds) else 0
    steps = np.where(np.greater(stepped, 0), stepped, steps)
    stated = replace(stated, origin=_origins(stated, np.zeros(n) + stepped))
    is_whole = np.isin(np.arange(n), [*variables.integers, *variables.choices])
    for i in np.flatnonzero(is_whole & (steps != 0) & (steps != 1)):
        if not (i in variables.integers and steps[i].is_integer()):
            key = _key(stated, i)
            raise ValueError(f"bounds{key} is of a kind that takes no granularity {steps[i]:g}")
    is_log = np.isin(np.arange(n), variables.logs)
    variables = variables.within(_on_grid(stated, np.maximum(steps, is_whole), is_log))
    # A grid limits only what is suggested, unless it is of integers.
    loose = replace(
        variables.box,
        lower=stated.lower,
        upper=stated.upper,
        granularity=1.0 * is_whole,
        origin=0.0,
    )
    return replace(variables, observable=loose), np.empty((0, n)) if starts is None else starts


def read_kinds(bounds: Any) -> tuple[Variables, Any]:
    """The variables without their bounds, and those as plain pairs."""
    names = tuple(bounds) if isinstance(bounds, Mapping) else ()
    if not all(isinstance(name, str) and name for name in names):
        raise TypeError(f"the names in bounds must be text, not {names}")
    if isinstance(bounds, Mapping):
        bounds = [_kind(name, bounds[name]) for name in names]
    elif isinstance(bounds, Real | Integer | Choice):
        raise TypeError(f"bounds must be a list or a dict, even of one variable: [{bounds}]")
    if not isinstance(bounds, list | tuple):
        return Variables(), bounds
    kinds = list(enumerate(bounds))
    choices = {i: kind.labels for i, kind in kinds if isinstance(kind, Choice)}
    variables = Variables(
        names=names,
        is_named=bool(names),
        choices=choices,
        integers=tuple(i for i, kind in kinds if isinstance(kind, Integer)),
        logs=tuple(i for i, kind in kinds if getattr(kind, "log", False)),
        conditions=read_conditions(bounds, names, choices),
        earlier={
            i: kind.earlier if i in choices else float(kind.earlier)
            for i, kind in kinds
            if getattr(kind, "earlier", None) is not (... if i in choices else None)
        },
    )
    return variables, list(map(_sides, bounds))


def read_starts(x0: Any) -> Points | None:
    """A row for each start, from numbers."""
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


def admit(name: str, x: Point, box: Box) -> Point:
    """`x` on the grid. Raises if it is not a point of the box."""
    if box.rows is not None:
        if (row := box.rows.find(x)) is None:
            raise ValueError(f"{name} is not a row of the candidates")
        return box.rows.rows[row].copy()
    snapped = box.snap(x := box.settle(x))
    for i in np.flatnonzero(np.abs(snapped - x) > _OFF_GRID * box.unit):
        raise ValueError(
            f"{name}{_key(box, i)} = {float(x[i])!r} is not a multiple of its granularity, "
            f"{box.unit[i]:g}" + f", above {box.lower[i]:g}" * bool(np.any(box.origin))
        )
    for i in np.flatnonzero(~((box.lower <= snapped) & (snapped <= box.upper))):
        raise ValueError(f"{name}{_key(box, i)} = {float(x[i])!r} is outside {_pair(box, i)}")
    return snapped


def spells_no_bound(bound: Any) -> Any:
    """Whether a number is one that other solvers write for "no bound": ±1e20, or ±1e30 and up."""
    return (np.abs(bound) == 1e20) | (np.abs(bound) >= 1e30)


def _kind(name: str, given: Any) -> Any:
    if isinstance(given, Real | Integer | Choice):
        return given
    is_pair = isinstance(given, list | tuple | np.ndarray) and len(given) == 2
    is_pair = is_pair and not any(isinstance(side, bool) for side in given)  # They mean a Choice.
    if is_pair and all(isinstance(side, numbers.Real | None) for side in given):
        return given
    raise TypeError(
        f"bounds[{name!r}] must be a (lower, upper) pair, or an mt.Real, mt.Integer or "
        f"mt.Choice, not {given!r}"
    )


def _sides(kind: Any) -> Any:
    if isinstance(kind, Choice):
        return 0, len(kind.labels) - 1
    return (kind.lower, kind.upper) if isinstance(kind, Real | Integer) else kind


def _box(bounds: Any, starts: Points | None, variables: Variables) -> Box:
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
    box = Box(lower, upper, names=variables.names)
    for i in np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)):
        raise ValueError(
            f"{_pair(box, i)} holds no number: each pair is (lower, upper), without NaN"
        )
    for i in np.flatnonzero((lower >= _LARGEST) | (upper <= -_LARGEST)):
        raise ValueError(f"{_pair(box, i)} lies beyond {_LARGEST:g}: rescale that variable")
    box = _with_remote_sides(box, starts, variables.logs)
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


def _origins(box: Box, steps: Point) -> Point:
    """The lower bound where a grid counts from it, and 0 where it is of multiples."""

    def are_multiples(values: Point) -> np.ndarray:
        counts = np.where(np.isfinite(values), values, 0.0) / np.where(steps > 0, steps, np.inf)
        return np.abs(counts - np.rint(counts)) <= 1e-9 * np.maximum(np.abs(counts), 1)

    is_upper_multiple = np.isfinite(box.upper) & are_multiples(box.upper)
    return np.where(are_multiples(box.lower) | is_upper_multiple, 0.0, box.lower)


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
