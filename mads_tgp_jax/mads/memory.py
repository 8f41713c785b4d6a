"""What a run has learnt beside its evaluations, so that another process can go on with it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import numpy as np

from mads_tgp_jax.spec.evaluation import Evaluation

if TYPE_CHECKING:
    from mads_tgp_jax.mads.state import State

Memory: TypeAlias = dict[str, Any]
"""Holds None, numbers, strings, arrays, evaluations, and lists and dicts of those. A tuple comes
back as a list."""


class Remembering:
    """Base class of whatever keeps state from one proposal to the next.

    Name the plain attributes in `remembered`, and extend `save` and `restore` for any others.
    Leave out what can be computed again from the cache, such as a fitted model.
    """

    remembered: ClassVar[tuple[str, ...]] = ()

    def save(self) -> Memory:
        return {name: getattr(self, name) for name in self.remembered}

    def restore(self, saved: Memory, state: "State") -> None:
        """Called on a new object. `state` has the evaluations that it had at `save`."""
        for name in self.remembered:
            setattr(self, name, saved[name])


def converted(saved: Any, convert: Callable[[Evaluation], Evaluation]) -> Any:
    """A checkpoint names an evaluation by its id, so a search on copies must convert them again."""
    if isinstance(saved, dict):
        return {name: converted(value, convert) for name, value in saved.items()}
    if isinstance(saved, list):
        return [converted(value, convert) for value in saved]
    return convert(saved) if isinstance(saved, Evaluation) else saved


def save_rng(rng: np.random.Generator) -> Memory:
    """SciPy's hypercubes spawn a child generator and draw from that, so the children count too."""
    seeds: Any = rng.bit_generator.seed_seq
    return {"state": rng.bit_generator.state, "children": seeds.n_children_spawned}


def restore_rng(rng: np.random.Generator, saved: Memory) -> None:
    rng.bit_generator.state = saved["state"]
    seeds: Any = rng.bit_generator.seed_seq
    seeds.spawn(max(saved["children"] - seeds.n_children_spawned, 0))
