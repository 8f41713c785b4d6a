"""Points that never fit in memory together: an iterator of chunks, or a Dask collection."""

import functools
import inspect
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar, cast

import numpy as np

from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax._common.progress import progress_bar
from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.prediction.sweeps import ONE_SWEEP
from mads_tgp_jax.variables.tables import is_by_name

Method = TypeVar("Method", bound=Callable[..., Any])

_BLOCK = 2**18  # points
_BY_POINT = "X_new", "y_new", "noise_variance"  # the arguments that have an entry for each point


def is_lazy(given: Any) -> bool:
    """Whether it is a Dask array or data frame."""
    return hasattr(given, "to_delayed")


def is_chunked(given: Any) -> bool:
    return isinstance(given, Iterator) or is_lazy(given)


def blocks_of(data: Dataset, name: str, given: Any, progress: bool = False) -> Iterator[Points]:
    """The checked points of a table or of its chunks, in blocks that fill the device."""
    total = None
    if is_lazy(given):
        tables: Iterable[Any] = (part.compute() for part in _parts(given))
    elif _is_one_table(given):
        tables = [points := data.check_points(name, given)]
        total = len(points)
    else:
        tables = given
    if total is None:
        tables = _joined(data.check_points(name, table) for table in tables)
    with progress_bar(progress, total=total, unit="point", unit_scale=True) as bar:
        for table in tables:
            for start in range(0, len(table), 2 * _BLOCK):
                yield (block := table[start : start + 2 * _BLOCK])
                bar.update(len(block))


def _is_one_table(given: Any) -> bool:
    if hasattr(given, "shape") or is_by_name(given) or not isinstance(given, Iterable):
        return True
    return isinstance(given, list | tuple) and (not given or np.ndim(given[0]) < 2)


def _joined(tables: Iterable[Points]) -> Iterator[Points]:
    waiting: list[Points] = []
    count = 0
    for table in tables:
        waiting.append(table.copy())  # It may be a buffer that is filled again.
        if (count := count + len(table)) >= _BLOCK:
            yield np.vstack(waiting)
            waiting, count = [], 0
    if waiting:
        yield np.vstack(waiting)


def streamed(method: Method) -> Method:
    """Lets a method that answers for each point of `X_new` take chunks.

    An iterator gives an iterator of answers, and a Dask collection gives Dask arrays.
    """
    signature = inspect.signature(method)

    @functools.wraps(method)
    def call(owner: Any, X_new: Any, *arguments: Any, **options: Any) -> Any:
        if not is_chunked(X_new):
            return method(owner, X_new, *arguments, **options)
        given = dict(signature.bind(owner, X_new, *arguments, **options).arguments)
        del given["self"]
        if "reference" in signature.parameters and given.get("reference") is None:
            raise ValueError(
                "chunks need a `reference`: a few hundred points that cover the region"
            )
        names = [k for k in _BY_POINT if k in given and (is_chunked(given[k]) or np.ndim(given[k]))]
        columns = {name: given.pop(name) for name in names}
        for name, column in columns.items():
            if not is_chunked(column) or is_lazy(column) != is_lazy(X_new):
                raise TypeError(f"X_new comes in chunks, so {name} must come in the same chunks")
        progress = given.pop("progress", False)
        # A call without points checks the other arguments now, and shows the answer's shape.
        empty = method(owner, **dict.fromkeys(columns, np.empty(0)), **given)
        answer = functools.partial(_answer, method.__name__, list(columns), given)
        if is_lazy(X_new):
            return _lazily(answer, owner, list(columns.values()), empty)
        return _in_turn(answer, owner, list(columns.values()), empty, progress)

    return cast(Method, call)


def _answer(name: str, keys: list[str], options: dict[str, Any], owner: Any, *chunk: Any) -> Any:
    with ONE_SWEEP:  # Dask calls this from many threads.
        return getattr(owner, name)(**dict(zip(keys, chunk, strict=True)), **options)


def _in_turn(answer: Any, owner: Any, columns: list[Any], empty: Any, progress: bool) -> Any:
    with progress_bar(progress, unit="point", unit_scale=True) as bar:
        for chunk in zip(*columns, strict=True):
            yield (values := answer(owner, *chunk))
            bar.update(_arrays(values)[0].shape[_arrays(empty)[0].shape.index(0)])


def _lazily(answer: Any, owner: Any, columns: list[Any], empty: Any) -> Any:
    import dask
    import dask.array

    points = columns[0]
    lengths = points.chunks[0] if hasattr(points, "chunks") else [np.nan] * points.npartitions
    if np.isfinite(lengths).all():
        columns = [c.rechunk({0: lengths}) if hasattr(c, "rechunk") else c for c in columns]
    held = dask.delayed(owner, traverse=False)  # One task holds it, so a worker gets it once.
    parts = zip(*map(_parts, columns), strict=True)
    answers = [dask.delayed(_arrays)(dask.delayed(answer)(held, *chunk)) for chunk in parts]
    arrays = []
    for i, shape in enumerate(array.shape for array in _arrays(empty)):
        blocks = [
            dask.array.from_delayed(values[i], tuple(size or length for size in shape), float)
            for values, length in zip(answers, lengths, strict=True)
        ]
        arrays.append(dask.array.concatenate(blocks, axis=shape.index(0)))
    return tuple(arrays) if isinstance(empty, tuple) else arrays[0]


def _arrays(answer: Any) -> tuple[np.ndarray, ...]:
    return answer if isinstance(answer, tuple) else (answer,)


def _parts(lazy: Any) -> list[Any]:
    """A delayed table for each chunk of its rows."""
    if not hasattr(lazy, "rechunk"):
        return lazy.to_delayed()
    return list(lazy.rechunk(dict.fromkeys(range(1, lazy.ndim), -1)).to_delayed().ravel())
