"""The user's kernel and mean: functions of points, which take sites of the prior by name."""

import functools
import inspect
import pickle
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.primitives import Messenger

from mads_tgp_jax.tgp.device import ONE_AT_A_TIME, float64
from mads_tgp_jax.tgp.leaves.parameters import STANDARD, Layout
from mads_tgp_jax.tgp.leaves.statements import is_factor
from mads_tgp_jax.tgp.leaves.trainable import ByName, Given, Params, declared
from mads_tgp_jax.tgp.tracing import Traced
from mads_tgp_jax.variables.levels import LevelCounts


@dataclass(frozen=True)
class OfSites:
    """A function as it was when it was traced, and the `names` of the sites that it takes.

    It is called with its points, and then with a dict of those sites. The params among the `names`,
    and those that it declares itself, are fixed in the trace.
    """

    role: str
    names: tuple[str, ...]
    traced: Traced
    # The rest serves only to send it to another process, since a trace cannot be pickled.
    function: Callable[..., Any] = field(compare=False)
    trace: Callable[..., Traced] = field(compare=False)
    snapshot: "_Snapshot | None" = field(compare=False)

    @classmethod
    def of(
        cls,
        role: str,
        function: Callable[..., Any],
        names: Collection[str],
        n: int,
        levels: LevelCounts = (),
        layout: Layout = (),
        parted: bool = False,
        params: Mapping[str, Any] = {},
    ) -> "OfSites":
        """For `n` inputs. A kernel from before format 4 has its equal coordinates `parted`."""
        point, sites = _examples(names, n, levels, layout)
        trace = functools.partial(_traced, role, point, sites, names, parted, params=params)
        snapshot = None
        with suppress(Exception):  # A function may hold anything, and few are ever pickled.
            snapshot = _Snapshot(cloudpickle.dumps(function))
        return cls(role, tuple(names), trace(function), function, trace, snapshot)

    def taken(self, sites: Mapping[str, Any]) -> dict[str, Any]:
        return {name: sites[name] for name in self.names if name in sites}

    def given(self, params: ByName) -> "OfSites":
        """With other values of the model's params."""
        trace = functools.partial(self.trace, params=params)
        return replace(self, traced=self.traced.given(params), trace=trace)

    def as_traced(self) -> Any:
        """To be pickled: the function itself, or if it has changed since, its copy from then."""
        with suppress(Exception):  # What it reads may be gone.
            if self.trace(self.function) == self.traced:
                return self.function
        if self.snapshot and self.trace(pickle.loads(self.snapshot.contents)) == self.traced:
            return self.snapshot
        raise ValueError(
            f"the {self.role} reads a value in another module that has changed since the fit, so "
            "it cannot be pickled or sent to a worker: put that value back, or bind it with "
            "functools.partial and fit again"
        )


@dataclass(frozen=True)
class _Snapshot:
    """In a pickle, it stands for the function that its contents hold."""

    contents: bytes = field(repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self.contents,)


def sites_taken(role: str, function: Callable[..., Any], sites: Collection[str]) -> list[str]:
    """An argument with a default keeps it, unless the prior has a custom site of its name."""
    points = 2 if role == "kernel" else 1
    try:
        arguments = list(inspect.signature(function).parameters.values())[points:]
    except ValueError:  # A function written in C has no signature.
        arguments = []
    fixed = function.keywords if isinstance(function, functools.partial) else {}
    names = []
    for argument in arguments:
        name = argument.name
        if argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD) or name in fixed:
            continue
        if argument.default is not argument.empty and (name in STANDARD or name not in sites):
            continue
        if name not in sites and name not in STANDARD:
            raise ValueError(
                f"the {role} takes {name!r}, but the prior has no such site: add "
                f"numpyro.sample({name!r}, ...) to a prior of your own. It has {list(sites)}"
            )
        names.append(name)
    return names


def with_params_of(
    role: str, function: Callable[..., Any], names: Collection[str], known: Params, *shapes: Any
) -> Params:
    """The `known` params, and those that it declares. `shapes` are n, the levels and the layout."""
    point, sites = _examples(names, *shapes)

    def call() -> None:
        points = [jnp.asarray(point)] * (2 if role == "kernel" else 1)
        arrays = jax.tree.map(jnp.asarray, (sites, known.values))
        _call(_NoSampling(role, function), names, points, *arrays)

    return known.joined(declared(call))


def _examples(
    names: Collection[str], n: int, levels: LevelCounts, layout: Layout
) -> tuple[np.ndarray, dict[str, Any]]:
    """A point, and the sites among the `names`."""
    shapes = dict.fromkeys(STANDARD, ()) | {"lengthscale": (n,)} | dict(layout)
    point = np.zeros(n + sum(count for _, count in levels))
    return point, {name: np.zeros(shapes[name]) for name in names if name in shapes}


def _call(function: Any, names: Collection[str], points: Any, sites: ByName, params: ByName) -> Any:
    arguments = {name: sites[name] if name in sites else params[name] for name in names}
    return jnp.asarray(Given(function, params)(*points, **arguments), float)


def _traced(
    role: str,
    point: np.ndarray,
    sites: dict[str, Any],
    names: Collection[str],
    parted: bool,
    function: Callable[..., Any],
    params: ByName,
) -> Traced:
    call = functools.partial(_call, _NoSampling(role, function), names)

    def kernel(u: Any, v: Any, *rest: ByName) -> Any:
        if parted:
            v = jnp.where(u == v, v + 4 * jnp.finfo(float).eps * (1 + jnp.abs(v)), v)
        if (value := call((u, v), *rest)).shape:
            raise ValueError(f"the kernel must return one number, not shape {value.shape}")
        return value

    def mean(x: Any, *rest: ByName) -> Any:
        if (value := call((x,), *rest)).ndim > 1:
            raise ValueError(f"the mean must return a number or a vector, not {value.shape}")
        return value

    with float64(), ONE_AT_A_TIME:
        if role == "kernel":
            return Traced(kernel, point, point, sites, params, guarded=True).given(params)
        # A fit differentiates only by sites and params.
        return Traced(mean, point, sites, params, guarded=bool(sites or params)).given(params)


class _NoSampling(Messenger):
    """Stops a NumPyro statement, which would otherwise fail without a word."""

    def __init__(self, role: str, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._role = role

    def process_message(self, message: dict[str, Any]) -> None:
        if is_factor(message):
            raise ValueError(
                f"the {self._role} calls numpyro.factor({message['name']!r}, ...): call it in the "
                "prior, where a numpyro.param of the same name is the same param"
            )
        if message["type"] == "sample":
            name, points = message["name"], "u, v" if self._role == "kernel" else "x"
            raise ValueError(
                f"the {self._role} calls numpyro.sample({name!r}, ...): sample it in "
                f"the prior, and take it by name, as in def {self._role}({points}, {name})"
            )
