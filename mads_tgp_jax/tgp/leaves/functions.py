"""The user's kernel and mean: functions of points, which take sites of the prior by name."""

import functools
import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from numpyro.primitives import Messenger

from mads_tgp_jax.tgp.leaves.parameters import STANDARD


@dataclass(frozen=True)
class OfSites:
    """A function, and the `names` of the sites that it takes after its points."""

    role: str
    function: Callable[..., Any]
    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, role: str, function: Callable[..., Any], sites: Collection[str]) -> "OfSites":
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
        return cls(role, function, tuple(names))

    def given(self, sites: dict[str, Any]) -> Callable[..., Any]:
        """A function of the points alone."""

        def of_points(*points: Any) -> Any:
            with _NoSampling(self.role):
                return self.function(*points, **{name: sites[name] for name in self.names})

        return of_points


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
