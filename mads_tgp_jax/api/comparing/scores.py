"""How near a run came to the optimum, and how soon.

A *run* is a dict that JSON can hold. Its "improvements" are the count of evaluations and the value
at each change of its answer, "least" is the optimum or minus infinity, and "usual gap" may be None.
Its *peers* are other runs of the same problem and seed.
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

Run: TypeAlias = Mapping[str, Any]

LEAST_GAP = 1e-5  # No gap counts as less, or the last digits of one run would decide a mean.
TOLERANCE = 1e-3  # A problem is solved within this gap.


def best_at(run: Run, evaluations: float) -> float:
    """The value of the run's answer after so many evaluations; infinite if none is feasible."""
    return next((f for at, f in reversed(run["improvements"]) if at <= evaluations), np.inf)


def first_at(run: Run, goal: float) -> float:
    """The evaluations that it took to reach a value; infinite if it never did."""
    return next((at for at, f in run["improvements"] if f <= goal), np.inf)


def gap_at(run: Run, peers: Sequence[Run], evaluations: float) -> float:
    """(f - f*) / (f₀ - f*), from `LEAST_GAP` to 1, as in Moré and Wild (2009)."""
    least, usual = _least_and_usual_gap(run, peers)
    return float(np.clip((best_at(run, evaluations) - least) / usual, LEAST_GAP, 1.0))


def cost_to_solve(run: Run, peers: Sequence[Run], tolerance: float = TOLERANCE) -> float:
    """The evaluations that it took to bring the gap within `tolerance`."""
    least, usual = _least_and_usual_gap(run, peers)
    return first_at(run, least + tolerance * usual)


def _least_and_usual_gap(run: Run, peers: Sequence[Run]) -> tuple[float, float]:
    """Unless the problem knows better, the gap is that of the peers' worst first feasible value."""
    found = [p["improvements"] for p in peers if p["improvements"]] or [run["improvements"]]
    values = [feasible for steps in found if (feasible := [f for _, f in steps if f < np.inf])]
    least = run["least"] if np.isfinite(run["least"]) else min(map(min, values), default=0.0)
    first = max((each[0] for each in values), default=least)
    return least, run["usual gap"] or max(first - least, 1e-100)
