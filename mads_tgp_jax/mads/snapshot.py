"""Saving the state of a run beside its evaluations, so that another process can resume it."""

from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

from mads_tgp_jax.problem.evaluation import Evaluation

Snapshot: TypeAlias = dict[str, Any]
"""It may hold None, numbers, strings, arrays, evaluations, `checkpointed` dataclasses, and lists of
those. It passes through JSON, so a tuple comes back as a list, and an `IntEnum` as an integer."""

T = TypeVar("T")
SAVED_CLASSES: dict[str, type] = {"Evaluation": Evaluation}


def checkpointed(kind: type[T]) -> type[T]:
    """Allow a dataclass in checkpoints. Reading a checkpoint builds no other class."""
    SAVED_CLASSES[kind.__name__] = kind
    return kind


class Stateful:
    """The base class of every object that keeps state from one proposal to the next.

    Attributes:
        saved_fields: The names of the attributes to save. Leave out whatever can be computed again
            from the evaluations, such as a fitted model.
        parts: Other stateful objects, which are saved and restored together with this one.
    """

    saved_fields: tuple[str, ...] = ()
    parts: Sequence["Stateful"] = ()

    def save(self) -> Snapshot:
        """A dict is saved as a list of pairs, since JSON allows only strings as keys."""
        saved: Snapshot = {"parts": [part.save() for part in self.parts]}
        for name in self.saved_fields:
            value = getattr(self, name)
            saved[name] = list(value.items()) if isinstance(value, dict) else value
        return saved

    def restore(self, saved: Snapshot) -> None:
        """Put a newly built object in the state that `save` returned."""
        for name in self.saved_fields:
            is_dict = isinstance(getattr(self, name), dict)
            setattr(self, name, dict(saved[name]) if is_dict else saved[name])
        for part, snapshot in zip(self.parts, saved["parts"], strict=True):
            part.restore(snapshot)
