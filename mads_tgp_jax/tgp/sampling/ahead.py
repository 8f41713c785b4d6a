"""Compiles a program in another thread, so that a first fit uses more than one core to start."""

import os
from collections.abc import Hashable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

from mads_tgp_jax.tgp.device import Program, find_device, float64, kept_for

_RUNNING: set[Future[Any]] = set()


def has_spare_core() -> bool:
    usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    return (len(usable) if usable else os.cpu_count() or 1) > 1


def compile_ahead(program: Program, static: Hashable, *arrays: Any) -> None:
    """JAX keeps the result, and finds it when the program is called. Use it inside `float64`."""
    if (key := (static, find_device(None))) in kept_for(static):
        return
    # Tracing stays on this thread, since NumPyro's handlers are shared by all threads.
    lowered, device = program.lowered(static, *arrays), find_device(None)

    def compile_it() -> None:
        with float64(device):
            lowered.compile()

    pool = ThreadPoolExecutor(1)
    future = kept_for(static)[key] = pool.submit(compile_it)
    _RUNNING.add(future)
    future.add_done_callback(_RUNNING.discard)
    pool.shutdown(wait=False)


def wait_for(static: Hashable) -> None:
    """Or the call would compile it a second time. An error comes again in that call."""
    if future := kept_for(static).get((static, find_device(None))):
        future.exception()


def wait_for_all() -> None:
    """So that no thread outlives the fit that started it."""
    wait(_RUNNING.copy())
