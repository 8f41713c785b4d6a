"""Points that were evaluated elsewhere, and how those given now join those in the journal."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.engine.corrections import filled_in
from mads_tgp_jax.engine.options import Options
from mads_tgp_jax.io.journal_format import told_fields
from mads_tgp_jax.mads.cache import key
from mads_tgp_jax.problem.evaluation import CONTROL, Outcome, Past, Record
from mads_tgp_jax.problem.goal import Goal, vectors_of
from mads_tgp_jax.problem.nearby import Nearby
from mads_tgp_jax.problem.rounding import PRINTING


def sorted_out(options: Options, past: Past) -> tuple[list[Record], dict[int, Record]]:
    """The given known points, as records without ids; and by id the evaluations that they correct.

    A row at the point of an evaluation is that evaluation, and has the last word on its values. But
    one that only repeats what has since been withdrawn or corrected is passed over.
    """
    problem, given, corrected, left_out = options.problem, [], dict[int, Record](), 0
    true = Nearby(problem.variables, (record for record in past.records if not record.cheap))
    void = Nearby(problem.variables, past.void)
    for x, outcome in options.known:
        if (placed := problem.placed(x)) is None:
            left_out += 1
        elif any(
            _repeats(problem.goal, outcome, old.outcome) for old in void.printed_as(placed[0])
        ):
            continue
        elif problem.noisy or not (same := true.printed_as(placed[0])):
            source, frame = options.known_source, np.zeros(len(x))
            given.append(
                Record(-1, placed[0], "known", frame, 0, outcome, False, source, placed[1])
            )
        else:
            is_repeat = any(_repeats(problem.goal, outcome, old.outcome) for old in same)
            if not is_repeat and (new := filled_in(problem, same[0], outcome, replaces=True)):
                # Its controls take the new values too, or they would outvote them.
                controls = [old for old in same if old.step == CONTROL]
                corrected |= {old.id: replace(old, outcome=new) for old in [same[0], *controls]}
    if left_out:
        message = (
            f"{left_out} known points are left out: they are far outside the bounds, have "
            "another value of a fixed variable, or break a linear equality"
        )
        warnings.warn(message, UserWarning, stacklevel=4)
    if corrected:
        message = f"known corrects {len(corrected)} of the journal's evaluations"
        warnings.warn(message, UserWarning, stacklevel=4)
    return given, corrected


def known_records(
    options: Options, past: Past, given: Sequence[Record], frame: Point
) -> list[Record]:
    """The points evaluated elsewhere: the journal's, and those `given` now.

    One that is given again with other values replaces the journal's, unless the run is noisy.
    A file that is given again has the last word on all the points that came from it.
    """
    # The known constraints may have changed since the journal took a point.
    placed = ((record, options.problem.placed(record.x)) for record in past.known)
    known = {record.id: replace(record, outside=place[1]) for record, place in placed if place}
    lost, is_another_file = _lost_by_their_file(options, list(known.values()), given)
    for record in lost:
        if is_another_file:  # It only has the same name, and so has no say over this point.
            known[record.id] = replace(record, source=None)
        else:
            del known[record.id]
    is_noisy = options.problem.noisy
    ids = {} if is_noisy else {key(record.x): record.id for record in known.values()}
    evaluated = [record for record in past.records if not record.cheap]
    seen = Counter(_identity(options, record) for record in [*evaluated, *known.values()])
    last_id = min([0, *(record.id for record in past.known + past.void)])
    for record in given:
        identity = _identity(options, record)
        if (number := ids.pop(identity, None)) is not None:
            old = known[number]
            is_its_source = old.source is not None and old.source == options.known_source
            if is_its_source or not record.outcome.error or old.outcome.error:
                known[number] = replace(old, outcome=record.outcome)  # Else a correction stands.
        elif not seen[identity]:
            last_id -= 1
            known[last_id] = replace(record, id=last_id, frame=frame)
        # Under noise every row is an observation, so each in the journal stands for one row.
        seen[identity] = max(seen[identity] - 1, 0) if is_noisy else 1
    return list(known.values())


def changes_of_known(
    options: Options, known: Sequence[Record], past: Past
) -> tuple[list[Record], list[int]]:
    """For the journal: the `known` points that are new or changed, and the withdrawn ids."""
    lines = {record.id: told_fields(record) for record in past.known}
    kept = {record.id for record in known}
    gone = (record for record in past.known if record.id not in kept)
    if withdrawn := [record.id for record in gone if options.problem.placed(record.x)]:
        message = (
            f"{len(withdrawn)} known points of the journal are no longer in "
            f"{options.known_source}, and so no longer count"
        )
        warnings.warn(message, UserWarning, stacklevel=4)
    return [record for record in known if lines.get(record.id) != told_fields(record)], withdrawn


def _lost_by_their_file(
    options: Options, known: Sequence[Record], given: Sequence[Record]
) -> tuple[list[Record], bool]:
    """Those that came from the file which is given again, and that it no longer holds.

    The second result says whether that is all of them.
    """
    if not (
        of_the_file := [record for record in known if record.source == (options.known_source or "")]
    ):
        return [], False
    held = {_identity(options, record) for record in given}
    lost = [r for r in of_the_file if _identity(options, r) not in held]
    return lost, len(lost) == len(of_the_file)


def _identity(options: Options, record: Record) -> bytes:
    return key(np.append(record.x, record.outcome.f) if options.problem.noisy else record.x)


def _repeats(goal: Goal, row: Outcome, earlier: Outcome) -> bool:
    """Whether they differ by no more than printing, in each output that the row has."""
    if row.outputs is None or earlier.outputs is None or row.failed or earlier.failed:
        return row.agrees_with(earlier, PRINTING)
    # Near its limit, an output's rounding is no small share of its entry in c.
    new, old = vectors_of(row), vectors_of(earlier)
    return all(
        np.isnan(new[name]).all()
        or (
            len(new[name]) == len(old[name])
            and (np.isnan(new[name]) | np.isclose(new[name], old[name], PRINTING, 0)).all()
        )
        for name in goal.needs((), row.outputs)
    )
