"""Variables that are in use only under some labels.

A vector always has an entry for every variable. One that is not in use has a fixed stand-in, so
two points that differ only in such variables are the same vector.
"""

import graphlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from mads_tgp_jax._common.arrays import Point, Points
from mads_tgp_jax._common.checks import did_you_mean
from mads_tgp_jax.variables.kinds import Label


class Need(NamedTuple):
    """`variable` needs the variable `choice` to be in use, and to have one of `labels`."""

    variable: int
    choice: int
    labels: tuple[int, ...]  # indices


@dataclass(frozen=True)
class Conditions:
    needs: tuple[Need, ...] = ()  # Those of a choice come before those that name it.
    resting: tuple[float, ...] | float = 0.0  # the stand-in of each variable

    def __bool__(self) -> bool:
        return bool(self.needs)

    def in_use(self, x: Points) -> Bool[np.ndarray, "*points n"]:
        used = np.ones(np.shape(x), dtype=bool)
        for variable, choice, labels in self.needs:
            used[..., variable] &= used[..., choice] & np.isin(x[..., choice], labels)
        return used

    def settle(self, x: Points) -> Points:
        return np.where(self.in_use(x), x, self.resting) if self.needs else x

    def spacing(self, x: Point) -> Point:
        return np.zeros(len(x))


def read_conditions(
    kinds: Sequence[Any], names: tuple[str, ...], choices: Mapping[int, tuple[Label, ...]]
) -> Conditions:
    """From the `when` of each variable."""
    whens = {i: dict(kind.when) for i, kind in enumerate(kinds) if getattr(kind, "when", None)}
    if not whens:
        return Conditions()
    if not names:
        raise ValueError("`when` names another variable, so bounds must be a dict")
    needs: dict[int, list[Need]] = {i: [] for i in whens}
    for i, when in whens.items():
        for name, labels in when.items():
            start = f"{names[i]!r} depends on {name!r}"
            if name not in names:
                raise ValueError(f"{start}, which is not a variable{did_you_mean(name, names)}")
            if (known := choices.get(choice := names.index(name))) is None:
                raise ValueError(f"{start}, which must then be a Choice")
            if unknown := [label for label in labels if label not in known]:
                raise ValueError(f"{start} = {unknown[0]!r}, which is not one of {known}")
            needs[i].append(Need(i, choice, tuple(sorted(map(known.index, labels)))))
    graph = {i: sorted(need.choice for need in listed) for i, listed in needs.items()}
    try:
        order = list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        cycle = " depends on ".join(repr(names[i]) for i in reversed(error.args[1]))
        raise ValueError(f"the conditions form a cycle: {cycle}") from None
    in_order = tuple(need for i in order for need in sorted(needs.get(i, [])))
    _refuse_the_unreachable(in_order, names)
    return Conditions(in_order)


def _refuse_the_unreachable(needs: Sequence[Need], names: Sequence[str]) -> None:
    """A variable also needs whatever its choices need, and those labels may exclude each other."""
    allowed: dict[int, dict[int, set[int]]] = {}  # for each variable, the labels of each choice
    for variable, choice, labels in needs:
        possible = allowed.setdefault(variable, {})
        for other, some in (allowed.get(choice, {}) | {choice: set(labels)}).items():
            possible[other] = possible.get(other, some) & some
            if not possible[other]:
                raise ValueError(
                    f"{names[variable]!r} is never in use: no label of {names[other]!r} meets all "
                    "of its conditions"
                )
