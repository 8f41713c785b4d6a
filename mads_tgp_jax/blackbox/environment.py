"""The environment of the processes that a run starts."""

from collections.abc import Mapping

_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_MEMORY_SETTINGS = (_PREALLOCATE, "XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION")


def sharing_the_gpu(given: Mapping[str, str]) -> dict[str, str]:
    """Left alone, JAX takes three quarters of a GPU in each process, so a second one fails.

    A user who has set how JAX takes its memory, in the `given` environment, has the last word.
    """
    return {**given} if any(map(given.get, _MEMORY_SETTINGS)) else {**given, _PREALLOCATE: "false"}
