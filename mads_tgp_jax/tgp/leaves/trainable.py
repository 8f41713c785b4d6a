"""A model's `numpyro.param`s: finding them, giving them values, and their stored form.

A param has one value for a whole posterior. So it is no part of a draw or of a leaf, but a last
argument of the traced prior, kernel and mean, which `Traced.given` fixes.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to
from numpyro.primitives import Messenger

from mads_tgp_jax.tgp.device import Effort, Program, compile_effort, on_host
from mads_tgp_jax.tgp.leaves.statements import is_written
from mads_tgp_jax.tgp.tracing import Traced

ByName: TypeAlias = Mapping[str, Any]


class Params(NamedTuple):
    """The params of a model, by name. Each value is an array, or a pytree of arrays."""

    values: ByName = {}  # noqa: RUF012
    constraints: ByName = {}  # noqa: RUF012 (Without them, the values are not to be trained.)
    # For each modelled point: by how much its squared error is larger if training has not seen it.
    excess: np.ndarray = np.zeros(0)
    refits: int = 0  # how many of an optimizer's fits came before

    def joined(self, others: "Params") -> "Params":
        """A name that both have is one param, as in NumPyro."""
        return Params({**others.values, **self.values}, {**others.constraints, **self.constraints})


class Given(Messenger):
    """Gives each param its value."""

    def __init__(self, function: Callable[..., Any], values: ByName) -> None:
        super().__init__(function)
        self._values = values

    def process_message(self, message: dict[str, Any]) -> None:
        if _is_trainable(message) and message["name"] in self._values:
            value = self._values[message["name"]]
            # A file holds the arrays of a module or a named tuple, but not its class.
            first = _WithKey(message["fn"])
            if (like := jax.eval_shape(lambda: first(*message["args"]))) is not None:
                value = jax.tree.unflatten(jax.tree.structure(like), jax.tree.leaves(value))
            message["value"] = value


class _WithKey(Messenger):
    """Answers a request for a random key, which no outer handler then sees."""

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "prng_key":
            message["value"], message["stop"] = jax.random.key(0), True


class _Recorded(Messenger):
    """Collects the first value and the constraint of each param."""

    def __init__(self) -> None:
        super().__init__()
        self.values: dict[str, Any] = {}
        self.constraints: dict[str, Any] = {}

    def process_message(self, message: dict[str, Any]) -> None:
        message["is_trainable"] = _is_trainable(message)

    def postprocess_message(self, message: dict[str, Any]) -> None:
        # A module first asks for its weights without a value, and then declares them.
        if message.get("is_trainable") and message["value"] is not None:
            name, constraint = message["name"], message["kwargs"].get("constraint")
            self.values.setdefault(name, jax.tree.map(_as_float, message["value"]))
            self.constraints.setdefault(name, constraint or constraints.real)


def _is_trainable(message: dict[str, Any]) -> bool:
    """One that a handler has made or has given a value, as `substitute` does, is fixed."""
    return message["type"] == "param" and message["value"] is None and is_written(message)


def _as_float(value: Any) -> Any:
    return jnp.asarray(value, float)


def declared(function: Callable[[], Any]) -> Params:
    """The params that a call declares, at their first values. Those have a fixed seed."""

    def recorded() -> Any:
        with (found := _Recorded()), handlers.seed(rng_seed=jax.random.key(0, impl="threefry2x32")):
            function()
        free = unconstrained(found.values, found.constraints)
        return found.values, found.constraints, free

    if not (traced := Traced(recorded)).shapes[0]:
        return Params()
    with on_host(), compile_effort(Effort.LEAST):
        values, of_values, free = called(traced)
    for name in values:
        if not is_finite(free[name]):
            raise ValueError(
                f"the param {name!r} must start at a finite value, strictly within its constraint"
            )
    return Params(values, of_values)


@Program
def called(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def carried_over(earlier: ByName, first: Params) -> dict[str, Any]:
    """The `first` values, or the `earlier` ones where there are any."""
    values = dict(first.values)
    for name in values.keys() & earlier.keys():
        old, (new, structure) = jax.tree.leaves(earlier[name]), jax.tree.flatten(values[name])
        if list(map(np.shape, old)) != list(map(np.shape, new)):
            raise ValueError(f"warm_start was fitted with a param {name!r} of another shape")
        if not all(np.all(first.constraints[name](array)) for array in old):
            raise ValueError(f"warm_start's param {name!r} is outside its present constraint")
        values[name] = jax.tree.unflatten(structure, old)
    return values


def is_array(tree: Any) -> bool:
    """Whether a pytree is a single leaf."""
    return any(leaf is tree for leaf in jax.tree.leaves(tree))


def is_finite(tree: Any) -> bool:
    return all(np.isfinite(array).all() for array in jax.tree.leaves(tree))


def constrained(free: ByName, of_values: ByName) -> dict[str, Any]:
    return {name: jax.tree.map(biject_to(of_values[name]), free[name]) for name in free}


def unconstrained(values: ByName, of_values: ByName) -> dict[str, Any]:
    return {name: jax.tree.map(biject_to(of_values[name]).inv, values[name]) for name in values}


def outline(tree: Any) -> Any:
    """A pytree's structure as JSON, with None for each array. Any other node becomes a list."""
    if is_array(tree):
        return None
    if type(tree) is dict:
        return {"dict": [[key, outline(tree[key])] for key in sorted(tree)]}
    children = jax.tree.leaves(tree, is_leaf=lambda node: node is not tree)
    return {"tuple" if type(tree) is tuple else "list": list(map(outline, children))}


def filled(node: Any, arrays: Iterator[Any]) -> Any:
    """The pytree of an `outline`, with these arrays in turn."""
    if node is None:
        return next(arrays)
    if "dict" in node:
        return {key: filled(child, arrays) for key, child in node["dict"]}
    ((kind, children),) = node.items()
    return {"tuple": tuple, "list": list}[kind]([filled(child, arrays) for child in children])
