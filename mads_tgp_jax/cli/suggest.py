"""`mads-tgp suggest`."""

import argparse
import math
import sys

from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax._common.files import append_to, bytes_of
from mads_tgp_jax._common.numbers import plain
from mads_tgp_jax.api.problem_file import read_units
from mads_tgp_jax.api.result import result_of
from mads_tgp_jax.cli.laboratory import Laboratory
from mads_tgp_jax.cli.messages import Exit, assignments, notice
from mads_tgp_jax.cli.predictions import least_rows, predictions_at, table_of, titles_for
from mads_tgp_jax.engine.study import Study
from mads_tgp_jax.io.cells import Dialect
from mads_tgp_jax.io.header import folded
from mads_tgp_jax.io.sheet import Sheet
from mads_tgp_jax.io.writing import extended, lines, rows_for
from mads_tgp_jax.report.entries import LEVEL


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
    if lab.can_predict and rows:
        _add_predictions(lab, study, points, rows, lab.units | read_units(args.problem))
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


def _add_predictions(
    lab: Laboratory, study: Study, points: Points, rows: list[list[str]], units: dict[str, str]
) -> None:
    """Show them, and put them in those of their columns that the sheet has."""
    percentages = {name for name, unit in units.items() if unit == "%"}
    percentages |= {limit.name for limit in lab.problem.goal.limits if limit.is_percentage}
    try:
        predictions = predictions_at(result_of(study), points, percentages)
    except (ArithmeticError, ValueError) as error:  # The rows are of use without them.
        notice(f"no predictions: {error}")
        return
    if not predictions:
        least = least_rows(lab.problem.variables)
        notice(f"predictions need {least} rows with results, which are not all the same")
        return
    header, is_kept = lab.sheet.header, False
    spare = {folded(t): i for i, t in enumerate(header.titles) if i not in header.columns.values()}
    for name, found in predictions.items():
        for place, title in enumerate(titles_for(name)):
            if (i := spare.get(folded(title))) is not None:
                is_kept = True
                for row, values in zip(rows, found, strict=False):
                    row[i] = plain([values[place]]).replace(".", lab.sheet.decimal)
    columns = ", ".join(map(repr, titles_for(next(iter(predictions)))))
    hint = f" To keep them in the sheet, give it the columns {columns}." * (not is_kept)
    notice(f"the new rows' likely results, each with a {LEVEL:.0%} interval.{hint}")
    print(table_of(predictions), file=sys.stderr)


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
    params = study.problem.variables.params(record.x)
    values = assignments(goal.quantities(record.outcome, params)[0])
    place = f"row {record.id + 1}" if record.id >= 0 else "a known point"
    title = "best so far"
    if not (answer.is_sure and goal.feasible(record.outcome.c)):
        title = "no row meets all the limits yet; the nearest"
    elif goal.n_objectives > 1:
        title = f"best so far, as a compromise among {len(answer.front)} rows on the front"
    estimate = " by the model's estimate," * (not math.isnan(answer.chance))
    return f"{title}:{estimate} {values} in {place} ({assignments(params)})"
