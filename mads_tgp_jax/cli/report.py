"""`mads-tgp report`."""

import argparse
from dataclasses import replace
from pathlib import Path

from mads_tgp_jax._common.files import bytes_of
from mads_tgp_jax.api.problem_file import read_problem
from mads_tgp_jax.api.result import result_of, run_of_result
from mads_tgp_jax.cli.laboratory import Laboratory
from mads_tgp_jax.cli.messages import Exit, notice
from mads_tgp_jax.cli.problems import is_problem_file, options_of
from mads_tgp_jax.report import require_html, run_of_journal, write_page
from mads_tgp_jax.report.page import can_draw
from mads_tgp_jax.report.run import Run


def report(args: argparse.Namespace) -> Exit:
    """write one self-contained HTML page about a run, finished or not"""
    source = args.sheet or args.journal
    output = args.output or source.with_suffix(".html")
    require_html(output)
    if args.sheet:
        run = _of_a_sheet(args.journal, args.sheet)
    elif is_problem_file(args.journal):
        run = _of_a_problem(args.journal)
    else:
        run = run_of_journal(args.journal)
    write_page(replace(run, names=args.names), output)
    if not can_draw():
        notice("the page has no pictures: they need the `plot` extra (matplotlib)")
    print(output)
    return Exit.OK


def _of_a_problem(path: Path) -> Run:
    """By the file's goal, even if that has changed since the run."""
    arguments = read_problem(path, with_programs=False)
    journal = arguments.get("journal")
    if journal is None or not journal.exists():
        raise ValueError(
            f"{path} has no journal{f' at {journal}' * bool(journal)}: run it first, or name a "
            "laboratory's sheet after it"
        )
    return replace(
        run_of_journal(journal, options_of(path, arguments).problem.goal), title=path.stem
    )


def _of_a_sheet(problem: Path, sheet: Path) -> Run:
    lab = Laboratory(problem, sheet, bytes_of(sheet))
    for text in lab.notices:
        notice(text)
    state = f"rows that are still out: {len(lab.out)}"
    run = run_of_result(result_of(lab.study()))
    return replace(run, title=sheet.name, state=state, is_sheet=True, notices=lab.notices)
