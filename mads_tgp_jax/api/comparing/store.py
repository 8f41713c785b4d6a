"""Measurements that are made once: on workers, and kept in a file as they finish."""

import contextlib
import json
import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

from mads_tgp_jax._common.progress import progress_bar
from mads_tgp_jax.blackbox.processes import Processes

Key: TypeAlias = tuple[Any, ...]
Tasks: TypeAlias = Mapping[Key, Callable[[], Any]]


class Store:
    """A result for each key. Its file, if it has one, has a line of JSON with each such pair."""

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self._path = None if path is None else Path(path).expanduser()
        self.done: dict[Key, Any] = {}
        if self._path is None:
            return
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._path.touch()
        text = self._path.read_bytes()
        if not b"[[".startswith(text[:2]):
            raise ValueError(f"{path} holds something else than stored runs: name another file")
        self._line_end = "\n" * (text[-1:] not in (b"", b"\n"))
        for line in text.splitlines():
            with contextlib.suppress(ValueError):  # A kill may have cut a line short.
                key, result = json.loads(line)
                self.done[tuple(key)] = result

    def add(self, key: Key, result: Any) -> None:
        self.done[key] = result
        if self._path is not None:
            with self._path.open("a") as file:
                file.write(f"{self._line_end}{json.dumps([key, result])}\n")
            self._line_end = ""

    def gather(
        self, tasks: Tasks, workers: int = 1, executor: Any = None, progress: bool = False
    ) -> None:
        """Do the `tasks` whose keys have no result. Without an executor, workers are processes."""
        missing = {key: task for key, task in tasks.items() if key not in self.done}
        finished = _finished(missing, workers, executor)
        bar = progress_bar(progress and bool(missing), total=len(missing), unit="run")
        with bar, contextlib.closing(finished):  # type: ignore[type-var]
            for key, result in finished:
                self.add(key, result)
                bar.update()


def _finished(tasks: Tasks, workers: int, executor: Any) -> Iterator[tuple[Key, Any]]:
    """Each task's result, as it comes. An error lets the tasks in flight finish first."""
    if executor is None and workers == 1:
        yield from ((key, task()) for key, task in tasks.items())
        return
    pool, waiting, error = executor or Processes(None), iter(tasks.items()), None
    running: dict[Future[Any], Key] = {}
    try:
        while True:
            for key, task in islice(waiting, 0 if error else workers - len(running)):
                running[pool.submit(task)] = key
            if not running:
                break
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                key, error = running.pop(future), error or future.exception()
                if future.exception() is None:
                    yield key, future.result()
    finally:
        for future in running:
            future.cancel()
        if executor is None:
            pool.shutdown()
    if error is not None:
        raise error
