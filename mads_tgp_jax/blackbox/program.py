"""Running a simulator program on a file of points."""

import codecs
import math
import os
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, NamedTuple
from weakref import WeakKeyDictionary

from mads_tgp_jax._common.numbers import plain
from mads_tgp_jax._common.text import text_of
from mads_tgp_jax.blackbox import guardian
from mads_tgp_jax.blackbox.environment import sharing_the_gpu

Word = str | os.PathLike[str]
Rows = Any  # a point in each, of numbers and labels

_KEPT_CHARACTERS = 500
# SIGHUP, SIGINT and SIGTERM, directly or through a shell
_STOP_CODES = {code for number in (1, 2, 15) for code in (-number, 128 + number)}
NOT_SHELL_SCRIPTS = (".bat", ".jl", ".js", ".m", ".pl", ".ps1", ".py", ".r", ".rb")
_GRACE_SECONDS = 0.5
# The longest sleep while an evaluation runs. Python handles a signal only in the main thread, and
# one that the system gives to another thread, or that comes just before a sleep, does not wake it.
WAKE_SECONDS = 0.05
_NEVER_STARTED = "the run ended before it started"
_running: dict["_Call", "Program"] = {}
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

    @property
    def aborts(self) -> int:
        """How often it has been aborted in this process."""
        return _aborts.get(self, 0)

    def run(self, points: Rows, aborts: int | None = None) -> Printed:
        """An `OSError` means that it could not be run, which says nothing about the points.

        A call that has waited in a queue gives the count of `aborts` from before it did.
        """
        aborts = self.aborts if aborts is None else aborts
        printed, undisturbed = self._run_in_new_folder(points, aborts)
        if undisturbed:
            return printed
        return self._run_in_new_folder(points, aborts)[0]

    def abort(self) -> None:
        """End the calls that are under way in this process, even those yet to start a program."""
        with _starting:
            _aborts[self] = self.aborts + 1
            calls = [call for call, program in list(_running.items()) if program is self]
        for call in calls:
            call.end()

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
                    printed = printed._replace(outputs=text_of(written.read_bytes()))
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
            return self.execute([*self.command, str(path)], str(path), out, err, aborts)

    def execute(
        self,
        command: list[str],
        name: str,
        out: IO[bytes],
        err: IO[bytes],
        aborts: int,
        most_bytes: int | None = None,
        **options: Any,
    ) -> Printed:
        """`name` is the call's input file or its folder, and `options` are those of `Popen`."""
        call, files = _Call(name), (out, err)
        try:
            with _starting:
                if self.aborts != aborts:
                    return Printed("", "", _NEVER_STARTED)
                _running[call] = self
            options["env"] = sharing_the_gpu({**os.environ, **self.environment})
            options.setdefault("stdin", subprocess.DEVNULL)
            has_started = call.start(command, stdout=out, stderr=err, **options)
            cause = self._wait(call, files, most_bytes) if has_started else _NEVER_STARTED
        finally:
            call.end()  # After a timeout or Ctrl-C, it is still running.
            _running.pop(call, None)
            guardian.release(call.path)
        if most_bytes is not None and _size(files) > most_bytes:
            for file in files:
                file.truncate(min(_size([file]), most_bytes))
            return Printed("", "", f"it printed over {most_bytes >> 20} MB")
        for file in files:
            file.seek(0)
        return Printed(text_of(out.read()), text_of(err.read()), cause)

    def _wait(
        self, call: "_Call", files: Sequence[IO[bytes]], most_bytes: int | None
    ) -> str | None:
        """The cause of a failure. It also stops waiting once the files are too large."""
        deadline = time.monotonic() + (self.timeout or math.inf)
        while most_bytes is None or _size(files) <= most_bytes:
            left = deadline - time.monotonic()
            if (code := call.exit_code(within=min(left, WAKE_SECONDS))) is not None:
                return _cause(code)
            if left <= WAKE_SECONDS:
                return f"timed out after {self.timeout:g} s"
        return None


def _size(files: Sequence[IO[bytes]]) -> int:
    return sum(os.fstat(file.fileno()).st_size for file in files)


class _Call:
    """One process of a program, which can be ended at any moment, even while it is launched."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._has_ended = False

    def start(self, command: list[str], **options: Any) -> bool:
        """False if it was ended first.

        Python runs signal handlers in the main thread. One that raised there within `Popen` would
        leave a process that nobody knows of, so another thread does the launching.
        """
        launched: Future[bool] = Future()

        def launch_and_wait() -> None:
            try:
                self._launch(command, options)
            except BaseException as error:
                launched.set_exception(error)
                return
            launched.set_result(self._process is not None)
            if self._process is not None:
                self._process.wait()

        self._thread = threading.Thread(target=launch_and_wait)
        self._thread.start()
        return launched.result()

    def exit_code(self, within: float) -> int | None:
        """None if it is still running after so many seconds."""
        self._thread.join(within)  # `Popen.wait` with a limit polls, and so sees the exit late.
        return self._process.returncode if self._process else None

    def end(self) -> None:
        with self._lock:
            self._has_ended = True
        if self._process is not None and self._process.returncode is None:
            guardian.end_with_children(self._process.pid)
            self._process.wait()

    def _launch(self, command: list[str], options: dict[str, Any]) -> None:
        with self._lock:
            if self._has_ended:
                return
            guardian.watch(self.path)
            self._process = subprocess.Popen(command, start_new_session=True, **options)
            guardian.watch(self.path, self._process.pid)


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
    return [*shell_for(found), os.path.abspath(found), *arguments]


def shell_for(program: str) -> list[str]:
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
    if not has_interpreter and program.lower().endswith(NOT_SHELL_SCRIPTS):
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
