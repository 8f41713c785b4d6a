"""What a run has learnt beside its evaluations, so that another process can go on with it."""

from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias, TypeVar

import numpy as np

from mads_tgp_jax.problem.evaluation import Evaluation

if TYPE_CHECKING:
    from mads_tgp_jax.mads.state import State

Memory: TypeAlias = dict[str, Any]
"""Holds None, numbers, strings, arrays, evaluations, `plain` dataclasses, and lists and dicts of
those. A tuple comes back as a list."""

T = TypeVar("T")
SAVED_CLASSES: dict[str, type] = {"Evaluation": Evaluation}


class Stateful:
    """Base class of whatever keeps state from one proposal to the next.

    Name its attributes in `remembered`.
    Leave out what can be computed again from the cache, such as a fitted model.
    """

    remembered: ClassVar[tuple[str, ...]] = ()

    def save(self) -> Memory:
        return {name: getattr(self, name) for name in self.remembered}

    def restore(self, saved: Memory, state: "State") -> None:
        """Called on a new object. `state` has the evaluations that it had at `save`."""
        for name in self.remembered:
            setattr(self, name, saved[name])


def plain(kind: type[T]) -> type[T]:
    """Marks a dataclass as one that a checkpoint may hold. No other is ever built from one."""
    SAVED_CLASSES[kind.__name__] = kind
    return kind


def save_rng(rng: np.random.Generator) -> Memory:
    """SciPy's hypercubes spawn a child generator and draw from that, so the children count too."""
    seeds: Any = rng.bit_generator.seed_seq
    return {"state": rng.bit_generator.state, "children": seeds.n_children_spawned}


def restore_rng(rng: np.random.Generator, saved: Memory) -> None:
    rng.bit_generator.state = saved["state"]
    seeds: Any = rng.bit_generator.seed_seq
    seeds.spawn(max(saved["children"] - seeds.n_children_spawned, 0))
