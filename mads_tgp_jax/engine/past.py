"""What a run takes from before its start: known points, and its place in a journal."""

import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np

from mads_tgp_jax._common.arrays import Point, Points
from mads_tgp_jax.engine.journal_format import Contents
from mads_tgp_jax.engine.options import Options
from mads_tgp_jax.mads.cache import key
from mads_tgp_jax.mads.iteration import Mads
from mads_tgp_jax.spec.evaluation import Outcome, Record
from mads_tgp_jax.spec.outputs import OutputSpec, SharedTolerance
from mads_tgp_jax.spec.rounding import admit_rounded

_SAME_TOLERANCE = 1e-12  # A smaller change, as from 0 to NOMAD's 1e-13, reopens no converged run.


def check_points(options: Options, journaled: Contents) -> None:
    """A journal records neither known constraints nor bounds beyond ±1e20, so check its points."""
    for record in journaled.records + journaled.out:
        try:
            options.domain.admit("x", record.x)
        except ValueError as error:
            raise ValueError(
                f"the journal is of another problem: in it, {error}. To use its other points, "
                "give its path as known, and start a new journal."
            ) from None


def known_records(options: Options, journaled: Sequence[Record], frame: Point) -> list[Record]:
    """The points evaluated elsewhere that belong to the problem and are not in the journal."""
    seen = Counter(_identity(options, record.x, record.outcome) for record in journaled)
    records, outside = [], 0
    for number, (given, outcome) in enumerate(options.known, 1):
        try:
            x = admit_rounded("x", given, options.domain, options.naming)
        except ValueError:
            outside += 1
            continue
        identity = _identity(options, x, outcome)
        if not seen[identity]:
            records.append(Record(-number, x, "known", frame, 0, outcome))
        # Under noise every row is an observation, so each in the journal stands for one row.
        seen[identity] = max(seen[identity] - 1, 0) if options.noisy else 1
    if outside:
        message = (
            f"{outside} known points are outside the bounds or off the grid, have another label, "
            "or break known_constraints: left out"
        )
        warnings.warn(message, UserWarning, stacklevel=5)
    return records


def _identity(options: Options, x: Point, outcome: Outcome) -> bytes:
    return key(np.append(x, outcome.f) if options.noisy else x)


def design_so_far(options: Options, asked: Sequence[Record]) -> tuple[int, Points]:
    """The size of the initial design, and those of its points that were `asked` for already."""
    n = len(options.bounds.lower)
    if any(record.iteration for record in asked):
        return 0, np.empty((0, n))  # A larger budget does not reopen the design.
    designed = [record.x for record in asked if record.step == "design"]
    return options.n_initial, np.reshape(designed, (-1, n))


def catch_up(mads: Mads, options: Options, journaled: Contents, foreseen: set[int]) -> None:
    """Move `mads` to the journal's end, if that has ids that its checkpoint did not foresee."""
    later = [r for r in journaled.records + journaled.out if r.id not in foreseen]
    latest = max(later, key=lambda record: (record.iteration, record.id), default=None)
    iteration, frame = mads.state.iteration, journaled.last_frame
    if latest is not None and latest.iteration:
        iteration, frame = latest.iteration - 1, latest.frame if frame is None else frame
    if frame is None:
        return
    if _differ(journaled.outputs, options.outputs):
        # The optimum has moved, so the poll starts wide again.
        mads.skip_to(iteration, mads.state.mesh.first_frame, converged=False)
    else:
        converged = journaled.last_frame is not None
        mads.skip_to(iteration, options.space.searched(frame), converged)


def _differ(then: OutputSpec, now: OutputSpec) -> bool:
    one, other = then.tolerance, now.tolerance
    if then.equality_tolerance != now.equality_tolerance:
        return True
    if isinstance(one, SharedTolerance) or isinstance(other, SharedTolerance):
        return one != other
    return bool((np.abs(np.subtract(one, other)) > _SAME_TOLERANCE).any())
