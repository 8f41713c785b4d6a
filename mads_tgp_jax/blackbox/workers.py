"""Where evaluations run: here, in threads, in processes of our own, or on the user's executor."""

import io
import os
import pickle
import random
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax._common.checks import whole_number
from mads_tgp_jax._common.executors import as_executor, capacity
from mads_tgp_jax.blackbox.executable import Executable
from mads_tgp_jax.blackbox.function import Blackbox, call
from mads_tgp_jax.spec.evaluation import Outcome
from mads_tgp_jax.spec.naming import Naming

# What loky and Dask raise when an evaluation takes its worker down.
_CRASHES = ("TerminatedWorkerError", "KilledWorker")
# Those that end a run in good order. Windows has no SIGHUP.
STOP_SIGNALS = [s for s in signal.Signals if s.name in ("SIGINT", "SIGTERM", "SIGHUP")]


class Form(NamedTuple):
    """How `fun` takes a point, and what it gives."""

    naming: Naming = Naming()
    objectives: int = 1
    noisy: bool = False


class Workers:
    """Runs blocks of points, `count` at a time. With no executor, `submit` does the work."""

    def __init__(
        self, fun: Blackbox, count: int | None, executor: Any, form: Form | None = None
    ) -> None:
        self._fun, self._task = fun, _Task(fun, form or Form())
        self.block_size = fun.block_size if isinstance(fun, Executable) else 1
        self._own: Executor | None = None
        if executor is not None:
            self._executor = as_executor(executor)
            if count is None and not (count := capacity(executor)):
                raise ValueError(
                    "the executor shows no workers yet: say how many to use with workers=N"
                )
        self.count = whole_number("workers", 1 if count is None else count, 1)
        if executor is None:
            if self.count > 1 and isinstance(fun, Executable):
                self._own = ThreadPoolExecutor(self.count)
            elif self.count > 1:
                self._own = _Processes(self._task)
            self._executor = self._own

    def submit(self, points: Points) -> Future[list[Outcome]]:
        if self._executor is not None:
            return self._executor.submit(self._task, points)
        future: Future[list[Outcome]] = Future()
        future.set_result(self._task(points))
        return future

    def close(self, unfinished: list[Future[list[Outcome]]], interrupted: bool = False) -> None:
        for future in unfinished:
            future.cancel()
        # An interrupt may have come after a block was submitted, and before its future was kept.
        if isinstance(self._fun, Executable) and (unfinished or interrupted):
            self._fun.program.abort()
        if self._own is not None:
            self._own.shutdown(wait=False)


def outcomes_of(future: Future[list[Outcome]], count: int) -> list[Outcome]:
    """Raises if the executor, and not the evaluation, is what failed."""
    try:
        return future.result()
    except Exception as error:
        if type(error).__name__ not in _CRASHES:
            raise
        return [Outcome(error=f"its worker process died: {' '.join(str(error).split())}")] * count


class _Task:
    """Evaluates a block. It travels by cloudpickle, so a lambda suits any process pool."""

    def __init__(self, fun: Blackbox, form: Form, remote: bool = False) -> None:
        self._fun, self._form, self._remote = fun, form, remote
        # A thread may take up its block just after the run has aborted the program.
        self._aborts = fun.program.aborts if isinstance(fun, Executable) else 0

    def __call__(self, points: Points) -> list[Outcome]:
        start, fun, (naming, objectives, _) = time.perf_counter(), self._fun, self._form
        if isinstance(fun, Executable):
            outcomes = fun.outcomes([naming.words(x) for x in points], self._aborts)
        else:
            outcomes = [call(fun, naming.stated(x), objectives) for x in points]
        seconds = round((time.perf_counter() - start) / len(points), 6)
        return [
            replace(own, seconds=seconds, exception=self._portable(own.exception))
            for own in outcomes
        ]

    def __reduce__(self) -> tuple[Callable[..., "_Task"], tuple[bytes, Form]]:
        pickler = _Reseeding if self._form.noisy else cloudpickle.Pickler
        pickler(file := io.BytesIO()).dump(self._fun)
        return _received, (file.getvalue(), self._form)

    def _portable(self, exception: Exception | None) -> Exception | None:
        """An exception that cannot travel back must not take the evaluation with it."""
        if exception is None or not self._remote:
            return exception
        try:
            return pickle.loads(pickle.dumps(exception))
        except Exception:
            return RuntimeError(f"{type(exception).__name__}: {exception}")


class _Reseeding(cloudpickle.Pickler):
    """Gives each copy of a random generator its own stream, or all calls would have one noise."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) is np.random.Generator:
            return np.random.default_rng, (value.integers(2**63),)
        if type(value) is np.random.RandomState:
            return np.random.RandomState, (value.randint(2**31, size=4),)
        if type(value) is random.Random:
            return random.Random, (value.getrandbits(128),)
        return super().reducer_override(value)


def _received(pickled: bytes, form: Form) -> _Task:
    return _Task(cloudpickle.loads(pickled), form, remote=True)


class _Processes(Executor):
    """A pool of one for each worker, so that a crash takes no other evaluation with it.

    loky starts fresh interpreters: it neither forks this one nor runs the user's script again.
    """

    def __init__(self, task: _Task) -> None:
        try:
            task.__reduce__()
        except Exception as error:
            raise TypeError(
                f"fun cannot be sent to another process ({error}): to run it in threads, give "
                "executor=concurrent.futures.ThreadPoolExecutor(n)"
            ) from error
        self._latest: dict[Any, Future[Any]] = {}  # each pool's

    def submit(self, function: Any, /, *arguments: Any, **named: Any) -> Future[Any]:
        import loky

        for pool in [pool for pool, future in self._latest.items() if future.done()]:
            try:
                self._latest[pool] = future = pool.submit(function, *arguments)
            except loky.BrokenProcessPool:
                del self._latest[pool]
            else:
                return future
        pool = loky.ProcessPoolExecutor(1, initializer=_serve, initargs=(os.getpid(),))
        self._latest[pool] = future = pool.submit(function, *arguments)
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        for pool, future in self._latest.items():
            pool.shutdown(kill_workers=not future.done())


def _serve(parent: int) -> None:
    """A worker leaves the stop signals to the run, and ends if the run is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    for number in STOP_SIGNALS:
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, lambda *_: None)  # Unlike SIG_IGN, children do not inherit this.
    threading.Thread(target=watch, daemon=True).start()
