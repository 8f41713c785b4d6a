"""What NOMAD calls feasible, as a tolerance on the constraints."""

import math

from mads_tgp_jax._common.arrays import MISSING_SIZE
from mads_tgp_jax.nomad.simulator import CONSTRAINT_KINDS
from mads_tgp_jax.nomad.table import KeywordTable
from mads_tgp_jax.problem.feasibility import SharedTolerance, Tolerance

_EPSILON = 1e-13  # NOMAD takes two numbers this close for equal.


def read_tolerances(
    table: KeywordTable, kinds: list[str], equality_tolerance: float | None
) -> tuple[Tolerance, float | None]:
    """Of the constraints, and of the equalities unless nothing sets it.

    H_MIN limits the violation h of the PB and EQPB outputs, by default their sum of squares.
    A given `equality_tolerance` takes the EQPB outputs out of h.
    """
    line, norm = table.one("H_MIN"), table.one("H_NORM")
    limit = 0.0 if line is None else line.number()
    if line is not None and not 0 <= limit < MISSING_SIZE:
        raise line.error(f"takes a finite number of at least 0, not {limit:g}")
    name = "L2" if norm is None else norm.only().upper()
    if norm is not None and name not in ("L1", "L2", "LINF"):
        raise norm.error(f"takes L1, L2 or Linf, not {norm.only()!r}")
    in_h = ("PB",) if equality_tolerance else ("PB", "EQPB")
    relaxed = tuple(kind in in_h for kind in kinds if kind in CONSTRAINT_KINDS)
    if limit == 0 or not any(relaxed):
        return _EPSILON, equality_tolerance
    if name != "LINF" and sum(relaxed) > 1:
        shared = SharedTolerance(limit + _EPSILON, 1 if name == "L1" else 2, relaxed, _EPSILON)
        return shared, equality_tolerance or _EPSILON
    each = math.sqrt(limit + _EPSILON) if name == "L2" else limit + _EPSILON
    tolerance = tuple(each if is_relaxed else _EPSILON for is_relaxed in relaxed)
    return tolerance, equality_tolerance or each
