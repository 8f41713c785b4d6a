"""Where evaluations run: here, in threads, in local processes, or on the user's executor."""

import io
import pickle
import random
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import cloudpickle
import numpy as np

from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax._common.checks import whole_number
from mads_tgp_jax._common.executors import as_executor, capacity
from mads_tgp_jax.blackbox.decks.deck import Deck
from mads_tgp_jax.blackbox.executable import Executable
from mads_tgp_jax.blackbox.function import Blackbox, call
from mads_tgp_jax.blackbox.processes import Processes
from mads_tgp_jax.problem.cases import calls_of
from mads_tgp_jax.problem.evaluation import Outcome
from mads_tgp_jax.problem.problem import Problem

# What loky and Dask raise when an evaluation takes its worker down.
_CRASHES = ("TerminatedWorkerError", "KilledWorker")


class Workers:
    """Runs blocks of points, `count` at a time. With no executor, `submit` does the work."""

    def __init__(
        self,
        fun: Blackbox,
        count: int | None,
        executor: Any,
        problem: Problem,
        *,
        cheap: Blackbox | None = None,
        timeout: float | None = None,
    ) -> None:
        """`timeout` is for a Python function. A program has a timeout of its own."""
        funs = [fun] if cheap is None else [fun, cheap]
        self._tasks = [_Task(each, problem.portable) for each in funs]
        self._programs = [each.program for each in funs if isinstance(each, Executable | Deck)]
        self.decks = [each for each in funs if isinstance(each, Deck)]
        self.true_deck = fun if isinstance(fun, Deck) else None
        self.block_size = fun.block_size if isinstance(fun, Executable) else 1
        if cheap is not None and self.block_size > 1:
            raise ValueError("cheap cannot be used with a block_size over 1: drop one of them")
        self._private: Executor | None = None  # an executor that is ours to shut down
        has_function = len(self._programs) < len(funs)
        if executor is not None:
            if timeout is not None and has_function:
                raise ValueError(
                    "timeout cannot end a function on your executor: use workers=N in its place"
                )
            self._executor = as_executor(executor)
            if count is None and not (count := capacity(executor)):
                raise ValueError(
                    "the executor shows no workers yet: say how many to use with workers=N"
                )
        self.count = whole_number("workers", 1 if count is None else count, 1)
        if executor is None:
            if has_function and (self.count > 1 or timeout is not None):
                for task in self._tasks:
                    task.require_portable()
                self._private = Processes(timeout)
            elif self.count > 1:
                self._private = ThreadPoolExecutor(self.count)
            self._executor = self._private

    def submit(self, points: Points, cheap: bool = False, case: int = 0) -> Future[list[Outcome]]:
        task = partial(self._tasks[cheap], case=case) if case else self._tasks[cheap]
        if self._executor is not None:
            return self._executor.submit(task, points)
        future: Future[list[Outcome]] = Future()
        future.set_result(task(points))
        return future

    def close(self, unfinished: list[Future[list[Outcome]]], interrupted: bool = False) -> None:
        for future in unfinished:
            future.cancel()
        # An interrupt may have come after a block was submitted, and before its future was kept.
        for program in self._programs if unfinished or interrupted else ():
            program.abort()
        if self._private is not None:
            self._private.shutdown(wait=False)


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

    def __init__(self, fun: Blackbox, problem: Problem, remote: bool = False) -> None:
        self._fun, self._problem, self._remote = fun, problem, remote
        # A thread may take up its block just after the run has aborted the program.
        self._aborts = fun.program.aborts if isinstance(fun, Executable | Deck) else 0

    def __call__(self, points: Points, case: int = 0) -> list[Outcome]:
        start, fun, variables = time.perf_counter(), self._fun, self._problem.variables
        goal, extra = self._problem.goal, calls_of(self._problem.goal)[case]
        if isinstance(fun, Executable):
            outcomes = fun.outcomes([variables.words(x) for x in points], self._aborts)
        elif isinstance(fun, Deck):  # A template needs a value even for a variable not in use.
            entries = (zip(variables.names, variables.values(x), strict=True) for x in points)
            outcomes = [fun.outcome(dict(pairs) | extra, self._aborts) for pairs in entries]
        else:
            stated = map(variables.stated, points)
            outcomes = [call(fun, point | extra if extra else point, goal) for point in stated]
        seconds = round((time.perf_counter() - start) / len(points), 6)
        return [
            replace(outcome, seconds=seconds, exception=self._portable(outcome.exception))
            for outcome in outcomes
        ]

    def __reduce__(self) -> tuple[Callable[..., "_Task"], tuple[bytes, Problem]]:
        return _received, (pickled(self._fun, self._problem.noisy), self._problem)

    def require_portable(self) -> None:
        try:
            self.__reduce__()
        except Exception as error:
            raise TypeError(
                f"fun cannot be sent to another process ({error}): to run it in threads, give "
                "executor=concurrent.futures.ThreadPoolExecutor(n), and no timeout"
            ) from error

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


def pickled(fun: Callable[..., Any], is_noisy: bool) -> bytes:
    """For another process, which may not be able to import it."""
    (_Reseeding if is_noisy else cloudpickle.Pickler)(file := io.BytesIO()).dump(fun)
    return file.getvalue()


def _received(fun: bytes, problem: Problem) -> _Task:
    return _Task(cloudpickle.loads(fun), problem, remote=True)
