"""Runs a prediction over any number of points: in chunks, on local devices or on an executor."""

import functools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias

import cloudpickle
import numpy as np

from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax._common.executors import as_executor, capacity
from mads_tgp_jax._common.progress import progress_bar
from mads_tgp_jax.tgp.device import DeviceChoice, float64, sweep_devices
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.prediction import predictor
from mads_tgp_jax.tgp.prediction.criteria import Moments
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.prediction.streaming import MANY

Task: TypeAlias = Callable[["Sweeper", Points], Any]

_LARGEST_TASK = 2**16  # points that go to a worker at once


class Sweeper:
    """Holds a posterior's factors for its sweeps. A task gets it, and a chunk of the points."""

    def __init__(self, draws: Draws, dtype: str, device: DeviceChoice) -> None:
        self.factors, self.device = Factors(draws, dtype, device), device
        self.scaling = draws.data.scaling
        self._last: tuple[Any, Any] = None, None  # points, and their moments

    def moments(self, points: Points) -> Moments:
        """A mean, then EI, then quantiles at the same few points share their kriging."""
        asked, moments = self._last
        if not np.array_equal(asked, points):
            moments = predictor.moments(self.factors, points)
            self._last = (points.copy(), moments) if len(points) <= MANY else (None, None)
        return moments

    def run(
        self, task: Task, points: Points, rows: int, progress: bool = False, executor: Any = None
    ) -> np.ndarray:
        """The task's `rows` values for each point, with a column a point."""
        result, start = np.empty((rows, len(points))), 0
        with progress_bar(progress, total=len(points), unit="point", unit_scale=True) as bar:
            for chunk, values in self.each(task, [points], executor):
                result[:, start : (start := start + len(chunk))] = values
                if not np.isfinite(values).all():
                    raise FloatingPointError(
                        "a prediction overflowed: a point is too far from the data"
                    )
                bar.update(len(chunk))
        return result

    def each(
        self, task: Task, arrays: Iterable[Points], executor: Any = None
    ) -> Iterator[tuple[Points, Any]]:
        """Each chunk of the arrays, in order, and its result. Few are in memory at a time."""
        if executor is not None:
            pool, width = as_executor(executor), capacity(executor) or 8
            record = cloudpickle.dumps((self.factors.draws, self.factors.dtype))
            remote = functools.partial(_on_worker, record, cloudpickle.dumps(task))
            jobs = ((remote, chunk) for chunk in _chunks(arrays, _LARGEST_TASK, 2 * width))
            yield from _in_flight(pool, jobs, 2 * width)
            return

        def on_device(device: Any, chunk: Points) -> Any:
            with float64(device):
                return task(self, chunk)

        devices = sweep_devices(self.device)
        pieces = enumerate(_chunks(arrays, self.factors.chunk, len(devices)))
        if len(devices) == 1:
            yield from ((chunk, on_device(devices[0], chunk)) for _, chunk in pieces)
            return
        jobs = ((functools.partial(on_device, devices[i % len(devices)]), c) for i, c in pieces)
        with ThreadPoolExecutor(len(devices)) as threads:
            yield from _in_flight(threads, jobs, len(devices))


def _chunks(arrays: Iterable[Points], largest: int, parts: int) -> Iterator[Points]:
    """An array is cut into `parts` if it is long enough, and into more if it is too long."""
    for points in arrays:
        count = max(1, min(parts, -(-len(points) // MANY)))
        size = min(largest, max(1, -(-len(points) // count)))
        yield from (points[start : start + size] for start in range(0, len(points), size))


def _in_flight(pool: Any, jobs: Iterable[Any], most: int) -> Iterator[tuple[Points, Any]]:
    running: deque[tuple[Points, Any]] = deque()
    try:
        for function, chunk in jobs:
            chunk = chunk.copy()  # The user's iterator may fill one buffer again and again.
            running.append((chunk, pool.submit(function, chunk)))
            if len(running) >= most:
                yield running[0][0], running.popleft()[1].result()
        while running:
            yield running[0][0], running.popleft()[1].result()
    finally:
        for _, future in running:
            future.cancel()


def _on_worker(record: bytes, task: bytes, points: Points) -> np.ndarray:
    results = _received(record).each(cloudpickle.loads(task), [points])
    return np.concatenate([np.asarray(values) for _, values in results], axis=-1)


@functools.lru_cache(maxsize=2)
def _received(record: bytes) -> Sweeper:
    """Kept, so that a worker factors and compiles once."""
    return Sweeper(*cloudpickle.loads(record), device=None)  # type: ignore[misc]
