"""An evaluation: what the blackbox gave, the run's record of it, and what MADS sees of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.problem import outputs

CONTROL = "control"  # the step of a good point that is run again; the search never sees it


@dataclass(frozen=True)
class Outcome:
    """What one call of the blackbox gave. NaN marks a missing output. A failure has no `c`."""

    f: Any = np.nan  # a number, or an array of several objectives
    c: Float[np.ndarray, " m"] = field(default_factory=lambda: np.empty(0))
    error: str | None = None
    exception: Exception | None = None  # set when it may point to a bug in `fun`
    seconds: float | None = None
    printed: str | None = None  # all of a program's outputs, in its order, with plain numbers
    counted: bool = True  # against the budget
    warning: str | None = None  # for the user, such as why an output is missing
    wrong_count: int | None = None  # of the numbers that it printed, if that is why it failed
    outputs: Mapping[str, Any] | None = None  # by name, if so: numbers, text and vectors
    units: Mapping[str, str] | None = None  # that a deck printed after its outputs, where it did
    folder: str | None = None  # in which a deck ran, if that was kept

    @cached_property
    def failed(self) -> bool:
        return len(self.c) == 0 and bool(np.isnan(self.f).all())

    def agrees_with(self, other: "Outcome", tolerance: float = 0.0) -> bool:
        """Whether `f` and `c` are the same, up to a relative tolerance."""
        ours, theirs = np.append(self.f, self.c), np.append(other.f, other.c)
        is_alike = ours.shape == theirs.shape and np.allclose(ours, theirs, tolerance, 0.0, True)
        return is_alike or (self.failed and other.failed)


@dataclass(frozen=True, eq=False)
class Record:
    """An evaluation in the user's terms, as the journal and the history keep it.

    It is made when the point is asked for, and gets its outcome when the result is told.
    """

    id: int  # unique within the run; negative for a point that was evaluated elsewhere
    x: Point
    step: str  # what proposed it
    frame: Point  # the frame size at that time
    iteration: int = 0  # counts from 1; 0 for a point that no iteration proposed
    outcome: Outcome = field(default_factory=Outcome)
    cheap: bool = False  # It is of the cheap simulator, and not of the true one.
    source: str | None = None  # of a known point: the name of the file that it was read from
    outside: bool = False  # a known point that breaks the bounds or the known constraints


@dataclass
class Past:
    """What a run starts from: the contents of its journal, or the rows of a laboratory's sheet."""

    records: list[Record] = field(default_factory=list)
    known: list[Record] = field(default_factory=list)  # evaluated elsewhere
    out: list[Record] = field(default_factory=list)  # asked for, and not told
    awaited: set[int] = field(default_factory=set)  # the ids of those that somebody is evaluating
    cancelled: list[Record] = field(default_factory=list)  # asked for, and given up
    checkpoint: str | None = None  # the latest
    last_frame: Point | None = None  # if the run converged
    goal_since: int = 0  # how many records came before the present goal
    has_goal_changed: bool = False  # since the last record; a tolerance counts as part of it
    cheap_cost: float = 0.0
    void: list[Record] = field(default_factory=list)  # withdrawn, corrected, or of an older deck
    before_edit: list[Record] = field(default_factory=list)  # those of the deck before this one


class Answer(NamedTuple):
    """A run's answer. In a noisy run, the records' outputs are estimates."""

    record: Record | None
    deviation: Any = np.nan  # of f, and of its shape; NaN without a surrogate
    chance: float = np.nan  # that the constraints hold
    is_sure: bool = True  # whether that chance is high enough to call it feasible
    front: Sequence[Record] = ()  # of several objectives


@dataclass(frozen=True, eq=False)
class Evaluation:
    """An evaluation as MADS and the models see it: free variables, and outputs in standard form."""

    x: Point
    objectives: Float[np.ndarray, " k"]
    c: Float[np.ndarray, " m"]
    id: int | None = None  # its record's; None for a copy that a search made for itself
    outside: bool = False  # It lies outside the domain, so it only teaches the surrogates.
    # The outputs that the goal reads; see `Composition`. Empty while the run has none.
    parts: Float[np.ndarray, " parts"] = field(default_factory=lambda: np.empty(0))

    @cached_property
    def f(self) -> float:
        """The first objective, which guides the way to a feasible point. NaN if any is missing."""
        return np.nan if np.isnan(self.objectives).any() else float(self.objectives[0])

    @property
    def outputs(self) -> Float[np.ndarray, " outputs"]:
        """`f`, and then the constraints."""
        return outputs.row_of(self.f, self.c)

    @property
    def complete(self) -> bool:
        return bool(outputs.complete(self.f, self.c))

    @property
    def empty(self) -> bool:
        return bool(np.isnan(self.f) and np.isnan(self.c).all())

    @property
    def feasible(self) -> bool:
        return self.complete and bool(outputs.feasible(self.c))
