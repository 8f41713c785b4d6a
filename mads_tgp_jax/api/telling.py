"""The arguments of `Optimizer.tell` and `cancel`, in all of their forms."""

from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax._common.frames import fields_of, is_frame
from mads_tgp_jax.api.observations import (
    aligned,
    is_many,
    observations,
    outcome_of,
    rows_of,
    unless_blank,
)
from mads_tgp_jax.blackbox.function import read
from mads_tgp_jax.engine.options import Options
from mads_tgp_jax.problem.evaluation import Outcome


class _InTheRows:
    def __repr__(self) -> str:
        return "<in x>"


IN_THE_ROWS: Any = _InTheRows()  # The default of `f`, since None means a failure.


def are_points(x: Any) -> bool:
    """Whether it is several points, and not one."""
    return is_many(x) or (fields_of(x) is None and np.ndim(x) == 2)


def results_in(
    options: Options, x: Any, f: Any, c: Any
) -> tuple[list[tuple[Point, Outcome | None]], bool]:
    """The arguments of `tell`, and whether they are a table. A blank row has no outcome."""
    goal, objectives = options.outputs.goal, options.outputs.objectives
    if goal is None:
        if f is IN_THE_ROWS:
            raise TypeError("tell needs f, the point's result")
        # A lone number beside one objective must not pass for the second of two.
        c = c if c is None or objectives == 1 else np.ravel(c)
        return [(vector_of(options, "x", x), read(f if c is None else (f, c), objectives))], False
    if c is not None:
        raise TypeError(f"with named outputs, tell takes a dict of {goal.names}, and no c")
    if f is IN_THE_ROWS:
        pairs = observations(x, options.naming, goal)
        return [(vector_of(options, "x", point, True), own) for point, own in pairs], is_many(x)
    is_table = are_points(x)
    points, outputs = (rows_of(x), rows_of(aligned(f, x))) if is_table else ([x], [f])
    if len(points) != len(outputs):
        raise ValueError(f"there are {len(points)} points, and {len(outputs)} rows of outputs")
    vectors = [vector_of(options, "x", own, is_row=is_frame(x)) for own in points]
    outcomes = [outcome_of(own, goal) for own in outputs]
    kept = [unless_blank(own, goal, options.naming) if is_table else own for own in outcomes]
    return list(zip(vectors, kept, strict=True)), is_table


def vector_of(options: Options, what: str, x: Any, is_row: bool = False) -> Point:
    """A frame's row may have other columns, and `observations` gives plain indices."""
    naming, n = options.naming, len(options.bounds.lower)
    if is_row and isinstance(x, dict):
        x = {name: value for name, value in x.items() if name in (naming.names or x)}
    given = x if is_row and isinstance(x, np.ndarray) else naming.vector(what, x)
    point = np.array(given, dtype=float, ndmin=1)
    if point.shape != (n,) or not np.isfinite(point := naming.conditions.settle(point)).all():
        raise ValueError(f"{what} must be one point of {n} finite numbers, not {x!r}")
    return point
