"""What NumPy would drop from the user's arrays: a mask, and the index that names pandas' rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def unmasked(given: Any) -> Any:
    """With NaN for each masked entry of an array, or of the arrays in a list."""
    if type(given) in (list, tuple):
        is_flat = set(map(type, given)) <= {float, int, str}
        return given if is_flat else type(given)(map(unmasked, given))
    if not isinstance(given, np.ma.MaskedArray) or given.dtype.names:
        return given
    if np.ma.is_masked(given):
        given = np.ma.filled(given.astype(float if given.dtype.kind in "biuf" else object), np.nan)
    return np.asarray(given)[()]


def index_of(*tables: Any) -> Any:
    """The index of the first frame or Series, which may be a column in a dict. None if none."""
    parts = (p for t in tables for p in (t.values() if isinstance(t, Mapping) else [t]))
    return next((part.index for part in parts if hasattr(part, "iloc")), None)


def is_reordered(given: Any, index: Any) -> bool:
    """Whether a frame or a Series has each row of `index` once, in another order."""
    if index is None or not hasattr(given, "iloc") or given.index.equals(index):
        return False
    return len(given) == len(index) and index.is_unique and set(given.index) == set(index)


def aligned(name: str, given: Any, index: Any) -> Any:
    """A frame, a Series or a dict of those, with its rows in the order of `index`.

    Rows are paired by position if the indices have nothing in common, or if one only counts them.
    """
    if isinstance(given, Mapping) and index_of(given) is not None:
        return {key: aligned(f"{key!r} in {name}", given[key], index) for key in given}
    if is_reordered(given, index):
        if list(given.index) == list(range(len(index))):
            raise ValueError(
                f"the index of {name} is just 0, 1, ..., and the points have it in another order, "
                "as after sorting, so rows may be meant to pair by index or by position: use "
                ".loc[X.index] for the first, where X is the points, or .to_numpy() for the second"
            )
        return given.iloc[given.index.get_indexer(index)]
    if index is not None and hasattr(given, "iloc") and not given.index.equals(index):
        own, other, counted = list(given.index), list(index), list(range(len(index)))
        if len(own) == len(other) and counted not in (own, other) and set(own) & set(other):
            raise ValueError(
                f"the index of {name} does not match that of the points, so their rows cannot be "
                "paired: give both the same index, or use .to_numpy() to pair them by position"
            )
    return given
