"""What the commands print, and their exit codes."""

import json
import sys
from collections.abc import Mapping
from enum import IntEnum
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from mads_tgp_jax._common.arrays import stored
from mads_tgp_jax._common.numbers import plain
from mads_tgp_jax.api.result import run_of_result
from mads_tgp_jax.api.verdict import GO_ON
from mads_tgp_jax.engine.study import Status
from mads_tgp_jax.io.journal_format import stored_output
from mads_tgp_jax.report.entries import LEVEL, interval_texts, text_of_output

EXIT_CODES = (
    "Exit codes: 0 a feasible answer; 1 no feasible point was found, or the problem looks "
    "unbounded or noisy; 2 a mistake in the command or its files; 3 the system failed during the "
    "run, as with a full disk or a simulator that is down; 130 Ctrl-C, SIGTERM or SIGHUP."
)

_NUMBERS = ("x", "fun", "maxcv", "fun_std", "x_std", "feasible_probability")


class Exit(IntEnum):
    """The exit codes, which `EXIT_CODES` explains."""

    OK = 0
    NO_ANSWER = 1
    MISTAKE = 2
    SYSTEM = 3
    INTERRUPTED = 130


def notice(text: str) -> None:
    """On one line, unless it marks a place in an expression."""
    print("mads-tgp:", text if " ^\n" in text else " ".join(text.splitlines()), file=sys.stderr)


def describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error)


def result_in(error: BaseException) -> OptimizeResult:
    """The run that an error or a signal ended. An error from before the run is raised again."""
    if "result" not in vars(error):
        raise error
    if isinstance(error, Exception):
        notice(f"error: {describe(error)}")
    return vars(error)["result"]


def conclude(
    result: OptimizeResult, journal: Path | None, as_json: bool, is_nomad: bool = True
) -> Exit:
    failed = sum(map(bool, compress(result.history.error, ~result.history.cheap)))
    if as_json:
        summary = {name: stored(result[name]) for name in _NUMBERS if name in result}
        summary |= {name: result[name] for name in ("success", "status", "message", "nfev", "nit")}
        if "front" in result:
            summary["front"] = {name: stored(getattr(result.front, name)) for name in ("x", "f")}
        summary |= {"params": result.params} if "params" in result else {}
        if result.get("outputs"):
            summary["outputs"] = {name: stored_output(v) for name, v in result.outputs.items()}
        if "intervals" in result:
            summary["intervals"] = {name: stored(ends) for name, ends in result.intervals.items()}
            summary |= {"correlations": stored(result.correlations), "unfixed": result.unfixed}
        summary |= {"cost": result.cost} if "cost" in result else {}
        print(json.dumps(summary | {"failed": failed, "journal": journal and str(journal)}))
    else:
        print(_in_the_commands_words(result.message, journal, is_nomad))
        if result.get("outputs"):
            print(_answer(result))
        elif result.maxcv >= 0:
            fun = _objectives(result.fun, result.get("fun_std"))
            print(f"f = {fun}" + bool(result.maxcv) * f"  (violation {result.maxcv:g})")
            print("x =", plain(result.x))
        if "front" in result:
            print(len(result.front), "points on the front")
        print(f"{result.nfev} evaluations ({failed} failed) in {result.nit} iterations")
        if "cost" in result:
            errors = list(compress(result.history.error, result.history.cheap))
            count = f"{len(errors)} cheap ones too ({sum(map(bool, errors))} failed)"
            print(f"{count}, for a cost of {result.cost:.4g}")
        if "folder" in result:
            print("its files:", result.folder)
        elif result.get("outputs"):
            print("its files were not kept: to make them again, run mads-tgp check with --at best")
        if journal:
            print("journal:", journal)
    ending = {Status.INTERRUPTED: Exit.INTERRUPTED, Status.ERROR: Exit.SYSTEM}
    return ending.get(result.status, Exit.OK if result.success else Exit.NO_ANSWER)


def assignments(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {text_of_output(value)}" for name, value in values.items())


def _objectives(f: Any, deviation: Any) -> str:
    """Each objective, and under noise its standard deviation."""
    if deviation is None:
        return " ".join(f"{value:.10g}" for value in np.ravel(f))
    pairs = zip(np.ravel(f), np.ravel(deviation), strict=True)
    return " ".join(f"{value:.6g} ± {error:.2g}" for value, error in pairs)


def _answer(result: OptimizeResult) -> str:
    """Each output of the goal beside its limits, and then the variables."""
    run = run_of_result(result)
    goal, lines = run.goal, []
    values, _ = goal.quantities(run.best.outcome, result.params)
    deviations = dict(zip(goal.objectives, np.ravel(result.get("fun_std", [])), strict=False))
    for name, entries in values.items():
        error = f" ± {deviations[name]:.2g}" if name in deviations else ""
        limits = ", ".join(str(limit) for limit in goal.limits if limit.name == name)
        lines.append(f"{name} = {text_of_output(entries)}{error}" + f"  ({limits})" * bool(limits))
    lines.append(f"at {assignments(result.params)}")
    if "intervals" in result:
        texts = interval_texts(result.intervals, result.unfixed)
        lines += [f"{LEVEL:.0%} intervals:", *(f"  {n}: {t}" for n, t in texts.items() if t)]
    return "\n".join(lines)


def _in_the_commands_words(message: str, journal: Path | None, is_nomad: bool) -> str:
    """The library's message, with the command's flags and keywords in place of its arguments."""
    words = {
        GO_ON: "The same command resumes it." if journal else "",
        "noisy=True, with the same journal or with known=result.history": "--noisy",
        "max_evals": "--max-evals",
        "equality_tolerance": "--equality-tolerance",
        "n_initial": "LH_SEARCH" if is_nomad else "n_initial",
        "Read result.history.error": "Run mads-tgp check",
        "The callback": "MAX_ITERATIONS",
    }
    for library, command in words.items():
        message = message.replace(library, command)
    return message
