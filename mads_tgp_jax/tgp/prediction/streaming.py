"""Runs a prediction over any number of points: in chunks, which the devices take in turn."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from mads_tgp_jax._common.progress import progress_bar
from mads_tgp_jax.tgp.device import DeviceChoice, float64, sweep_devices

FEW, MANY = 64, 512  # the padded numbers of points that a criterion takes in one call


def padded(points: np.ndarray, size: int) -> np.ndarray:
    return np.concatenate([points, np.repeat(points[:1], size - len(points), axis=0)])


def chunks(points: np.ndarray, size: int) -> Iterator[tuple[slice, np.ndarray]]:
    for start in range(0, len(points), size):
        piece = points[start : start + size]
        yield slice(start, start + len(piece)), padded(piece, size)


def sweep(
    function: Callable[[slice], Any],
    shape: tuple[int, int],
    chunk: int,
    device: DeviceChoice,
    progress: bool = False,
) -> np.ndarray:
    """An array of `shape`, with a column a point, filled by `function` for each slice of them."""
    result, count = np.empty(shape), shape[1]
    devices = sweep_devices(device)[: max(1, -(-count // MANY))]
    size = min(chunk, max(1, -(-count // len(devices))))
    places = [slice(start, min(start + size, count)) for start in range(0, count, size)]

    def fill(place: slice, device: Any) -> None:
        with float64(device):
            result[:, place] = function(place)
        if not np.isfinite(result[:, place]).all():
            raise FloatingPointError("a prediction overflowed: a point is too far from the data")

    with (
        progress_bar(progress, total=count, unit="point", unit_scale=True) as bar,
        ThreadPoolExecutor(len(devices)) as pool,
    ):
        for first in range(0, len(places), len(devices)):
            turn = places[first : first + len(devices)]
            list((pool.map if len(devices) > 1 else map)(fill, turn, devices))
            bar.update(turn[-1].stop - turn[0].start)
    return result
