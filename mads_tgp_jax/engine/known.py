"""Points that were evaluated elsewhere, and how those given now join those in the journal."""

import contextlib
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.engine.options import Options
from mads_tgp_jax.io.journal_format import told_fields
from mads_tgp_jax.mads.cache import key
from mads_tgp_jax.problem.evaluation import Outcome, Past, Record


def admitted_known(options: Options) -> list[tuple[Point, Outcome]]:
    """The given known points that belong to the problem, as `Problem.observed` gives them."""
    admitted = []
    for x, outcome in options.known:
        with contextlib.suppress(ValueError):
            admitted.append((options.problem.observed(x), outcome))
    return admitted


def known_records(options: Options, past: Past, frame: Point) -> list[Record]:
    """The points evaluated elsewhere: the journal's, and those given that belong to the problem.

    One that is given again with other values replaces the journal's, unless the run is noisy.
    A file that is given again has the last word on all the points that came from it.
    """
    # The known constraints may have changed since the journal took a point.
    known = {record.id: record for record in past.known if options.problem.includes(record.x)}
    given = admitted_known(options)
    lost, is_another_file = _lost_by_their_file(options, list(known.values()), given)
    for record in lost:
        if is_another_file:  # It only has the same name, and so has no say over this point.
            known[record.id] = replace(record, source=None)
        else:
            del known[record.id]
    ids = {} if options.problem.noisy else {key(record.x): record.id for record in known.values()}
    evaluated = [record for record in past.records if not record.cheap]
    seen = Counter(_identity(options, r.x, r.outcome) for r in [*evaluated, *known.values()])
    last_id = min((record.id for record in past.known), default=0)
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
        seen[identity] = max(seen[identity] - 1, 0) if options.problem.noisy else 1
    if outside := len(options.known) - len(given):
        message = (
            f"{outside} known points are outside the bounds, have another label or no whole "
            "number for an Integer, or break known_constraints: left out"
        )
        warnings.warn(message, UserWarning, stacklevel=5)
    return list(known.values())


def changes_of_known(
    options: Options, known: Sequence[Record], past: Past
) -> tuple[list[Record], list[int]]:
    """For the journal: the `known` points that are new or changed, and the withdrawn ids."""
    lines = {record.id: told_fields(record) for record in past.known}
    kept = {record.id for record in known}
    gone = (record for record in past.known if record.id not in kept)
    if withdrawn := [record.id for record in gone if options.problem.includes(record.x)]:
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
    if not (
        of_the_file := [record for record in known if record.source == (options.known_source or "")]
    ):
        return [], False
    held = {_identity(options, x, outcome) for x, outcome in given}
    lost = [r for r in of_the_file if _identity(options, r.x, r.outcome) not in held]
    return lost, len(lost) == len(of_the_file)


def _identity(options: Options, x: Point, outcome: Outcome) -> bytes:
    return key(np.append(x, outcome.f) if options.problem.noisy else x)
