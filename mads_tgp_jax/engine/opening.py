"""Builds a `Study`, and brings it up to date with its past: a journal, or a sheet's rows.

Nothing is proposed or fitted again.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.engine.absent import AbsentOutputs
from mads_tgp_jax.engine.checkpoint import Checkpoints, UnusableError
from mads_tgp_jax.engine.history import outputs_at
from mads_tgp_jax.engine.known import changes_of_known, known_records, sorted_out
from mads_tgp_jax.engine.ledger import Ledger
from mads_tgp_jax.engine.noise import IS_NOISY
from mads_tgp_jax.engine.options import Options
from mads_tgp_jax.engine.study import Study
from mads_tgp_jax.io.journal import Journal
from mads_tgp_jax.mads.cache import key
from mads_tgp_jax.problem.evaluation import CONTROL, Evaluation, Past, Record
from mads_tgp_jax.problem.feasibility import SharedTolerance
from mads_tgp_jax.problem.goal import Goal
from mads_tgp_jax.problem.rows import space_of

_FIRST_RESULTS = 6  # give an equality its size
_OLD_STARTS = 3  # of the best points from before an edit to the deck
_SAME_TOLERANCE = 1e-12  # A smaller change, as from 0 to NOMAD's 1e-13, reopens no converged run.


def open_study(
    options: Options,
    past: Past | None = None,
    identity: dict[str, Any] | None = None,
    deck: dict[str, str] | None = None,
) -> Study:
    """The run of these options, from its journal if it has one, and otherwise from `past`.

    `identity` is what a journal must agree with, beside the problem. `deck` is the simulator's
    fingerprint, if it has one.
    """
    study = Study(options)  # A bad surrogate is refused before the journal is touched.
    for _, outcome in options.known:
        if misfit := study.ledger.misfit(outcome):
            raise ValueError(f"among the known points, {misfit}")
    try:
        if options.journal is not None:
            study.journal = Journal(options.journal, options.problem, identity)
            past = _journaled(study.journal, options, deck)
        variables = options.problem.variables
        if any(len(labels) > variables.box.upper[i] + 1 for i, labels in variables.choices.items()):
            # The past has labels that the problem has dropped, and those need coordinates too.
            options = replace(options, space=space_of(options.problem, options.starts))
            study.options = options
            study.restart_search()
        past = past or Past()
        given, corrected = sorted_out(options, past)
        _resume(study, replace(past, records=[corrected.get(r.id, r) for r in past.records]), given)
        if (journal := study.journal) is not None:
            journal.add_changes()
            for record in corrected.values():
                journal.add_result(record, corrects=True)
            known = study.ledger.known + study.ledger.outside
            changed, withdrawn = changes_of_known(options, known, past)
            journal.add_withdrawn(withdrawn)
            journal.add_known(changed)
        review(study)  # A kill may have come between a control and its correction.
    except BaseException:
        study.close()
        raise
    return study


def revise(
    study: Study,
    corrected: Sequence[Record] = (),
    withdrawn: Sequence[Record] = (),
    again: Sequence[Record] = (),
) -> None:
    """Change past results. The searches have acted on the old ones, so they start afresh.

    Each of `corrected` replaces the record with its id. The points of `again` become pending.
    """
    # The file of a known point no longer decides its value.
    new = {record.id: replace(record, source=None) for record in corrected}
    gone, ledger = {record.id for record in withdrawn}, study.ledger
    again = [record for record in again if record.step != CONTROL]
    if study.journal is not None:
        study.journal.add_known([record for record in new.values() if record.id < 0])
        for record in (record for record in new.values() if record.id >= 0):
            study.journal.add_result(record, corrects=True)
        study.journal.add_withdrawn(sorted(gone), again)
    records, known = (
        [new.get(old.id, old) for old in each if old.id not in gone]
        for each in (ledger.records, ledger.known + ledger.outside)
    )
    out, awaited = [*study.pending.values(), *again], study.pending.keys() - study.abandoned
    past = Past(records, known, out, awaited, study.cancelled, cheap_cost=ledger.cheap_cost)
    past.void = [*study.void, *withdrawn]
    study.options, study.has_news = replace(study.options, known=()), True
    study.restart_search()
    _resume(study, past, unsent=study.unsent)


def review(study: Study) -> list[Record]:
    """Call it after each result, which may change what earlier ones mean.

    A control may show a result to be garbage, and the first results may show an equality to be of
    another size. Returns the results that it has corrected.
    """
    # Vectors of another length may void earlier sums of squares, and the models of their entries.
    has_lapsed = study.mads.state.composition and not study.ledger.composition
    if (mended := study.ledger.mended()) or has_lapsed:
        revise(study, mended)
    ledger, goal, suspects = study.ledger, study.problem.goal, study.suspects
    refuted = list(ledger.outliers.refuted(suspects))
    corrected = [
        replace(r, outcome=replace(right.outcome, seconds=r.outcome.seconds))
        for r, right in refuted
    ]
    study.void = [*study.void, *(wrong for wrong, _ in refuted)]
    if any(record.step != CONTROL and record.id not in study.held for record in corrected):
        revise(study, corrected)
    elif corrected:  # MADS has seen none of them, and so goes on as if they had been right.
        new = {record.id: record for record in corrected}
        if study.journal is not None:
            for record in corrected:
                study.journal.add_result(record, corrects=True)
        records = ledger.known + ledger.outside + [new.get(r.id, r) for r in ledger.records]
        study.held |= {
            r.id: (r, e) for r, e in _fill(study, records, ledger.cheap_cost) if r.id in study.held
        }
    if corrected or suspects or (ledger.true and ledger.true[-1].step == CONTROL):
        study.find_suspects()
    if goal.unscaled and _scaled(goal, study.ledger.known, study.ledger.true) != goal:
        revise(study)
    is_settled = not study.suspects or study.ledger.spent + 1 > study.options.max_evals
    if study.ledger.outliers.noise and is_settled and not study.has_told_of_noise:
        study.has_told_of_noise = True
        warnings.warn(IS_NOISY, UserWarning, stacklevel=4)
    for wrong, right in refuted:
        warnings.warn(_refutation(study, wrong, right), UserWarning, stacklevel=4)
    return corrected


def _refutation(study: Study, wrong: Record, right: Record) -> str:
    said, found = (outputs_at(study.problem, record) for record in (wrong, right))
    names = [name for name in said if not np.array_equal(said[name], found.get(name, ()))]
    names = [name for name in names if not np.ndim(said[name])] or names
    then, now = (
        ", ".join(f"{name} = {each.get(name)}" for name in names) for each in (said, found)
    )
    return (
        f"a call at {study.problem.variables.stated(wrong.x)} gave {then}, which is garbage: "
        f"another there {'failed' if right.outcome.failed else f'gave {now}'}. "
        "That result now stands in its place"
    )


def _fill(
    study: Study, records: Sequence[Record], cheap_cost: float, goal_since: int = 0
) -> list[tuple[Record, Evaluation]]:
    """Give the study a new ledger of these results. MADS is told nothing."""
    study.ledger = ledger = Ledger(study.options, cheap_cost)
    study.checkpoints, results = Checkpoints(study.options), []
    for record in records:
        if misfit := ledger.misfit(record.outcome):
            raise ValueError(f"the journal is of another problem: in it, {misfit}")
        results.append((record, study.keep(record)))
        if len(ledger.records) <= goal_since:
            ledger.patience.idle = 0  # It starts anew with each goal.
    return results


def _scaled(goal: Goal, *lists: Sequence[Record]) -> Goal:
    """By the first results in each list."""
    worked = ((r.outcome for r in each if not (r.outcome.failed or r.cheap)) for each in lists)
    return goal.scaled([outcome for each in worked for outcome in islice(each, _FIRST_RESULTS)])


def _journaled(journal: Journal, options: Options, deck: dict[str, str] | None) -> Past:
    """The journal's contents, judged by this run's goal."""
    journal.note_limits(options.max_evals, options.target, options.cheap_cost)
    problem, then = options.problem, journal.contents
    if deck is not None:
        # A new variable needs a placeholder, and its `earlier` vouches for the results so far.
        names, old = problem.variables.names, then.variables.get("names", ())
        is_new = any(names[i] not in old for i in problem.variables.earlier)
        is_vouched = bool(is_new and then.records and deck != then.deck)
        journal.note_deck(deck, options.same_deck or is_vouched)
    outside = [record.id for record in then.records if problem.excludes(record.x)]
    if (is_edited := journal.note_variables(outside)) and outside:
        message = (
            f"{len(outside)} of the journal's {len(then.records)} results lie outside the problem "
            "as it is now: they are kept, but cannot be the answer"
        )
        warnings.warn(message, UserWarning, stacklevel=4)
    then.void += [record for _, records in then.shelved for record in records]
    past = then.under(problem.goal)
    AbsentOutputs(problem).see(r.outcome for r in past.records + past.known).check_journaled()
    goal = _scaled(problem.goal, past.known, past.records)
    is_goal_new = 0 < past.goal_since == len(past.records)
    past.has_goal_changed = is_goal_new or is_edited or _differ(then.problem.goal, goal)
    past.last_frame = then.last_frame
    is_spent = len(past.records) >= options.max_evals
    if is_spent and all(record.outcome.failed for record in past.records + past.known):
        # The simulator may have been down all along, and the run has nothing else to go on with.
        again = [record for record in past.records if not (record.cheap or record.outside)]
        journal.add_withdrawn([record.id for record in past.records], again)
        past.records, past.out = [], again
    # Somebody may still be running a point that is now out of bounds, and will tell its result.
    past.out, past.cancelled = (
        [replace(record, outside=problem.excludes(record.x)) for record in records]
        for records in (past.out, past.cancelled)
    )
    return past


def _differ(then: Goal, now: Goal) -> bool:
    one, other = then.tolerance, now.tolerance
    if (then.stored(), then.equality_tolerance) != (now.stored(), now.equality_tolerance):
        return True
    if isinstance(one, SharedTolerance) or isinstance(other, SharedTolerance):
        return one != other
    return bool((np.abs(np.subtract(one, other)) > _SAME_TOLERANCE).any())


def _resume(
    study: Study, past: Past, given: Sequence[Record] = (), unsent: Sequence[Record] = ()
) -> None:
    """Fills a new ledger, and tells the past to a MADS that has been told nothing."""
    options, space = study.options, study.options.space
    known = known_records(options, past, given, space.frame(study.mads.state.mesh.frame))
    goal = _scaled(study.problem.goal, [r for r in known if not r.outside], past.records)
    study.options = options = replace(options, problem=replace(study.problem, goal=goal))
    if study.journal is not None:
        study.journal.note_goal(goal)
    study.void = past.void
    cheap_cost = options.cheap_cost or past.cheap_cost
    results = _fill(study, known + past.records, cheap_cost, past.goal_since)
    true = [
        (record, evaluation)
        for record, evaluation in results
        if not record.cheap and record.step != CONTROL and study.is_modelled(record)
    ]
    try:
        restored, proposed = study.checkpoints.restore(past.checkpoint, study.mads, true)
    except UnusableError:
        study.restart_search()
        restored, proposed = set(), []
    study.cancelled = list(past.cancelled)
    study.find_suspects()
    for record, evaluation in results:
        if record.id not in restored:
            study.inform(record, evaluation)
    foreseen = (
        restored
        | {r.id for r in proposed}
        | {r.id for r in past.records if r.cheap or r.step == CONTROL}
    )
    _catch_up(study, past, foreseen)
    _reserve(study, past, [*proposed, *unsent])
    asked = [*study.records, *study.pending.values(), *study.unsent, *study.cancelled]
    study.next_id = max([0, *(record.id + 1 for record in asked + past.out + past.void)])
    _start_design(study, asked, past.before_edit)


def _catch_up(study: Study, past: Past, foreseen: set[int]) -> None:
    """Move MADS to the end of the past, if that has ids that its checkpoint did not foresee."""
    mads, later = study.mads, [r for r in past.records + past.out if r.id not in foreseen]
    latest = max(later, key=lambda record: (record.iteration, record.id), default=None)
    iteration, frame = mads.state.iteration, past.last_frame
    if latest is not None and latest.iteration:
        iteration, frame = latest.iteration - 1, latest.frame if frame is None else frame
    if frame is None:
        return
    if past.has_goal_changed:  # The optimum has moved, so the poll starts wide again.
        mads.skip_to(iteration, mads.state.mesh.first_frame, converged=False)
    else:
        mads.skip_to(iteration, study.options.space.searched(frame), past.last_frame is not None)


def _reserve(study: Study, past: Past, proposed: list[Record]) -> None:
    """Take on the points without a result: those handed out, and those only `proposed`."""
    # Under noise, a point that is out may be a replicate.
    told = set() if study.problem.noisy else study.ledger.told
    study.pending = {r.id: r for r in past.out if key(r.x) not in told or r.step == CONTROL}
    study.abandoned = {i for i, r in study.pending.items() if not r.outside} - past.awaited
    points = told | {key(record.x) for record in past.out}
    ids = {record.id for record in past.records + past.out + past.cancelled}
    proposed = [r for r in proposed if study.problem.domain.contains(r.x) and not r.cheap]
    study.unsent = [r for r in proposed if key(r.x) not in points and r.id not in ids]
    cache, given_up = study.mads.state.cache, set(study.cancelled)
    for record in [*study.cancelled, *study.pending.values(), *study.unsent]:
        if record.step == CONTROL or record.outside:  # The search never sees it.
            continue
        cache.reserve(u := study.options.space.inward(record.x))
        if record in given_up or record.id in study.abandoned:
            cache.give_up(u)


def _best_apart(study: Study, records: list[Record]) -> list[Point]:
    """The best few points, each at least a first frame from those before it."""
    goal, space, mesh = study.problem.goal, study.options.space, study.mads.state.mesh
    complete = [record for record in records if not (record.outcome.error or record.cheap)]
    complete = [record for record in complete if not study.problem.excludes(record.x)]
    best: list[Point] = []
    for record in sorted(complete, key=lambda r: goal.rank(r.outcome.f, r.outcome.c)):
        others = space.inward(np.reshape(best, (-1, len(record.x))))
        if len(best) < _OLD_STARTS and (mesh.distance(others, space.inward(record.x)) > 1).all():
            best.append(record.x)
    return best


def _start_design(study: Study, asked: list[Record], before_edit: list[Record]) -> None:
    """Give MADS its starts, and the part of the initial design that has not been `asked` for."""
    options, space = study.options, study.options.space
    size, designed = options.n_initial, [r.x for r in asked if r.step == "design" and not r.outside]
    if any(record.iteration for record in asked):
        size, designed = 0, []  # A larger budget does not reopen the design.
    elif options.is_design_default:  # The journal's known points stand in for its points too.
        size = max(size - max(len(study.ledger.known) - len(options.known), 0), 0)
    starts = np.vstack([options.starts, *_best_apart(study, before_edit)])
    starts = space.inward(starts) if space.free.any() else np.empty((1, 0))
    study.mads.start(starts, size, space.inward(np.reshape(designed, (-1, len(space.free)))))
