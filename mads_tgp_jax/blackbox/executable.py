"""A simulator program as a `fun`."""

import contextlib
import os
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from mads_tgp_jax.blackbox.outcome import SimulationError
from mads_tgp_jax.blackbox.printed import decode, last_numbers
from mads_tgp_jax.checks import positive_number, whole_number

Word = str | os.PathLike[str]

_KEPT_CHARACTERS = 500


class Executable:
    """A program that reads a point from a file and prints its outputs.

    Each call writes the point to a file of its own, and runs the command with that file's path
    as a last argument, without a shell. The outputs are the last numbers that the program prints.
    A non-zero exit, a timeout or a wrong count of numbers is a failed evaluation.

    Args:
        command: The program's path, or a list of the program and its first arguments.
        n_constraints: How many constraint values it prints beside the objective.
        objective_index: Where the objective stands among them: 0 for first, -1 for last.
        timeout: Seconds after which the program and its children are ended.
    """

    def __init__(
        self,
        command: Word | Sequence[Word],
        *,
        n_constraints: int = 0,
        objective_index: int = 0,
        timeout: float | None = None,
    ) -> None:
        self._command = _resolve(command)
        self._count = 1 + whole_number("n_constraints", n_constraints, 0)
        self._objective = whole_number("objective_index", objective_index, -self._count)
        if self._objective >= self._count:
            raise ValueError(
                f"objective_index is {objective_index}, but with n_constraints={n_constraints} "
                f"the last output has index {n_constraints}"
            )
        self._timeout = None if timeout is None else positive_number("timeout", timeout)

    def __repr__(self) -> str:
        return f"Executable({self._command!r}, n_constraints={self._count - 1})"

    def __call__(self, x: ArrayLike) -> tuple[float, Float[np.ndarray, " m"]]:
        """Returns `(f, c)`. A failure raises a `RuntimeError` that gives the cause."""
        with tempfile.TemporaryDirectory(prefix="mads-tgp-", ignore_cleanup_errors=True) as folder:
            path = Path(folder, "x.txt")
            path.write_text(" ".join(repr(float(value)) for value in np.ravel(x)) + "\n")
            stdout, stderr = self._run(path)
        values = last_numbers(stdout, self._count)
        if len(values) != self._count:
            raise SimulationError(
                f"expected {self._count} numbers, but the program printed {_end(stdout)!r}"
                + _mention(stderr)
            )
        return values[self._objective], np.delete(values, self._objective)

    def _run(self, path: Path) -> tuple[str, str]:
        # Files, not pipes: a child that outlives the program would hold a pipe open.
        with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
            process = subprocess.Popen(
                [*self._command, str(path)],
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )
            try:
                code = process.wait(self._timeout)
                cause = f"exit code {code}" if code else None
                if code < 0:
                    cause = f"ended by signal {-code} ({signal.strsignal(-code)})"
            except subprocess.TimeoutExpired:
                cause = f"timed out after {self._timeout:g} s"
            finally:
                if process.returncode is None:  # a timeout or Ctrl-C
                    _end_with_children(process)
            out.seek(0)
            err.seek(0)
            stdout, stderr = decode(out.read()), decode(err.read())
        if cause:
            raise SimulationError(cause + _mention(stderr))
        return stdout, stderr


def _resolve(command: Word | Sequence[Word]) -> list[str]:
    words = [command] if isinstance(command, str | os.PathLike) else list(command)
    if not words:
        raise ValueError("command is empty")
    program, *arguments = (os.fspath(word) for word in words)
    found = shutil.which(program) or shutil.which(os.path.abspath(program))
    if found is None and os.path.isfile(program):
        raise PermissionError(
            f"{program!r} is not executable: chmod +x it, or name its interpreter, "
            f"as in ['python3', {program!r}]"
        )
    if found is None:
        hint = "; give arguments as a list, as in ['python3', 'bb.py']" if " " in program else ""
        raise FileNotFoundError(f"no program {program!r} was found{hint}")
    if os.name == "posix" and os.access(found, os.R_OK):
        with open(found, "rb") as file:
            start = file.read(256)
        if not start.startswith(b"#!") and b"\0" not in start:
            raise ValueError(
                f"{program!r} is a script without a #! line: add one, or name its interpreter"
            )
    return [os.path.abspath(found), *arguments]


def _end_with_children(process: subprocess.Popen[bytes]) -> None:
    if hasattr(os, "killpg"):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    process.kill()
    process.wait()


def _end(text: str) -> str:
    return text.strip()[-_KEPT_CHARACTERS:]


def _mention(stderr: str) -> str:
    return f"; standard error ends: {_end(stderr)}" if stderr.strip() else ""
