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

_lock = threading.Lock()
_pipe: int | None = None  # the end that we write to
_calls: dict[str, int | None] = {}  # each call's path, and its program's pid once known


def end_with_children(pid: int) -> None:
    """Kill a process that is the leader of its process group, and all that it has started."""
    children = []
    try:
        import psutil

        with contextlib.suppress(psutil.Error):  # A launcher such as mpirun leaves the group.
            children = psutil.Process(pid).children(recursive=True)
    finally:  # even if a second Ctrl-C cuts the search for its children short
        with contextlib.suppress(OSError):
            if hasattr(os, "killpg"):
                os.killpg(pid, signal.SIGKILL)
            else:
                os.kill(pid, signal.SIGTERM)  # On Windows, it cannot be caught.
    for child in children:
        with contextlib.suppress(psutil.Error):
            child.kill()


def watch(path: str, pid: int | None = None) -> None:
    """Call before starting a program on the file or in the folder `path`, then with its `pid`."""
    with _lock:
        _calls[path] = pid
        _report()


def release(path: str) -> None:
    """Tell the guardian that the program of `path` has ended."""
    with _lock:
        _calls.pop(path, None)
        _report()


def _report() -> None:
    """Each line holds all the calls, so a new guardian can replace one that has died."""
    global _pipe
    # A frozen application has no interpreter to run this file: `sys.executable` is itself.
    if sys.platform != "linux" or not sys.executable or getattr(sys, "frozen", False):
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
    for path, pid in json.loads(latest).items():
        for leader in _started_on(path) if pid is None else [pid]:
            end_with_children(leader)


def _started_on(path: str) -> list[int]:
    """If the run was killed before it could tell the pid, the program is known by `path`.

    That is its last argument, or the folder in which a deck runs.
    """
    import psutil

    return [
        process.pid
        for process in psutil.process_iter(["cmdline", "cwd"])
        if path in ((process.info["cmdline"] or [""])[-1], process.info["cwd"])
    ]


if __name__ == "__main__":
    _guard()
elif sys.platform == "linux":
    os.register_at_fork(after_in_child=_after_fork)
