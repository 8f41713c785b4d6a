"""What a run takes from before its start: known points, and its place in a journal."""

import contextlib
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mads_tgp_jax._common.arrays import Point, Points
from mads_tgp_jax.engine.options import Options
from mads_tgp_jax.io.journal_format import Contents, told_fields
from mads_tgp_jax.mads.cache import key
from mads_tgp_jax.mads.iteration import Mads
from mads_tgp_jax.problem.evaluation import Outcome, Record
from mads_tgp_jax.problem.outputs import OutputSpec, SharedTolerance
from mads_tgp_jax.problem.rounding import admit_observed

_SAME_TOLERANCE = 1e-12  # A smaller change, as from 0 to NOMAD's 1e-13, reopens no converged run.


def observed(options: Options, x: Point) -> Point:
    """Raises if no result at `x` can belong to the run."""
    return admit_observed("x", x, options.domain, options.observable, options.naming)


def admitted_known(options: Options) -> list[tuple[Point, Outcome]]:
    """The given known points that belong to the problem, as `observed` gives them."""
    admitted = []
    for x, outcome in options.known:
        with contextlib.suppress(ValueError):
            admitted.append((observed(options, x), outcome))
    return admitted


def check_points(options: Options, journaled: Contents) -> None:
    """A journal records neither known constraints nor bounds beyond ±1e20, so check its points."""
    for record in journaled.records + journaled.out:
        try:
            observed(options, record.x)
        except ValueError as error:
            raise ValueError(
                f"the journal is of another problem: in it, {error}. To use its other points, "
                "give its path as known, and start a new journal."
            ) from None


def known_records(options: Options, journaled: Contents, frame: Point) -> list[Record]:
    """The points evaluated elsewhere: the journal's, and those given that belong to the problem.

    One that is given again with other values replaces the journal's, unless the run is noisy.
    A file that is given again has the last word on all the points that came from it.
    """
    known = {record.id: record for record in journaled.known if _is_observable(options, record.x)}
    given = admitted_known(options)
    lost, is_another_file = _lost_by_their_file(options, list(known.values()), given)
    for record in lost:
        if is_another_file:  # It only has the same name, and so has no say over this point.
            known[record.id] = replace(record, source=None)
        else:
            del known[record.id]
    ids = {} if options.noisy else {key(record.x): record.id for record in known.values()}
    own = [record for record in journaled.records if not record.cheap]
    seen = Counter(_identity(options, r.x, r.outcome) for r in [*own, *known.values()])
    last_id = min((record.id for record in journaled.known), default=0)
    for x, outcome in given:
        identity = _identity(options, x, outcome)
        if (number := ids.pop(identity, None)) is not None:
            old = known[number]
            is_its_source = old.source is not None and old.source == options.known_source
            if is_its_source or not outcome.error or old.outcome.error:  # A correction stands.
                known[number] = replace(old, outcome=outcome)
        elif not seen[identity]:
            last_id -= 1
            known[last_id] = Record(
                last_id, x, "known", frame, 0, outcome, source=options.known_source
            )
        # Under noise every row is an observation, so each in the journal stands for one row.
        seen[identity] = max(seen[identity] - 1, 0) if options.noisy else 1
    if outside := len(options.known) - len(given):
        message = (
            f"{outside} known points are outside the bounds, have another label or no whole "
            "number for an Integer, or break known_constraints: left out"
        )
        warnings.warn(message, UserWarning, stacklevel=5)
    return list(known.values())


def changes_of_known(
    options: Options, known: Sequence[Record], journaled: Contents
) -> tuple[list[Record], list[int]]:
    """For the journal: the `known` points that are new or changed, and the withdrawn ids."""
    lines = {record.id: told_fields(record) for record in journaled.known}
    kept = {record.id for record in known}
    gone = (record for record in journaled.known if record.id not in kept)
    if withdrawn := [record.id for record in gone if _is_observable(options, record.x)]:
        message = (
            f"{len(withdrawn)} known points of the journal are no longer in "
            f"{options.known_source}, and so no longer count"
        )
        warnings.warn(message, UserWarning, stacklevel=4)
    return [record for record in known if lines.get(record.id) != told_fields(record)], withdrawn


def _lost_by_their_file(
    options: Options, known: Sequence[Record], given: Sequence[tuple[Point, Outcome]]
) -> tuple[list[Record], bool]:
    """Those that came from the file which is given again, and that it no longer holds.

    The second result says whether that is all of them.
    """
    if not (of_the_file := [own for own in known if own.source == (options.known_source or "")]):
        return [], False
    held = {_identity(options, x, outcome) for x, outcome in given}
    lost = [own for own in of_the_file if _identity(options, own.x, own.outcome) not in held]
    return lost, len(lost) == len(of_the_file)


def _is_observable(options: Options, x: Point) -> bool:
    """The known constraints may have changed since the journal took the point."""
    try:
        observed(options, x)
    except ValueError:
        return False
    return True


def _identity(options: Options, x: Point, outcome: Outcome) -> bytes:
    return key(np.append(x, outcome.f) if options.noisy else x)


def design_so_far(options: Options, asked: Sequence[Record], known: int) -> tuple[int, Points]:
    """The size of the initial design, and those of its points that were `asked` for already."""
    n = len(options.bounds.lower)
    if any(record.iteration for record in asked):
        return 0, np.empty((0, n))  # A larger budget does not reopen the design.
    designed = [record.x for record in asked if record.step == "design"]
    remembered = max(known - len(options.known), 0) if options.is_design_default else 0
    return max(options.n_initial - remembered, 0), np.reshape(designed, (-1, n))


def catch_up(mads: Mads, options: Options, journaled: Contents, foreseen: set[int]) -> None:
    """Move `mads` to the journal's end, if that has ids that its checkpoint did not foresee."""
    later = [r for r in journaled.records + journaled.out if r.id not in foreseen]
    latest = max(later, key=lambda record: (record.iteration, record.id), default=None)
    iteration, frame = mads.state.iteration, journaled.last_frame
    if latest is not None and latest.iteration:
        iteration, frame = latest.iteration - 1, latest.frame if frame is None else frame
    if frame is None:
        return
    is_goal_new = 0 < journaled.goal_since == len(journaled.records)
    if is_goal_new or _differ(journaled.outputs, options.outputs):
        # The optimum has moved, so the poll starts wide again.
        mads.skip_to(iteration, mads.state.mesh.first_frame, converged=False)
    else:
        converged = journaled.last_frame is not None
        mads.skip_to(iteration, options.space.searched(frame), converged)


def _differ(then: OutputSpec, now: OutputSpec) -> bool:
    one, other = then.tolerance, now.tolerance
    if (then.goal, then.equality_tolerance) != (now.goal, now.equality_tolerance):
        return True
    if isinstance(one, SharedTolerance) or isinstance(other, SharedTolerance):
        return one != other
    return bool((np.abs(np.subtract(one, other)) > _SAME_TOLERANCE).any())
