"""The worker processes that a run starts for a Python function."""

import concurrent.futures
import os
import signal
import threading
import time
from concurrent.futures import Executor, Future
from typing import Any

from mads_tgp_jax.blackbox.environment import sharing_the_gpu
from mads_tgp_jax.blackbox.guardian import end_with_children
from mads_tgp_jax.problem.evaluation import Outcome

# Those that end a run in good order. Windows has no SIGHUP.
STOP_SIGNALS = [s for s in signal.Signals if s.name in ("SIGINT", "SIGTERM", "SIGHUP")]

_LEAK = "LOKY_MAX_MEMORY_LEAK_SIZE"


class Processes(Executor):
    """A pool of one for each worker, so that a crash or a timeout takes no other evaluation along.

    loky starts fresh interpreters: it neither forks this one nor runs the user's script again.
    """

    def __init__(self, timeout: float | None) -> None:
        self._timeout = timeout
        self._latest: dict[Any, Future[Any]] = {}  # each pool's
        self._pids: dict[Any, Future[int]] = {}  # the same, under a timeout

    def submit(self, function: Any, /, *arguments: Any, **named: Any) -> Future[Any]:
        import loky

        for pool in [pool for pool, future in self._latest.items() if future.done()]:
            try:
                return self._submit_to(pool, function, arguments)
            except loky.BrokenProcessPool:
                del self._latest[pool]
                self._pids.pop(pool, None)
        is_timed = self._timeout is not None
        pool = loky.ProcessPoolExecutor(
            1,
            initializer=_serve,
            initargs=(os.getpid(), is_timed),
            # loky replaces a worker that grows by 300 MB, as one that compiles with JAX does.
            env={_LEAK: os.environ.get(_LEAK, "4e9"), **sharing_the_gpu(os.environ)},
        )
        if is_timed:  # Starting the process and importing `fun` must not count against the time.
            self._pids[pool] = pool.submit(_pid_once_loaded, function)
        return self._submit_to(pool, function, arguments)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        for pool, future in self._latest.items():
            pid = self._pids.get(pool)
            if pid is not None and pid.done() and not (pid.exception() or future.done()):
                end_with_children(pid.result(), _mark(os.getpid(), pid.result()))
            pool.shutdown(kill_workers=not future.done())

    def _submit_to(self, pool: Any, function: Any, arguments: tuple[Any, ...]) -> Future[Any]:
        future = pool.submit(function, *arguments)
        if self._timeout is not None:
            future = _within(self._timeout, future, self._pids[pool])
        self._latest[pool] = future
        return future


def _within(seconds: float, call: Future[Any], pid: Future[int]) -> Future[Any]:
    """The result of `call`, or a failure if its process has to be ended."""
    timed: Future[Any] = Future()
    timed.set_running_or_notify_cancel()

    def wait() -> None:
        try:
            leader = pid.result()
            if concurrent.futures.wait([call], seconds).done:
                timed.set_result(call.result())
                return
            end_with_children(leader, _mark(os.getpid(), leader))
            concurrent.futures.wait([call])  # By then, the pool knows that it is broken.
            failure = [Outcome(error=f"timed out after {seconds:g} s", seconds=seconds)]
            timed.set_result(failure if call.exception() else call.result())
        except BaseException as error:
            timed.set_exception(error)

    threading.Thread(target=wait, daemon=True).start()
    return timed


def _mark(run: int, worker: int) -> str:
    """The environment variable by which the programs that a worker starts are known."""
    return f"MADS_TGP_WORKER_{run}_{worker}"


def _pid_once_loaded(function: Any) -> int:
    return os.getpid()


def _serve(parent: int, leads_a_group: bool) -> None:
    """A worker leaves the stop signals to the run, and ends if the run is killed."""
    os.environ[mark := _mark(parent, os.getpid())] = "1"

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        if leads_a_group:
            end_with_children(os.getpid(), mark)
        os._exit(1)

    if leads_a_group and hasattr(os, "setsid"):
        os.setsid()
    for number in STOP_SIGNALS:
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, lambda *_: None)  # Unlike SIG_IGN, children do not inherit this.
    threading.Thread(target=watch, daemon=True).start()
