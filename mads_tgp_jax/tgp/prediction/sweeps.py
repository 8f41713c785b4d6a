"""Runs a prediction over any number of points: in blocks, on local devices or on an executor."""

import functools
import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias

import cloudpickle
import jax
import numpy as np

from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax._common.executors import as_executor, capacity
from mads_tgp_jax._common.progress import progress_bar
from mads_tgp_jax.tgp.device import DeviceChoice, find_device, float64, sweep_devices
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.prediction.predictor import chunk_size
from mads_tgp_jax.tgp.prediction.streaming import SIZES, cut
from mads_tgp_jax.tgp.storage import Stored

Task: TypeAlias = Callable[[Factors, Points], np.ndarray]  # gives a column for each point
Recipe: TypeAlias = Callable[[Draws, DeviceChoice], Factors]

_LARGEST_TASK = 2**16  # points that go to a worker at once
_QUEUED = 10  # the most chunks in a block
ONE_SWEEP = threading.RLock()  # A worker's threads take turns, or each would factor and compile.


class Sweeper:
    """Runs tasks on the factors that a `recipe` makes of the draws, here or on a worker."""

    def __init__(self, draws: Draws, recipe: Recipe, device: DeviceChoice) -> None:
        self.draws = draws
        self.device = device
        self._recipe = recipe

    @functools.cached_property
    def factors(self) -> Factors:
        return self._recipe(self.draws, self.device)

    def run(
        self, task: Task, points: Points, rows: int, progress: bool = False, executor: Any = None
    ) -> np.ndarray:
        """The task's `rows` values for each point, with a column a point."""
        result = np.empty((rows, len(points)))
        start = 0
        with progress_bar(progress, total=len(points), unit="point", unit_scale=True) as bar:
            for block, values in self.each(task, [points], executor):
                if not np.isfinite(values).all():
                    row = start + np.isfinite(values).all(axis=0).argmin()
                    own = " or ".join(self.draws.covariance.functions)
                    cause = f"your {own} has no finite value there, or " if own else ""
                    raise FloatingPointError(
                        f"the prediction at row {row} is not finite: {cause}the point is too far "
                        "from the data"
                    )
                result[:, start : start + len(block)] = values
                start += len(block)
                bar.update(len(block))
        return result

    def each(
        self, task: Task, arrays: Iterable[Points], executor: Any = None
    ) -> Iterator[tuple[Points, Any]]:
        """Each block of the arrays, in order, and its result. Few are in memory at a time."""

        def blocks(size: int, parts: int) -> Iterator[Points]:
            return (points[rows] for points in arrays for rows in cut(len(points), size, parts))

        if executor is not None:
            pool = as_executor(executor)
            width = 2 * (capacity(executor) or 8)
            # A worker traces the user's functions again, and checks that they give the same values.
            sent = Stored(self.draws) if self.draws.covariance.functions else self.draws
            draws, recipe, work = map(cloudpickle.dumps, (sent, self._recipe, task))
            device = portable(self.device or jax.default_device.value)
            remote = functools.partial(_on_worker, draws, recipe, work, device)
            jobs = zip(itertools.repeat(remote), blocks(_LARGEST_TASK, width))
            yield from _in_flight(pool, jobs, width)
            return
        factors = self.factors

        def on_device(device: Any, block: Points) -> Any:
            with float64(device):
                return task(factors, block)

        workers = [functools.partial(on_device, device) for device in sweep_devices(self.device)]
        local = blocks(_block_size(factors), len(workers))
        if len(workers) == 1:
            yield from ((block, workers[0](block)) for block in local)
            return
        with ThreadPoolExecutor(len(workers)) as threads:
            yield from _in_flight(threads, zip(itertools.cycle(workers), local), len(workers))


def _block_size(factors: Factors) -> int:
    """Enough chunks that the host seldom wakes, and few enough for a progress bar to move."""
    chunks = (
        _QUEUED if factors.is_wide else min(_QUEUED, _QUEUED * 128**2 // max(factors.sizes) ** 2)
    )
    return max(chunks * factors.all_fit, 1) * chunk_size(factors, SIZES[-1])


def _in_flight(pool: Any, jobs: Iterable[Any], most: int) -> Iterator[tuple[Points, Any]]:
    """Each block and its result, in order, with at `most` so many jobs submitted at a time."""
    running: deque[tuple[Points, Any]] = deque()
    try:
        for function, block in jobs:
            block = block.copy()  # The user's iterator may fill one buffer again and again.
            running.append((block, pool.submit(function, block)))
            if len(running) >= most:
                yield running[0][0], running.popleft()[1].result()
        while running:
            yield running[0][0], running.popleft()[1].result()
    finally:
        for _, future in running:
            future.cancel()


def portable(choice: DeviceChoice) -> str | tuple[str, int] | None:
    """A choice of device that can be pickled. One device becomes its platform and its index."""
    if isinstance(choice, jax.Device):
        return choice.platform, jax.local_devices(backend=choice.platform).index(choice)
    return choice


def from_portable(choice: Any) -> DeviceChoice:
    """The inverse of `portable`. It raises a ValueError if this process lacks the device."""
    if not isinstance(choice, tuple):
        return choice
    platform, index = choice
    if index >= len(devices := jax.local_devices(backend=find_device(platform).platform)):
        raise ValueError(
            f"{platform} device {index} was chosen, but a worker has only {len(devices)}: "
            f"choose {platform!r}, to let each worker use its own"
        )
    return devices[index]


def _on_worker(draws: bytes, recipe: bytes, task: bytes, device: Any, points: Points) -> np.ndarray:
    with ONE_SWEEP:
        sweeper = _sweeper(draws, recipe, device)
        results = sweeper.each(cloudpickle.loads(task), [points])
        return np.concatenate([values for _, values in results], axis=-1)


@functools.lru_cache(maxsize=2)
def _sweeper(draws: bytes, recipe: bytes, device: Any) -> Sweeper:
    """Cached, so that a worker factors once."""
    return Sweeper(_unpickled(draws), cloudpickle.loads(recipe), from_portable(device))


# Kept, since each copy of the user's functions would be traced and checked again.
_unpickled = functools.lru_cache(maxsize=2)(cloudpickle.loads)
