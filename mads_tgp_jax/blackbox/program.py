"""Running a simulator program on a file of points."""

import codecs
import contextlib
import os
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from mads_tgp_jax.blackbox.printed import decode, plain

Word = str | os.PathLike[str]
Rows = Any  # a point in each, of numbers and labels

_KEPT_CHARACTERS = 500
# SIGHUP, SIGINT and SIGTERM, directly or through a shell
_STOP_CODES = {code for number in (1, 2, 15) for code in (-number, 128 + number)}
_NOT_SHELL_SCRIPTS = (".bat", ".jl", ".js", ".m", ".pl", ".ps1", ".py", ".r", ".rb")
_GRACE_SECONDS = 0.5
_running: dict[subprocess.Popen[bytes], "Program"] = {}
_aborts: WeakKeyDictionary["Program", int] = WeakKeyDictionary()  # how often each was aborted
_starting = threading.Lock()  # so that `abort` cannot miss a process that is being started


class Printed(NamedTuple):
    """What one run of a program left."""

    outputs: str
    stderr: str
    cause: str | None  # of a failure

    def explain(self, cause: str) -> str:
        ending = f"; standard error ends: {end_of(self.stderr)}" if self.stderr.strip() else ""
        return cause + ending


@dataclass(frozen=True, eq=False)
class Program:
    """A command that takes the path of a file of points as its last argument."""

    command: list[str]
    timeout: float | None
    scratch: str | None
    output_file: bool
    environment: Mapping[str, str] = field(default_factory=dict)  # set beside those inherited

    def run(self, points: Rows) -> Printed:
        """An `OSError` means that it could not be run, which says nothing about the points."""
        aborts = _aborts.get(self, 0)
        printed, undisturbed = self._run_in_new_folder(points, aborts)
        if undisturbed:
            return printed
        return self._run_in_new_folder(points, aborts)[0]

    def abort(self) -> None:
        """End the calls that are under way in this process, even those yet to start a program."""
        with _starting:
            _aborts[self] = _aborts.get(self, 0) + 1
            own = [process for process, program in list(_running.items()) if program is self]
        for process in own:
            _end_with_children(process)

    def _run_in_new_folder(self, points: Rows, aborts: int) -> tuple[Printed, bool]:
        scratch = self.scratch or tempfile.gettempdir()
        os.makedirs(scratch, exist_ok=True)
        with tempfile.TemporaryDirectory("", "mads-tgp-", scratch, True) as folder:
            # The name is unique too, for a program that names its own files after it.
            path = Path(folder, f"{os.path.basename(folder)}.txt")
            path.write_text("".join(plain(x) + "\n" for x in points), encoding="utf-8")
            printed = self._execute(path, aborts)
            if self.output_file:
                written = Path(f"{path}.output")
                if written.exists():
                    printed = printed._replace(outputs=decode(written.read_bytes()))
                else:
                    printed = printed._replace(cause=printed.cause or "it wrote no .output file")
            # A failure while the folder vanished is not the point's fault.
            succeeded = printed.cause is None and bool(printed.outputs.strip())
            return printed, succeeded or os.path.isdir(folder)

    def _execute(self, path: Path, aborts: int) -> Printed:
        """`aborts` is how often the program had been aborted when this call began."""
        # Files, not pipes: a child that outlives the program would hold a pipe open.
        with (
            tempfile.TemporaryFile(dir=path.parent) as out,
            tempfile.TemporaryFile(dir=path.parent) as err,
        ):
            with _starting:
                if _aborts.get(self, 0) != aborts:
                    return Printed("", "", "the run ended before it started")
                process = subprocess.Popen(
                    [*self.command, str(path)],
                    stdin=subprocess.DEVNULL,
                    stdout=out,
                    stderr=err,
                    env={**os.environ, **self.environment} if self.environment else None,
                    start_new_session=True,
                )
                _running[process] = self
            try:
                cause = _cause(process.wait(self.timeout))
            except subprocess.TimeoutExpired:
                cause = f"timed out after {self.timeout:g} s"
            finally:
                _running.pop(process, None)
                if process.returncode is None:  # a timeout or Ctrl-C
                    _end_with_children(process)
                    process.wait()
            out.seek(0)
            err.seek(0)
            return Printed(decode(out.read()), decode(err.read()), cause)


def resolve(command: Word | Sequence[Word]) -> list[str]:
    """The command with its program's full path. Raises if that cannot be run."""
    words = [command] if isinstance(command, str | os.PathLike) else list(command)
    if not words:
        raise ValueError("command is empty")
    program, *arguments = (os.fspath(word) for word in words)
    found = shutil.which(program) or shutil.which(os.path.abspath(program))
    if found is None and os.path.isfile(program):
        raise PermissionError(
            f"{program!r} is not executable: chmod +x it, or put its interpreter before it"
        )
    if found is None:
        hint = "; give arguments as a list, as in ['python3', 'bb.py']" if " " in program else ""
        raise FileNotFoundError(f"no program {program!r} was found{hint}")
    return [*_shell_for(found), os.path.abspath(found), *arguments]


def _shell_for(program: str) -> list[str]:
    """A script without a #! line runs under sh, as a shell would run it. Others need nothing."""
    if os.name != "posix" or not os.access(program, os.R_OK):
        return []
    with open(program, "rb") as file:
        start = file.read(256)
    if start.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise ValueError(f"{program!r} starts with a byte order mark: save it as plain UTF-8")
    has_interpreter = start.startswith(b"#!")
    if not has_interpreter and b"\0" in start:  # compiled
        return []
    if not has_interpreter and program.lower().endswith(_NOT_SHELL_SCRIPTS):
        raise ValueError(
            f"{program!r} is a script without a #! line: add one, or name its interpreter"
        )
    if start.split(b"\n")[0].endswith(b"\r"):
        raise ValueError(f"{program!r} has Windows line ends, with which a script cannot run")
    return [] if has_interpreter else ["/bin/sh"]


def end_of(text: str) -> str:
    return text.strip()[-_KEPT_CHARACTERS:]


def _cause(code: int) -> str | None:
    if code in _STOP_CODES:
        # A cluster signals every process of a job. If ours is next, the point has not failed.
        time.sleep(_GRACE_SECONDS)
    if code < 0:
        return f"ended by signal {-code} ({signal.strsignal(-code)})"
    return f"exit code {code}" if code else None


def _end_with_children(process: subprocess.Popen[bytes]) -> None:
    children = []
    try:
        import psutil

        with contextlib.suppress(psutil.Error):  # A launcher such as mpirun leaves the group.
            children = psutil.Process(process.pid).children(recursive=True)
    finally:  # even if a second Ctrl-C cuts the search for its children short
        if hasattr(os, "killpg"):
            with contextlib.suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL)
        process.kill()
    for child in children:
        with contextlib.suppress(psutil.Error):
            child.kill()
