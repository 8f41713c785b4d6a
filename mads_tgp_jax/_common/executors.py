"""The user's executor: one of `concurrent.futures`, or a Dask client."""

from typing import Any


def as_executor(executor: Any) -> Any:
    if hasattr(executor, "get_executor"):  # a Dask client
        return executor.get_executor(pure=False)
    if not callable(getattr(executor, "submit", None)):
        raise TypeError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}"
        )
    return executor


def capacity(executor: Any) -> int:
    """How many tasks it runs at once; 0 if it does not say."""
    client = getattr(executor, "_client", executor)
    if hasattr(client, "nthreads"):
        return sum(client.nthreads().values())
    return getattr(executor, "_max_workers", 0)
