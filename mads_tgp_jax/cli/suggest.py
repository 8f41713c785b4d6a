"""`mads-tgp suggest`."""

import argparse
import math
import sys

from mads_tgp_jax._common.files import append_to, bytes_of
from mads_tgp_jax.cli.laboratory import Laboratory
from mads_tgp_jax.cli.messages import Exit, assignments, notice
from mads_tgp_jax.engine.study import Study
from mads_tgp_jax.io.cells import Dialect
from mads_tgp_jax.io.sheet import Sheet
from mads_tgp_jax.io.writing import extended, lines, rows_for


def suggest(args: argparse.Namespace) -> Exit:
    """read a laboratory's sheet of experiments, and give the next rows"""
    path = args.sheet
    data = bytes_of(path) if path.exists() else b""
    flags = {name: flag for name in ("seed", "method") if (flag := getattr(args, name)) is not None}
    flags |= {"noisy": True} if args.noisy else {}
    lab = Laboratory(args.problem, path, data, **flags)
    dialect = lab.sheet.dialect
    if args.append and (dialect.is_workbook or (not data and path.suffix.lower() == ".xlsx")):
        raise ValueError("--append writes only to a CSV: for a workbook, paste the printed rows")
    for text in lab.notices:
        notice(text)
    notice(_summary(lab) if data else f"read 0 rows: {path} is empty, or does not exist yet")
    study = lab.study(args.count)
    if (best := _best(study)) is not None:
        notice(best)
    points = lab.suggestions(study, args.count)
    if len(points) < args.count:
        notice(f"only {len(points)} rows: all points are taken, or more results are needed first")
    if count := lab.count_of_near_repeats(points):
        notice(
            f"{count} of the new rows hardly differ from finished ones: if you cannot set the "
            "variables so finely, give each a step"
        )
    rows = rows_for(lab.sheet, points, lab.problem.variables)
    if args.append and rows:
        longer = extended(lab.data, rows, dialect)
        Sheet(path, longer, lab.problem)  # It raises now, if the next round could not read it.
        append_to(path, data, longer[len(data) :])
        notice(f"added {len(rows)} rows to {path}")
    # A person wants the titles. In a pipe they would be in the way, unless it starts the sheet.
    titles = [lab.sheet.header.titles] * (sys.stdout.isatty() or not data)
    delimiter = "\t" if dialect.is_workbook and sys.stdout.isatty() else dialect.delimiter
    print(lines(titles + rows, Dialect(delimiter)), end="")
    return Exit.OK


def _summary(lab: Laboratory) -> str:
    outcomes = [row.outcome for row in lab.sheet.experiments]
    failed = sum(outcome is not None and outcome.error is not None for outcome in outcomes)
    out = sum(outcome is None for outcome in outcomes)
    text = (
        f"read {len(outcomes)} rows: {len(outcomes) - failed - out} with results, "
        f"{failed} failed or incomplete, {out} still out"
    )
    is_spent = lab.budget is not None and len(outcomes) >= lab.budget
    return text + f"; that is all of max_evals = {lab.budget}" * is_spent


def _best(study: Study) -> str | None:
    answer, goal = study.answer(), study.problem.goal
    if (record := answer.record) is None:
        return None
    outputs = record.outcome.outputs or {}
    values = assignments({name: outputs[name] for name in goal.names if name in outputs})
    place = f"row {record.id + 1}" if record.id >= 0 else "a known point"
    title = "best so far"
    if not (answer.is_sure and goal.feasible(record.outcome.c)):
        title = "no row meets all the limits yet; the nearest"
    elif goal.n_objectives > 1:
        title = f"best so far, as a compromise among {len(answer.front)} rows on the front"
    estimate = " by the model's estimate," * (not math.isnan(answer.chance))
    point = assignments(study.problem.variables.params(record.x))
    return f"{title}:{estimate} {values} in {place} ({point})"
