"""The user's kernel and mean: functions of points, which take sites of the prior by name."""

import functools
import inspect
import pickle
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import jax.numpy as jnp
import numpy as np
from numpyro.primitives import Messenger

from mads_tgp_jax.tgp.device import ONE_AT_A_TIME, float64
from mads_tgp_jax.tgp.leaves.parameters import STANDARD, Layout
from mads_tgp_jax.tgp.tracing import Traced
from mads_tgp_jax.variables.levels import LevelCounts


@dataclass(frozen=True)
class OfSites:
    """A function as it was when it was traced, and the `names` of the sites that it takes.

    It is called with its points, and then with a dict of those sites.
    """

    role: str
    names: tuple[str, ...]
    traced: Traced
    # The rest serves only to send it to another process, since a trace cannot be pickled.
    function: Callable[..., Any] = field(compare=False)
    trace: Callable[[Callable[..., Any]], Traced] = field(compare=False)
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
    ) -> "OfSites":
        """For `n` inputs. A kernel from before format 4 has its equal coordinates `parted`."""
        shapes = dict.fromkeys(STANDARD, ()) | {"lengthscale": (n,)} | dict(layout)
        point = np.zeros(n + sum(count for _, count in levels))
        sites = {name: np.zeros(shapes[name]) for name in names}
        trace = functools.partial(_traced, role, point, sites, parted)
        snapshot = None
        with suppress(Exception):  # A function may hold anything, and few are ever pickled.
            snapshot = _Snapshot(cloudpickle.dumps(function))
        return cls(role, tuple(names), trace(function), function, trace, snapshot)

    def taken(self, sites: Mapping[str, Any]) -> dict[str, Any]:
        return {name: sites[name] for name in self.names}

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


def _traced(
    role: str, point: np.ndarray, sites: dict[str, Any], parted: bool, function: Callable[..., Any]
) -> Traced:
    def kernel(u: Any, v: Any, sites: dict[str, Any]) -> Any:
        if parted:
            v = jnp.where(u == v, v + 4 * jnp.finfo(float).eps * (1 + jnp.abs(v)), v)
        if (value := jnp.asarray(function(u, v, **sites), float)).shape:
            raise ValueError(f"the kernel must return one number, not shape {value.shape}")
        return value

    def mean(x: Any, sites: dict[str, Any]) -> Any:
        if (value := jnp.asarray(function(x, **sites), float)).ndim > 1:
            raise ValueError(f"the mean must return a number or a vector, not {value.shape}")
        return value

    with float64(), ONE_AT_A_TIME, _NoSampling(role):
        if role == "kernel":
            return Traced(kernel, point, point, sites, guarded=True)
        return Traced(mean, point, sites, guarded=bool(sites))  # A fit differentiates only sites.


class _NoSampling(Messenger):
    """Stops a NumPyro statement, which would otherwise fail without a word."""

    def __init__(self, role: str) -> None:
        super().__init__()
        self._role = role

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] in ("sample", "param"):
            name, points = message["name"], "u, v" if self._role == "kernel" else "x"
            raise ValueError(
                f"the {self._role} calls numpyro.{message['type']}({name!r}, ...): sample it in "
                f"the prior, and take it by name, as in def {self._role}({points}, {name})"
            )
