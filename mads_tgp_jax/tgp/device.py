"""Where and how JAX computes: the device, the precision, and the traffic to and from it."""

import enum
import functools
import math
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any, TypeAlias

import jax
import numpy as np
import psutil
from jaxtyping import Array, Float

from mads_tgp_jax._common.blas import SERIAL_BLAS
from mads_tgp_jax.tgp.tracing import Traced

DeviceChoice: TypeAlias = Any  # a `jax.Device`, a platform such as "cpu" or "gpu", or None

# In JAX 0.10, LAPACK calls from several threads can each wait for the pool that the others fill.
# And NumPyro has one stack of handlers for all threads, so only one may trace a prior.
ONE_AT_A_TIME = threading.RLock()
_KEPT_PLACES = 24  # for compiled code. A model has up to four, and one or two are its alone.
_KEPT_FOR_GOOD: dict[Hashable, Any] = {}  # code that has none of a model's functions in it
_CPU_MEMORY = 2**35  # the most that is assumed, since a job on a large machine gets only a share
_LARGEST_ARRAY = 2**32  # bytes. The entries of a larger one could outrun an index of 32 bits.
_LONGEST_SUM = 24  # terms that an accelerator adds one by one, where more take a matrix product
_CPU_OPTIONS = (
    # Left to fuse a kernel's sum into the product that follows, XLA 0.10 gets some shapes wrong.
    ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"),
    ("xla_cpu_prefer_vector_width", 512),  # where the processor has such vectors
)
# Left to time several kernels for each matrix product, XLA compiles for longer, and may choose
# one that rounds differently in the next process. So every product goes to cuBLAS's own choice.
GPU_OPTIONS = (("xla_gpu_enable_triton_gemm", False), ("xla_gpu_autotune_level", 0))
_QUICK_COMPILING = (
    ("xla_cpu_parallel_codegen_split_count", 1),
    ("xla_llvm_disable_expensive_passes", True),
    ("xla_cpu_use_fusion_emitters", False),
)


class Effort(enum.Enum):
    """How hard XLA optimizes a program for a CPU. The longer a program runs, the more pays."""

    # It compiles in half the time of the next, and runs in three times as long.
    LEAST = ("xla_backend_optimization_level", 0), *_QUICK_COMPILING
    USUAL = ("xla_backend_optimization_level", 1), *_QUICK_COMPILING
    HIGH = (("xla_backend_optimization_level", 1),)
    FULL = ()


_EFFORT = ContextVar("effort", default=Effort.USUAL)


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


def on_host() -> AbstractContextManager[Any]:
    """For a few scalars, which a CPU compiles for and computes sooner than an accelerator."""
    return jax.default_device("cpu") if is_wide() and has_cpu() else nullcontext()


def sweep_devices(choice: DeviceChoice) -> list[Any]:
    """All the devices of a platform share a sweep, unless one of them was chosen."""
    choice = _or_default(choice)
    first = find_device(choice)
    return [first] if choice is first else jax.local_devices(backend=first.platform)


def _or_default(choice: DeviceChoice) -> DeviceChoice:
    return jax.default_device.value if choice is None else choice


def is_accelerator(device: Any) -> bool:
    return device.platform != "cpu"


def is_wide(choice: DeviceChoice = None) -> bool:
    """Whether work is laid out for an accelerator. Every choice between the two layouts asks here.

    A CPU is fastest with one small item at a time in its cache, in loops whose lengths are values.
    An accelerator is fastest in a few wide steps, and the host would have to steer such a loop.
    """
    return is_accelerator(find_device(choice))


def memory_of(choice: DeviceChoice = None) -> int:
    """The bytes that JAX may use on a device. The caps on factors and batches are shares of it."""
    return _memory(find_device(choice))


@functools.cache
def _memory(device: Any) -> int:
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return limit or min(psutil.virtual_memory().total, _CPU_MEMORY)


def stored_bytes(choice: DeviceChoice = None) -> int:
    """The most that a device keeps of one posterior's factors. A CPU's memory serves others too."""
    return memory_of(choice) // (4 if is_wide(choice) else 16)


def step_bytes(choice: DeviceChoice = None) -> int:
    """The largest array in one step of a prediction. A few are alive at once."""
    return min(memory_of(choice) // (12 if is_wide(choice) else 128), _LARGEST_ARRAY)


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
def compile_effort(effort: Effort) -> Iterator[None]:
    """For the programs that are called in this block."""
    token = _EFFORT.set(effort)
    try:
        yield
    finally:
        _EFFORT.reset(token)


class Program:
    """A jitted function that the host calls, inside `float64`. Its first argument is static.

    If it `donates`, its result takes over the memory of its second argument.
    """

    def __init__(self, function: Callable[..., Any], donates: bool = False) -> None:
        self.name, self._function, self._donates = function.__name__, function, donates

    def jitted(self, wide: bool, options: tuple[tuple[str, Any], ...], static: Any = None) -> Any:
        """The function that holds the compiled code for this `static` argument."""
        kept, key, function = kept_for(static), (self, wide, options), self._function
        if key not in kept:
            # JAX keeps its traces by the function, so each layout needs a function of its own.
            jitted = jax.jit(
                functools.wraps(function)(lambda *arguments: function(*arguments)),
                static_argnums=0,
                donate_argnums=(1,) if self._donates else (),
                compiler_options=dict(options),
            )
            kept.setdefault(key, jitted)
        return kept[key]

    def __call__(self, *arguments: Any) -> Any:
        """One round trip, which gives NumPy arrays."""
        return jax.device_get(self.on_device(*arguments))

    def on_device(self, *arguments: Any) -> Any:
        """The results stay on the device."""
        if find_device(None).platform != "cpu":
            return self.queue(*arguments)
        with ONE_AT_A_TIME:
            return jax.block_until_ready(self.queue(*arguments))

    def queue(self, *arguments: Any) -> Any:
        """The host does not wait. Only for code without LAPACK calls, which must take turns."""
        return self._for_this_device(arguments[0])(*arguments)

    def lowered(self, *arguments: Any) -> Any:
        """Traced for these arguments, and ready to compile."""
        with ONE_AT_A_TIME:
            return self._for_this_device(arguments[0]).lower(*arguments)

    def _for_this_device(self, static: Any) -> Any:
        device = find_device(None)
        options = (*_CPU_OPTIONS, *_EFFORT.get().value) if device.platform == "cpu" else GPU_OPTIONS
        return self.jitted(is_wide(device), _known(*options), static)


def kept_for(static: Hashable) -> dict[Hashable, Any]:
    """A place for compiled code, which all static arguments with the same traces share.

    There is no end to the functions that a user may define, so only the places that were used last
    are kept. JAX frees a program with the function that it was compiled for.
    """
    return _kept_for_traces(traces) if (traces := _traces_in(static)) else _KEPT_FOR_GOOD


@functools.lru_cache(maxsize=_KEPT_PLACES)
def _kept_for_traces(traces: frozenset[Traced]) -> dict[Hashable, Any]:
    return {}


@functools.lru_cache(maxsize=256)
def _traces_in(static: Hashable) -> frozenset[Traced]:
    found, parts = set(), [static]
    while parts:
        if isinstance(part := parts.pop(), Traced):
            found.add(part)
        elif isinstance(part, tuple):
            parts += part
        elif is_dataclass(part):
            parts += [getattr(part, f.name) for f in fields(part) if f.compare]
    return frozenset(found)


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
    """A pytree of arrays as one vector, since each array that goes to a device is a transfer."""

    vector: Any
    layout: tuple[tuple[tuple[int, ...], str], ...] = field(metadata={"static": True})
    structure: Any = field(metadata={"static": True})

    @classmethod
    def of(cls, *parts: Any) -> "Packed":
        arrays, structure = jax.tree.flatten(parts)
        vector = np.concatenate([array.ravel() for array in arrays], dtype=float)
        return cls(vector, tuple((array.shape, array.dtype.str) for array in arrays), structure)

    def unpack(self) -> Any:
        arrays, start = [], 0
        for shape, dtype in self.layout:
            stop = start + math.prod(shape)
            arrays.append(self.vector[start:stop].reshape(shape).astype(dtype))
            start = stop
        return self.structure.unflatten(arrays)


def inner(a: Float[Array, "k a"], b: Float[Array, "k b"]) -> Float[Array, "a b"]:
    """aᵀb. The barrier makes XLA transpose first, which on a CPU halves the product's time."""
    return jax.lax.optimization_barrier(a.T) @ b


def adds_terms(count: int) -> bool:
    """Whether a matrix of sums of `count` terms is best written entry by entry.

    XLA fuses such sums with what follows, so an accelerator writes one large array and not three.
    On a CPU a matrix product is several times faster.
    """
    return 0 < count <= _LONGEST_SUM and is_wide()


def padded_size(count: int) -> int:
    """The size that `count` rows are padded to: a multiple of 8, or of more past 128."""
    step = max(8, 2 ** ((count - 1).bit_length() - 4))
    return max(16, -(-count // step) * step)


def power_of_two(count: int) -> int:
    """The least that is at least `count`."""
    return 1 << (max(int(count), 1) - 1).bit_length()
