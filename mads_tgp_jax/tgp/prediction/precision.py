"""Computes a function in float64 inside a user's program that runs in JAX's default float32.

`jax.enable_x64` around the call is not enough. The user's `jit` records the operations, and their
`vmap`, `grad` and compilation rewrite them later, in float32. So the function is one primitive,
which those cannot look into. Each of its rules transforms the function, and calls that in float64.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import compress
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Flat: TypeAlias = Callable[..., Sequence[Array]]  # from arrays to arrays; it is jitted


def in_float64(function: Callable[..., Array], *arguments: Any) -> Array:
    """`function(*arguments)`, rounded to JAX's present precision. Arguments may be pytrees."""
    dtype = jnp.result_type(float)
    with _settings():
        arrays, layout = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
        flat = _jitted(_flattened, function, (layout, dtype))
        return (flat(*arrays) if dtype == jnp.float64 else _call.bind(*arrays, function=flat))[0]


@contextmanager
def _settings() -> Iterator[None]:
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


@functools.lru_cache(maxsize=128)  # An equal function finds its code compiled.
def _jitted(transform: Callable[..., Any], function: Callable[..., Any], static: Any) -> Flat:
    return jax.jit(functools.partial(transform, function, static))


def _flattened(function: Callable[..., Array], static: Any, *arrays: Array) -> list[Array]:
    layout, dtype = static
    return [function(*layout.unflatten(arrays)).astype(dtype)]


def _evaluate(*arrays: Array, function: Flat) -> Sequence[Array]:
    with _settings():
        return function(*arrays)


def _shapes(*arrays: Any, function: Flat) -> list[Any]:
    with _settings():
        return jax.make_jaxpr(function)(*arrays).out_avals


def _lower(context: Any, *arrays: Any, function: Flat) -> Any:
    with _settings():
        return mlir.lower_fun(function)(context, *arrays)


def _batch(arrays: Sequence[Array], axes: Sequence[int | None], *, function: Flat) -> Any:
    results = _call.bind(*arrays, function=_jitted(_batched, function, tuple(axes)))
    return results, [0] * len(results)


def _batched(function: Flat, axes: tuple[int | None, ...], *arrays: Array) -> Sequence[Array]:
    return jax.vmap(function, axes)(*arrays)


def _differentiate(arrays: Sequence[Array], tangents: Sequence[Any], *, function: Flat) -> Any:
    """The primitive's rule for `jax.jvp`. Reverse mode then goes through `_transpose`."""
    moves = tuple(not isinstance(tangent, ad.Zero) for tangent in tangents)
    steps = _call.bind(
        *arrays, *compress(tangents, moves), function=_jitted(_pushed, function, moves)
    )
    return _call.bind(*arrays, function=function), steps


def _pushed(function: Flat, moves: tuple[bool, ...], *given: Array) -> Sequence[Array]:
    """It is given the function's arguments, and then the tangents of those that move."""
    arrays, tangents = given[: len(moves)], given[len(moves) :]
    moving = list(compress(arrays, moves))
    # A NumPy array arrives in float64, though JAX has given it a tangent in float32.
    steps = [t.astype(a.dtype) for t, a in zip(tangents, moving, strict=True)]
    return jax.jvp(_of_some(function, arrays, moves), moving, steps)[1]


def _transpose(cotangents: Sequence[Any], *arrays: Any, function: Flat) -> list[Array | None]:
    is_linear = tuple(map(ad.is_undefined_primal, arrays))
    with _settings():
        given = [
            jnp.zeros(array.aval.shape, array.aval.dtype) if linear else array
            for array, linear in zip(arrays, is_linear, strict=True)
        ]
        given += map(ad.instantiate_zeros, cotangents)
        results = iter(_call.bind(*given, function=_jitted(_pulled, function, is_linear)))
    return [next(results) if linear else None for linear in is_linear]


def _pulled(function: Flat, is_linear: tuple[bool, ...], *given: Array) -> Sequence[Array]:
    """It is given the function's arguments, and then the cotangents of its results."""
    arrays, cotangents = given[: len(is_linear)], list(given[len(is_linear) :])
    pull = jax.vjp(_of_some(function, arrays, is_linear), *compress(arrays, is_linear))[1]
    return list(pull(cotangents))


def _of_some(function: Flat, arrays: Sequence[Array], which: Sequence[bool]) -> Flat:
    """As a function of some of its arguments, with the others held at `arrays`."""

    def partial(*some: Array) -> Sequence[Array]:
        new = iter(some)
        return function(*(next(new) if w else a for a, w in zip(arrays, which, strict=True)))

    return partial


_call = Primitive("in_float64")
_call.multiple_results = True
_call.def_impl(_evaluate)
_call.def_abstract_eval(_shapes)
mlir.register_lowering(_call, _lower)
batching.primitive_batchers[_call] = _batch
ad.primitive_jvps[_call] = _differentiate
ad.primitive_transposes[_call] = _transpose
