"""Ending a program with its children, even if the run that started it is killed.

After `kill -9` a run can do nothing. So on Linux it tells a small process, the guardian, of each
call under way. When the pipe between them closes, the guardian ends those programs. This file is
that process's script too, so it imports nothing of the package.
"""

import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
import warnings
from typing import Any

# A frozen application has no interpreter to run a script: `sys.executable` is itself.
HAS_PYTHON = bool(sys.executable) and not getattr(sys, "frozen", False)
_lock = threading.Lock()
_pipe: int | None = None  # the end that we write to
_calls: dict[str, int | None] = {}  # each call's mark, and its program's pid once known


def end_with_children(pid: int | None, mark: str) -> None:
    """Kill a process that is the leader of its process group, and all that it has started.

    A launcher such as mpirun leaves the group. A child whose parent has gone leaves the tree of
    processes too, and is then known by the `mark`, an environment variable that it has inherited.
    So is a program whose `pid` is not known.
    """
    children: list[Any] = []
    try:
        import psutil

        with contextlib.suppress(psutil.Error):
            children = psutil.Process(pid).children(recursive=True) if pid else []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error, OSError):
                children += [process] * (mark in process.environ())
    finally:  # even if a second Ctrl-C cuts the search for its children short
        with contextlib.suppress(OSError):
            if pid and hasattr(os, "killpg"):
                os.killpg(pid, signal.SIGKILL)
            elif pid:
                os.kill(pid, signal.SIGTERM)  # On Windows, it cannot be caught.
    for child in children:
        with contextlib.suppress(psutil.Error):
            child.kill()


def watch(mark: str, pid: int | None = None) -> None:
    """Call before starting a program with this `mark`, and then again with its `pid`."""
    with _lock:
        _calls[mark] = pid
        _report()


def release(mark: str) -> None:
    """Tell the guardian that the program with this `mark` has ended."""
    with _lock:
        _calls.pop(mark, None)
        _report()


def _report() -> None:
    """Each line holds all the calls, so a new guardian can replace one that has died."""
    global _pipe
    if sys.platform != "linux" or not HAS_PYTHON:
        return
    line = json.dumps(_calls).encode() + b"\n"
    for _ in range(2):
        try:
            _pipe = _start() if _pipe is None else _pipe
            with open(_pipe, "wb", closefd=False) as file:
                file.write(line)
            return
        except (OSError, subprocess.CalledProcessError):
            _close()
    message = "no guardian process could be started, so programs would outlive a killed run"
    warnings.warn(message, UserWarning, stacklevel=1)


def _start() -> int:
    reading, writing = os.pipe()
    try:
        subprocess.run(
            [sys.executable, "-P", __file__],  # -P keeps this folder's modules off its path.
            stdin=reading,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
            check=True,
        )
    except BaseException:
        os.close(writing)
        raise
    finally:
        os.close(reading)
    return writing


def _close() -> None:
    global _pipe
    if _pipe is not None:
        os.close(_pipe)
    _pipe = None


def _after_fork() -> None:
    """A forked child must not hold its parent's pipe open."""
    global _lock
    _lock = threading.Lock()
    _calls.clear()
    _close()


def _guard() -> None:
    if os.fork():
        return  # The run is left with no child to wait for.
    os.chdir("/")
    latest = b"{}"
    for line in sys.stdin.buffer:
        latest = line if line.endswith(b"\n") else latest
    for mark, pid in json.loads(latest).items():
        end_with_children(pid, mark)


if __name__ == "__main__":
    _guard()
elif sys.platform == "linux":
    os.register_at_fork(after_in_child=_after_fork)
