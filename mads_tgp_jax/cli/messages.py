"""What the commands print, and their exit codes."""

import json
import sys
from enum import IntEnum
from pathlib import Path

from scipy.optimize import OptimizeResult

from mads_tgp_jax.blackbox.printed import plain
from mads_tgp_jax.engine.journal_format import stored
from mads_tgp_jax.engine.result import GO_ON, Status, with_doubts

EXIT_CODES = (
    "Exit codes: 0 a feasible answer; 1 no feasible point was found, or the problem looks "
    "unbounded; 2 a mistake in the command or its files; 3 the system failed during the run, as "
    "with a full disk; 130 Ctrl-C, SIGTERM or SIGHUP."
)


_NUMBERS = ("x", "fun", "maxcv", "fun_std", "feasible_probability")


class Exit(IntEnum):
    """The exit codes, which `EXIT_CODES` explains."""

    OK = 0
    NO_ANSWER = 1
    MISTAKE = 2
    SYSTEM = 3
    INTERRUPTED = 130


def notice(text: str) -> None:
    print("mads-tgp:", " ".join(text.splitlines()), file=sys.stderr)


def describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error)


def conclude(result: OptimizeResult, journal: Path | None, as_json: bool) -> Exit:
    failed = sum(error is not None for error in result.history.error)
    if as_json:
        summary = {name: stored(result[name]) for name in _NUMBERS if name in result}
        summary |= {name: result[name] for name in ("success", "status", "message", "nfev", "nit")}
        if "front" in result:
            summary["front"] = {name: stored(getattr(result.front, name)) for name in ("x", "f")}
        print(json.dumps(summary | {"failed": failed, "journal": journal and str(journal)}))
    else:
        print(_in_the_commands_words(result.message, journal))
        if result.maxcv >= 0:
            fun = with_doubts(result.fun, result.get("fun_std"), " ")
            print(f"f = {fun}" + bool(result.maxcv) * f"  (violation {result.maxcv:g})")
            print("x =", plain(result.x))
        if "front" in result:
            print(len(result.front), "points on the front")
        print(f"{result.nfev} evaluations ({failed} failed) in {result.nit} iterations")
        if journal:
            print("journal:", journal)
    ending = {Status.INTERRUPTED: Exit.INTERRUPTED, Status.ERROR: Exit.SYSTEM}
    return ending.get(result.status, Exit.OK if result.success else Exit.NO_ANSWER)


def _in_the_commands_words(message: str, journal: Path | None) -> str:
    """The library's message, with the command's flags and keywords in place of its arguments."""
    words = {
        GO_ON: "The same command resumes it." if journal else "",
        "max_evals": "--max-evals",
        "equality_tolerance": "--equality-tolerance",
        "n_initial": "LH_SEARCH",
        "Read result.history.error": "Run mads-tgp check",
        "The callback": "MAX_ITERATIONS",
    }
    for library, command in words.items():
        message = message.replace(library, command)
    return message
