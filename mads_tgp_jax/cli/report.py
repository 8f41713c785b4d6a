"""`mads-tgp report` and `mads-tgp export`."""

import argparse
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from mads_tgp_jax._common.files import bytes_of
from mads_tgp_jax.api.problem_file import read_problem, read_units
from mads_tgp_jax.api.result import result_of, run_of_result
from mads_tgp_jax.cli.laboratory import Laboratory
from mads_tgp_jax.cli.messages import Exit, notice
from mads_tgp_jax.cli.problems import is_problem_file, options_of
from mads_tgp_jax.engine.history import History
from mads_tgp_jax.report import require_html, run_of_journal, write_page
from mads_tgp_jax.report.page import can_draw
from mads_tgp_jax.report.run import Run


def report(args: argparse.Namespace) -> Exit:
    """write one self-contained HTML page about a run, finished or not"""
    source = args.sheet or args.journal
    output = args.output or source.with_suffix(".html")
    require_html(output)
    write_page(_run_in(args), output)
    if not can_draw():
        notice("the page has no pictures: they need the `plot` extra (matplotlib)")
    print(output)
    return Exit.OK


def export(args: argparse.Namespace) -> Exit:
    """write every result of a run as CSV, finished or not"""
    run = _run_in(args)
    # Each row has the number by which the report knows it. A known point has 0.
    numbers = np.array([run.number_of(record) for record in run.records], dtype=int)
    history = History(run.problem, run.records, numbers - 1)
    with tempfile.TemporaryDirectory() as folder:
        history.to_csv(path := args.output or Path(folder, "results.csv"), args.names)
        if not args.output:
            sys.stdout.write(path.read_text("utf-8"))
    return Exit.OK


def _run_in(args: argparse.Namespace) -> Run:
    if args.sheet:
        run = _of_a_sheet(args.journal, args.sheet)
    elif is_problem_file(args.journal):
        run = _of_a_problem(args.journal)
    else:
        run = run_of_journal(args.journal)
    units = read_units(args.journal) if is_problem_file(args.journal) else {}
    return replace(run, names=args.names, units={**run.units, **units})


def _of_a_problem(path: Path) -> Run:
    """By the file's goal, even if that has changed since the run."""
    arguments = read_problem(path, with_programs=False)
    journal = arguments.get("journal")
    if journal is None or not journal.exists():
        raise ValueError(
            f"{path} has no journal{f' at {journal}' * bool(journal)}: run it first, or name a "
            "laboratory's sheet after it"
        )
    return replace(run_of_journal(journal, options_of(path, arguments).problem), title=path.stem)


def _of_a_sheet(problem: Path, sheet: Path) -> Run:
    lab = Laboratory(problem, sheet, bytes_of(sheet))
    for text in lab.notices:
        notice(text)
    state = f"rows that are still out: {len(lab.out)}"
    run = run_of_result(result_of(lab.study()))
    run = replace(run, title=sheet.name, state=state, units=lab.units)
    return replace(run, is_sheet=True, notices=lab.notices)
