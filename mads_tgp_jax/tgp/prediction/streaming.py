"""Runs a device function over any number of points: in padded chunks, across all devices."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mads_tgp_jax._common.progress import progress_bar
from mads_tgp_jax.tgp.device import float64, sizes

FEW, MANY = 64, 512  # the padded numbers of points that one device takes in a single call


def padded(points: np.ndarray, size: int) -> np.ndarray:
    return np.concatenate([points, np.repeat(points[:1], size - len(points), axis=0)])


def chunks(points: np.ndarray, size: int) -> Iterator[tuple[slice, np.ndarray]]:
    for start in range(0, len(points), size):
        piece = points[start : start + size]
        yield slice(start, start + len(piece)), padded(piece, size)


def stream(
    function: Callable[[Any, Any], Any],
    model: Any,
    points: np.ndarray,
    scale: Callable[[np.ndarray], np.ndarray],
    rows: int,
    progress: bool = False,
) -> np.ndarray:
    """`function(model, scale(chunk))` for each chunk: `rows` values a point, as (rows, points)."""
    size, on_points = (FEW if len(points) <= FEW else MANY), None
    result = np.empty((rows, len(points)))
    with (
        float64(),
        progress_bar(progress, total=len(points), unit="point", unit_scale=True) as bar,
    ):
        if len(points) > MANY:
            mesh = Mesh(np.array(jax.local_devices()), ("points",))
            size = sizes().points * mesh.size
            if mesh.size > 1:
                on_points = NamedSharding(mesh, PartitionSpec("points"))
                model = jax.device_put(model, NamedSharding(mesh, PartitionSpec()))

        def fetch(place: slice, values: Any) -> None:
            result[:, place] = jax.device_get(values)[..., : place.stop - place.start]
            if not np.isfinite(result[:, place]).all():
                raise FloatingPointError(
                    "a prediction overflowed: a point is too far from the data"
                )
            bar.update(place.stop - place.start)

        # One chunk stays in flight, so that the device works while the host prepares the next.
        in_flight = []
        for place, chunk in chunks(points, size):
            in_flight.append((place, function(model, jax.device_put(scale(chunk), on_points))))
            if len(in_flight) > 1:
                fetch(*in_flight.pop(0))
        for last in in_flight:
            fetch(*last)
    return result
