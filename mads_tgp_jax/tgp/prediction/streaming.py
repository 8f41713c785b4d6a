"""Points in chunks of a few padded sizes, so that any number of them runs the same programs."""

from collections.abc import Iterator

import numpy as np

FEW, MANY = 64, 512
SIZES = (FEW, MANY, 4096, 32768, 262144)  # Only an accelerator takes the last.


def padded(points: np.ndarray, size: int | None = None) -> np.ndarray:
    """With the first point repeated, up to `size` (None: the least size of chunk that serves)."""
    size = size or min(size for size in SIZES if size >= len(points))
    points = np.asarray(points, float)
    if len(points) >= size:
        return points
    return np.concatenate([points, np.repeat(points[:1], size - len(points), axis=0)])


def chunks(points: np.ndarray, size: int) -> Iterator[tuple[slice, np.ndarray]]:
    """The rows of each chunk, and its points, padded to `size`."""
    for start in range(0, len(points), size):
        piece = points[start : start + size]
        yield slice(start, start + len(piece)), padded(piece, size)


def cut(count: int, largest: int, parts: int = 1) -> list[slice]:
    """Rows in `parts` equal pieces if there are enough, and in more if there are too many."""
    pieces = max(1, min(parts, -(-count // MANY)), -(-count // largest))
    size = max(1, -(-count // pieces))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
