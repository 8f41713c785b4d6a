"""Running a simulator program, and ending it with its children."""

import math
import os
import signal
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, NamedTuple
from weakref import WeakKeyDictionary

from mads_tgp_jax._common.text import text_of
from mads_tgp_jax.blackbox import guardian
from mads_tgp_jax.blackbox.environment import sharing_the_gpu

_KEPT_CHARACTERS = 500
# SIGHUP, SIGINT and SIGTERM, directly or through a shell
_STOP_CODES = {code for number in (1, 2, 15) for code in (-number, 128 + number)}
_GRACE_SECONDS = 0.5
# The longest sleep while an evaluation runs. Python handles a signal only in the main thread, and
# one that the system gives to another thread, or that comes just before a sleep, does not wake it.
WAKE_SECONDS = 0.05
# A parent for the program, which writes down its exit code even if the run has been killed.
_EXIT_CODE = ".exit-code"
_RECORDER = (
    "import subprocess, sys; code = subprocess.call(sys.argv[1:]); "
    f"print(code, file=open({_EXIT_CODE!r}, 'w'), flush=True)"
)
_running: dict["_Call", "ExternalProgram"] = {}
_aborts: WeakKeyDictionary["ExternalProgram", int] = WeakKeyDictionary()


class Printed(NamedTuple):
    """What one run of a program left."""

    outputs: str
    stderr: str
    cause: str | None  # of a failure

    def explain(self, cause: str) -> str:
        """The cause, with the end of standard error."""
        ending = f"; standard error ends: {end_of(self.stderr)}" if self.stderr.strip() else ""
        return cause + ending


@dataclass(frozen=True, eq=False)
class ExternalProgram:
    """The start of a command, which each call completes with its arguments."""

    command: list[str]
    timeout: float | None
    environment: Mapping[str, str] = field(default_factory=dict)  # set beside those inherited
    exit_codes: tuple[int, ...] = (0,)  # the good ones

    @property
    def aborts(self) -> int:
        """How often it has been aborted in this process."""
        return _aborts.get(self, 0)

    def abort(self) -> None:
        """End the calls that are under way in this process, even those yet to start a program."""
        # `execute` lists a call before it reads this count, so one of the two sees the other.
        _aborts[self] = self.aborts + 1
        for call, program in _running.copy().items():
            if program is self:
                call.end()

    def execute(
        self,
        arguments: list[str],
        folder: Path,
        aborts: int,
        most_bytes: float,
        records_code: bool = False,
        **options: Any,
    ) -> Printed:
        """Run it once. An `OSError` means that it could not be run, whatever the point.

        Args:
            arguments: The rest of the command.
            folder: Where it prints to, in stdout.log and stderr.log. Pipes would not do, as a
                child that outlives the program would hold them open.
            aborts: The count of `aborts` from before this call was queued.
            most_bytes: The program is ended once it has printed more.
            records_code: Leave its exit code in `folder`, where it must run, for `left_in`.
            **options: Those of `subprocess.Popen`.
        """
        call, command = _Call(), self.command + arguments
        if records_code and guardian.HAS_PYTHON:
            command = [sys.executable, "-I", "-S", "-c", _RECORDER, *command]
        options.setdefault("stdin", subprocess.DEVNULL)
        options["env"] = sharing_the_gpu({**os.environ, **self.environment, call.mark: "1"})
        with open(folder / "stdout.log", "w+b") as out, open(folder / "stderr.log", "w+b") as err:
            files = out, err
            try:
                _running[call] = self
                if self.aborts != aborts:
                    call.end()
                call.start(command, stdout=out, stderr=err, **options)
                cause = self._wait(call, folder, files, most_bytes)
            finally:
                call.end()  # After a timeout or Ctrl-C, it is still running.
                _running.pop(call, None)
                guardian.release(call.mark)
            return _printed(files, most_bytes, cause)

    def left_in(self, folder: Path, most_bytes: float) -> Printed | None:
        """What an earlier call printed. None unless it ended by itself, and not by a signal."""
        if not 0 <= (code := _recorded_code(folder, -1)) < 128:
            return None
        with open(folder / "stdout.log", "r+b") as out, open(folder / "stderr.log", "r+b") as err:
            cause = None if code in self.exit_codes else _cause(code)
            return _printed((out, err), most_bytes, cause)

    def _wait(
        self, call: "_Call", folder: Path, files: Sequence[IO[bytes]], most_bytes: float
    ) -> str | None:
        """The cause of a failure. It also stops waiting once the files are too large."""
        deadline = time.monotonic() + (self.timeout or math.inf)
        while _size(files) <= most_bytes:
            left = deadline - time.monotonic()
            if wait([call.exit_code], min(left, WAKE_SECONDS)).done:
                code = _recorded_code(folder, call.exit_code.result())
                return None if code in self.exit_codes else _cause(code)
            if left <= WAKE_SECONDS:
                return f"timed out after {self.timeout:g} s"
        return None


def _recorded_code(folder: Path, otherwise: Any) -> Any:
    try:
        return int((folder / _EXIT_CODE).read_text())
    except (OSError, ValueError):
        return otherwise


def _printed(files: Sequence[IO[bytes]], most_bytes: float, cause: str | None) -> Printed:
    if _size(files) > most_bytes:
        for file in files:
            file.truncate(int(min(_size([file]), most_bytes)))
        return Printed("", "", f"it printed over {most_bytes / 2**20:g} MB")
    for file in files:
        file.seek(0)
    return Printed(text_of(files[0].read()), text_of(files[1].read()), cause)


def _size(files: Sequence[IO[bytes]]) -> int:
    return sum(os.fstat(file.fileno()).st_size for file in files)


class _Call:
    """One process of a program, which can be ended at any moment, even while it is launched."""

    def __init__(self) -> None:
        self.mark = f"MADS_TGP_CALL_{uuid.uuid4().hex}"  # in the environment of all that it starts
        self.exit_code: Future[int | None] = Future()  # None if it was ended before its start
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._has_ended = False

    def start(self, command: list[str], **options: Any) -> None:
        """Launch it and wait for it, in another thread.

        Python runs signal handlers in the main thread. One that raised there within `Popen` would
        leave a process that nobody knows of.
        """

        def run() -> None:
            try:
                with self._lock:
                    if not self._has_ended:
                        guardian.watch(self.mark)
                        self._process = subprocess.Popen(command, start_new_session=True, **options)
                        guardian.watch(self.mark, self._process.pid)
                self.exit_code.set_result(self._process.wait() if self._process else None)
            except BaseException as error:
                self.exit_code.set_exception(error)

        threading.Thread(target=run).start()

    def end(self) -> None:
        with self._lock:
            self._has_ended = True
        if self._process is not None and self._process.returncode is None:
            guardian.end_with_children(self._process.pid, self.mark)
            self._process.wait()


def end_of(text: str) -> str:
    """As much of its end as suits a message."""
    return text.strip()[-_KEPT_CHARACTERS:]


def _cause(code: int | None) -> str:
    if code is None:
        return "the run ended before it started"
    if code in _STOP_CODES:
        # A cluster signals every process of a job. If ours is next, the point has not failed.
        time.sleep(_GRACE_SECONDS)
    if code < 0:
        return f"ended by signal {-code} ({signal.strsignal(-code)})"
    return f"exit code {code}"
