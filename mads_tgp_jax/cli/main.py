"""The command's arguments, and how it ends."""

import argparse
import contextlib
import io
import math
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import mads_tgp_jax as mt
from mads_tgp_jax.blackbox.reading import ENDS
from mads_tgp_jax.cli.bench import bench
from mads_tgp_jax.cli.check import check
from mads_tgp_jax.cli.demo import demo
from mads_tgp_jax.cli.messages import EXIT_CODES, Exit, describe, notice
from mads_tgp_jax.cli.report import export, report
from mads_tgp_jax.cli.run import run
from mads_tgp_jax.cli.suggest import suggest
from mads_tgp_jax.problems import PROBLEMS
from mads_tgp_jax.search.methods import DEFAULT_METHOD, METHODS, WITHOUT_JAX


def entry() -> None:
    """The command itself. Unlike `main`, it owns its process and may change JAX's settings."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A label need not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.exit(main(prepare=_keep_compilations))


def main(
    arguments: Sequence[str] | None = None, prepare: Callable[[str], None] | None = None
) -> int:
    args = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *details: notice(
                str(message)
                .replace("noisy=True", "--noisy")
                .replace("same_deck=True", "--same-deck")
            )
            if prepare and args.command not in (check, export, bench):
                prepare(getattr(args, "method", None) or DEFAULT_METHOD)
            return int(args.command(args))
    except (ValueError, OSError) as error:
        notice(f"error: {describe(error)}")
        return Exit.MISTAKE
    except mt.SurrogateError as error:
        notice(f"error: {error}")
        return Exit.SYSTEM
    except KeyboardInterrupt:
        return Exit.INTERRUPTED


def _keep_compilations(method: str) -> None:
    if method in WITHOUT_JAX or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "mads-tgp")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return  # Without a folder to keep them in, JAX compiles again in each run.
    import jax

    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="mads-tgp", description=mt.__doc__, epilog=EXIT_CODES)
    parser.add_argument("--version", action="version", version=mt.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(command: Callable[[argparse.Namespace], Exit]) -> argparse.ArgumentParser:
        about = command.__doc__
        subparser = commands.add_parser(
            command.__name__, help=about, description=about, epilog=EXIT_CODES
        )
        subparser.set_defaults(command=command)
        return subparser

    runner, checker, suggester, demonstrator = add(run), add(check), add(suggest), add(demo)
    for each in (runner, checker):
        each.add_argument(
            "parameters", type=Path, metavar="FILE", help="a .toml problem file, or NOMAD's"
        )
        each.add_argument("--timeout", type=_positive, help="end a call after this many seconds")
        each.add_argument(
            "--output-line", choices=ENDS, help="the line to read when several fit the outputs"
        )
        each.add_argument(
            "--equality-tolerance",
            type=_positive,
            help="how far from 0 an EQPB may be (by H_MIN, or 1e-6)",
        )
    checker.add_argument(
        "--at",
        nargs="+",
        action="extend",
        metavar="NAME=VALUE",
        help="the point: any variables by name, a number for each, or best (the journal's answer)",
    )
    runner.add_argument(
        "--solution-outputs",
        action="store_true",
        help="write the outputs after x in SOLUTION_FILE, as NOMAD 4 does",
    )
    demonstrator.add_argument("problem", choices=PROBLEMS, type=str.lower)
    suggester.add_argument("problem", type=Path, help="a .toml problem file")
    suggester.add_argument("sheet", type=Path, help="the experiments so far, as CSV or .xlsx")
    suggester.add_argument(
        "-n", "--count", type=_at_least(1), default=1, help="how many rows to suggest"
    )
    suggester.add_argument("--append", action="store_true", help="add them to the CSV, or start it")
    for each in (runner, demonstrator, suggester):
        each.add_argument("--method", choices=METHODS, help=f"the search ({DEFAULT_METHOD})")
        each.add_argument("--seed", type=_at_least(0), help="the same seed gives the same run")
        each.add_argument("--noisy", action="store_true", help="the outputs vary from call to call")
    for each in (runner, demonstrator):
        each.add_argument("--max-evals", "--budget", type=_at_least(1), help="the budget")
        each.add_argument("--json", action="store_true", help="print the result alone, as JSON")
        each.add_argument("--quiet", action="store_true", help="show no progress")
    runner.add_argument("--same-deck", action="store_true", help="the last edit changed no output")
    runner.add_argument("--workers", type=_at_least(1), help="calls to keep in flight")
    demonstrator.add_argument("--journal", type=Path, help="a journal to keep, and to resume from")
    demonstrator.add_argument("--report", type=Path, help="write the run's report to this .html")
    keeping = runner.add_mutually_exclusive_group()
    keeping.add_argument("--journal", type=Path, help="in place of the one beside FILE")
    keeping.add_argument("--no-journal", action="store_true", help="a kill then loses the run")
    for each, usual in ((add(report), "JOURNAL with .html"), (add(export), "standard output")):
        each.add_argument("journal", type=Path, help="the run's journal, or its problem file")
        each.add_argument("sheet", type=Path, nargs="?", help="a laboratory's, after its problem")
        each.add_argument("--output", "-o", type=Path, help=f"in place of {usual}")
        each.add_argument("--names", nargs="+", metavar="NAME", help="of the variables, in order")
    timer = add(bench)
    timer.add_argument(
        "--points", type=_at_least(2), nargs="+", default=[100, 1000], help="of the data, in turn"
    )
    timer.add_argument("--sweep", type=_at_least(1), default=20_000, help="points to predict at")
    return parser


def _at_least(least: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}")
        return int(text)

    return whole_number


def _positive(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")
