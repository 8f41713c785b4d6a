"""A user's function, frozen as the operations that it performs now.

A Python function may read a global variable or an array that changes later, and two function
objects may do the same thing. So neither results nor compiled code are tied to the function. They
are tied to its trace (a jaxpr), which holds copies of all the values that it read.
"""

import copy
import functools
import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

# Operations whose slope may be infinite or undefined, and those that would pass on such a value.
_SINGULAR = {"sqrt", "rsqrt", "cbrt", "pow", "integer_pow", "div", "log", "log1p", "mul", "exp"}
_SINGULAR |= {"acos", "asin", "acosh", "atanh", "atan2"}


class Traced:
    """A function of arrays, for arguments with the shapes of the `examples`.

    Two are equal if they perform the same operations on the same constants. Make it in `float64`.
    In a `guarded` one, a slope that is not finite counts as 0, as that of a norm does at 0.
    """

    def __init__(self, function: Callable[..., Any], *examples: Any, guarded: bool = False) -> None:
        # JAX keeps traces by the function object, so it is given a new one.
        trace = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)
        found, self.shapes = trace(*examples)
        self._closed = _copy(found, guarded)
        parts = [guarded, jax.tree.structure(self.shapes), *_contents(found)]
        self.operations = {part for part in parts if isinstance(part, str)}
        if "custom_jvp_call" in self.operations:  # Its rule shows only in a derivative.
            with suppress(TypeError, ValueError, NotImplementedError):  # It may have none.
                parts += _contents(_trace_of(functools.partial(_pushed, found), found.in_avals))
        self._digest = self._own_digest = _digest_of(parts)
        self._last: list[Any] = []  # the arrays that `given` has fixed

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __call__(self, *arguments: Any) -> Any:
        return self._results(_run(self._closed, self._inputs(arguments)))

    def given(self, last: Any) -> "Traced":
        """With its `last` argument fixed, in place of any earlier value. That may be traced."""
        fixed = copy.copy(self)
        fixed._last = jax.tree.leaves(last)
        known = tuple(a if isinstance(a, np.ndarray) else id(a) for a in fixed._last)
        fixed._digest = _digest_of([self._own_digest, *_contents(known)])
        return fixed

    def sources(self) -> Any:
        """The result, with each array replaced by the numbers of the inputs that it rests on."""
        sources = self._sources()
        outputs = [sources.get(id(var), set()) for var in self._closed.jaxpr.outvars]
        return jax.tree.unflatten(jax.tree.structure(self.shapes), outputs)

    def in_two_parts(self, first: Sequence[Any], second: Sequence[Any]) -> Any:
        """Of the `first` arguments, except that what rests on input 1 and not on input 0 is
        computed from the `second`. So each of a kernel's points can have sites of its own.
        """
        sources = self._sources()
        without = {var for var, inputs in sources.items() if 0 not in inputs}
        early = _run(self._closed, self._inputs(second), only=without)
        given = {var: early[var] for var in without if 1 in sources[var]}
        return self._results(_run(self._closed, self._inputs(first), given=given))

    def _inputs(self, arguments: Sequence[Any]) -> list[Any]:
        pairs = zip(jax.tree.leaves(arguments) + self._last, self._closed.in_avals, strict=True)
        return [jnp.asarray(array, traced.dtype) for array, traced in pairs]

    def _results(self, values: dict[int, Any]) -> Any:
        outputs = [_read(var, values) for var in self._closed.jaxpr.outvars]
        return jax.tree.unflatten(jax.tree.structure(self.shapes), outputs)

    def _sources(self) -> dict[int, set[int]]:
        """By the identity of each variable. A loop counts as reading all its arguments."""
        jaxpr = self._closed.jaxpr
        sources = {id(var): {i} for i, var in enumerate(jaxpr.invars)}
        for equation in jaxpr.eqns:
            read = set().union(*(sources.get(id(var), ()) for var in equation.invars))
            sources |= dict.fromkeys(map(id, equation.outvars), read)
        return sources


def _digest_of(parts: list[Any]) -> bytes:
    return hashlib.sha256(repr(parts).encode()).digest()


def _trace_of(function: Callable[..., Any], avals: Sequence[Any]) -> ClosedJaxpr:
    shapes = (jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals)
    return jax.make_jaxpr(function)(*shapes)


def _bind(equation: Any, *arrays: Any, **changed: Any) -> Any:
    with equation.ctx.manager:
        primitive = equation.primitive
        return primitive.bind(*arrays, **primitive.get_bind_params(equation.params | changed))


def _read(var: Any, values: dict[int, Any]) -> Any:
    return _own(var.val) if isinstance(var, Literal) else values[id(var)]


def _own(constant: Any) -> Any:
    """A trace shares the memory of a NumPy array, which its owner may overwrite."""
    is_shared = isinstance(constant, np.ndarray) and not jax.typeof(constant).weak_type
    return np.array(constant) if is_shared else constant


def _run(
    closed: ClosedJaxpr,
    arrays: Sequence[Any],
    bind: Callable[..., Any] = _bind,
    only: set[int] | None = None,
    given: Mapping[int, Any] = {},
) -> dict[int, Any]:
    """The value of each variable, or of `only` some, by its identity. Some may be `given`."""
    jaxpr = closed.jaxpr
    inputs = [*map(_own, closed.consts), *arrays]
    values = dict(zip(map(id, [*jaxpr.constvars, *jaxpr.invars]), inputs, strict=True)) | {**given}
    for equation in jaxpr.eqns:
        outputs = list(map(id, equation.outvars))
        if outputs and outputs[0] not in given and (only is None or outputs[0] in only):
            found = bind(equation, *(_read(var, values) for var in equation.invars))
            is_list = equation.primitive.multiple_results
            values.update(zip(outputs, found if is_list else [found], strict=True))
    return values


def _outputs(closed: ClosedJaxpr, bind: Callable[..., Any], *arrays: Any) -> list[Any]:
    values = _run(closed, arrays, bind)
    return [_read(var, values) for var in closed.jaxpr.outvars]


def _pushed(closed: ClosedJaxpr, *arrays: Any) -> Any:
    return jax.jvp(functools.partial(_outputs, closed, _bind), arrays, arrays)


def _copy(closed: ClosedJaxpr, guarded: bool) -> ClosedJaxpr:
    """With constants of its own, and with the operations of jitted calls written out."""

    def copied(part: Any) -> Any:
        if type(part) is tuple:  # the branches of a condition
            return tuple(map(copied, part))
        if isinstance(part, ClosedJaxpr):
            return _copy(part, guarded)
        return copied(ClosedJaxpr(part, ())).jaxpr if isinstance(part, Jaxpr) else part

    def bind(equation: Any, *arrays: Any) -> Any:
        name, params = equation.primitive.name, equation.params
        if name == "jit":
            return _outputs(params["jaxpr"], bind, *arrays)
        if guarded and name in _SINGULAR and equation.outvars[0].aval.dtype == jnp.float64:
            return _with_finite_slopes(functools.partial(_bind, equation), *arrays)
        return _bind(equation, *arrays, **{key: copied(part) for key, part in params.items()})

    return _trace_of(functools.partial(_outputs, closed, bind), closed.in_avals)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_finite_slopes(operation: Callable[..., Any], *arrays: Any) -> Any:
    """An operation on each entry. Its value is exact, and only its derivative is changed."""
    return operation(*arrays)


@functools.partial(_with_finite_slopes.defjvp, symbolic_zeros=True)
def _finite_slopes(operation: Callable[..., Any], arrays: Any, steps: Any) -> tuple[Any, Any]:
    def change(i: int) -> Any:
        def along(array: Any) -> Any:
            return operation(*arrays[:i], array, *arrays[i + 1 :])

        slope = jax.jvp(along, (arrays[i],), (jnp.ones_like(arrays[i]),))[1]
        is_finite = jnp.isfinite(slope)
        return jnp.where(is_finite, jnp.where(is_finite, slope, 0.0) * steps[i], 0.0)

    value = operation(*arrays)
    moving = [i for i, step in enumerate(steps) if not isinstance(step, SymbolicZero)]
    return value, sum(map(change, moving), jnp.zeros_like(value))


def _contents(part: Any) -> Iterator[Any]:
    """All that a trace's results depend on, as items whose `repr` is complete."""
    if isinstance(part, ClosedJaxpr | Jaxpr):
        jaxpr, numbers = getattr(part, "jaxpr", part), dict[int, int]()

        def variables(some: Sequence[Any]) -> Iterator[Any]:
            for var in some:
                if isinstance(var, Literal):
                    yield from _contents(np.asarray(var.val))
                else:
                    yield numbers.setdefault(id(var), len(numbers)), var.aval

        yield from _contents(tuple(getattr(part, "consts", ())))
        yield from variables([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            yield equation.primitive.name
            yield from variables([*equation.invars, *equation.outvars])
            params = equation.params.items()
            yield from _contents(tuple(p for p in params if p[0] not in ("name", "jvp_jaxpr_fun")))
        yield from variables(jaxpr.outvars)
    elif isinstance(part, tuple):
        yield len(part)
        for item in part:
            yield from _contents(item)
    elif isinstance(part, np.ndarray | jax.Array):
        is_key = jnp.issubdtype(part.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(part) if is_key else part)
        yield array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()
    else:
        yield (part,)
