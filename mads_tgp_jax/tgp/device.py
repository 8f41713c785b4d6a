"""Where and how JAX computes: the device, the precision, and the traffic to and from it."""

import functools
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Float

from mads_tgp_jax._common.blas import SERIAL_BLAS

DeviceChoice: TypeAlias = Any  # a `jax.Device`, a platform such as "cpu" or "gpu", or None

# In JAX 0.10, LAPACK calls from several threads can each wait for the pool that the others fill.
# And NumPyro has one stack of handlers for all threads, so only one may trace a prior.
ONE_AT_A_TIME = threading.RLock()
_OPTIMIZED = ContextVar("optimized", default=True)
_CPU_OPTIONS = (
    # Left to fuse a kernel's sum into the product that follows, XLA 0.10 gets some shapes wrong.
    ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"),
    ("xla_cpu_prefer_vector_width", 512),  # where the processor has such vectors
)
_QUICK_COMPILING = (
    ("xla_cpu_parallel_codegen_split_count", 1),
    ("xla_llvm_disable_expensive_passes", True),
    ("xla_cpu_use_fusion_emitters", False),
)


def find_device(choice: DeviceChoice) -> Any:
    """None is JAX's default device, which `jax.default_device` sets."""
    choice = _or_default(choice)
    if isinstance(choice, jax.Device):
        return choice
    if not isinstance(choice, str | None):
        raise TypeError(f"device must be a jax.Device, 'cpu' or 'gpu', not {choice!r}")
    try:
        return jax.local_devices(backend=choice)[0]
    except RuntimeError as error:
        raise ValueError(f"JAX has no device {choice!r}: {error}") from error


def has_cpu() -> bool:
    """JAX_PLATFORMS can leave it out."""
    with suppress(RuntimeError):
        return bool(jax.local_devices(backend="cpu"))
    return False


def sweep_devices(choice: DeviceChoice) -> list[Any]:
    """All the devices of a platform share a sweep, unless one of them was chosen."""
    choice = _or_default(choice)
    first = find_device(choice)
    return [first] if choice is first else jax.local_devices(backend=first.platform)


def _or_default(choice: DeviceChoice) -> DeviceChoice:
    return jax.default_device.value if choice is None else choice


def is_accelerator(device: Any) -> bool:
    return device.platform != "cpu"


@contextmanager
def float64(device: DeviceChoice = None) -> Iterator[None]:
    """The JAX settings that this package computes under. The user's own come back afterwards."""
    # A proposal whose Cholesky fails is NaN by design, and is rejected.
    with (
        SERIAL_BLAS,
        jax.set_mesh(None),
        jax.default_device(find_device(device)),
        jax.enable_x64(True),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


@contextmanager
def optimized(wanted: bool) -> Iterator[None]:
    """Without it, a CPU compiles a program in half the time, and runs it in three times as long."""
    token = _OPTIMIZED.set(wanted)
    try:
        yield
    finally:
        _OPTIMIZED.reset(token)


class Program:
    """A jitted function that the host calls, inside `float64`. Its first argument is static."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = function.__name__
        self.jitted = functools.cache(
            lambda options: jax.jit(function, static_argnums=0, compiler_options=dict(options))
        )

    def __call__(self, *arguments: Any) -> Any:
        """One round trip, which gives NumPy arrays."""
        return jax.device_get(self.on_device(*arguments))

    def on_device(self, *arguments: Any) -> Any:
        """The results stay on the device."""
        if is_accelerator(find_device(None)):
            return self.jitted(())(*arguments)
        options = self._cpu_options()
        with ONE_AT_A_TIME:
            return jax.block_until_ready(self.jitted(options)(*arguments))

    def lowered(self, *arguments: Any) -> Any:
        """Traced for these arguments, and ready to compile."""
        options = () if is_accelerator(find_device(None)) else self._cpu_options()
        with ONE_AT_A_TIME:
            return self.jitted(options).lower(*arguments)

    def _cpu_options(self) -> tuple[tuple[str, Any], ...]:
        """At level 1 a CPU compiles our functions in a third of the time, and runs them as fast."""
        level = "xla_backend_optimization_level", int(_OPTIMIZED.get())
        return _known(level, *_CPU_OPTIONS, *_QUICK_COMPILING)


class LongProgram(Program):
    """One that runs over many points, which repays all of XLA's optimizations."""

    def _cpu_options(self) -> tuple[tuple[str, Any], ...]:
        return _known(*_CPU_OPTIONS)


@functools.cache
def _known(*options: tuple[str, Any]) -> tuple[tuple[str, Any], ...]:
    """Those that this XLA knows. A later one may have dropped some."""
    with suppress(Exception):
        jax.jit(lambda: 0, compiler_options=dict(options)).lower().compile()
        return options
    return tuple(option for option in options if len(options) > 1 and _known(option))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """Several arrays as one vector, since each array that goes to a device is a transfer."""

    vector: Any
    layout: tuple[tuple[tuple[int, ...], str], ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, *arrays: Any) -> "Packed":
        vector = np.concatenate([array.ravel() for array in arrays], dtype=float)
        return cls(vector, tuple((array.shape, array.dtype.str) for array in arrays))

    def unpack(self) -> Iterator[Any]:
        start = 0
        for shape, dtype in self.layout:
            stop = start + math.prod(shape)
            yield self.vector[start:stop].reshape(shape).astype(dtype)
            start = stop


def inner(a: Float[Array, "k a"], b: Float[Array, "k b"]) -> Float[Array, "a b"]:
    """aᵀb. The barrier makes XLA transpose first, which on a CPU halves the product's time."""
    return jax.lax.optimization_barrier(a.T) @ b


def padded_size(count: int) -> int:
    """The size that `count` rows are padded to: a multiple of 8, or of more past 128."""
    step = max(8, 2 ** ((count - 1).bit_length() - 4))
    return max(16, -(-count // step) * step)
