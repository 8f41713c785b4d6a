"""The one value to which every way of stating a problem is brought."""

import contextlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax._common.checks import whole_number
from mads_tgp_jax.problem.domain import Domain
from mads_tgp_jax.problem.evaluation import Outcome
from mads_tgp_jax.problem.feasibility import EQUALITY_TOLERANCE, check_equalities
from mads_tgp_jax.problem.goal import Goal, PairGoal
from mads_tgp_jax.problem.rounding import admit_rounded
from mads_tgp_jax.variables.variables import Variables


@dataclass(frozen=True, eq=False)
class Problem:
    """The variables, the goal over the outputs, and the constraints that cost no evaluation."""

    variables: Variables = field(default_factory=Variables)
    goal: Goal = field(default_factory=PairGoal)
    noisy: bool = False
    known_constraints: Domain | None = None

    @cached_property
    def domain(self) -> Domain:
        """Where `fun` may be called."""
        return self.known_constraints or Domain(self.variables.box)

    @cached_property
    def portable(self) -> "Problem":
        """Without the known constraints, whose functions may not survive pickling."""
        return replace(self, known_constraints=None) if self.known_constraints else self

    @cached_property
    def outputs(self) -> list[str]:
        """The names that each result must have."""
        return self.goal.needs(self.variables.names)

    def judge(self, x: Point, outcome: Outcome) -> Outcome:
        """The outcome at `x`, with the `f` and `c` that the goal makes of its named outputs."""
        if outcome.outputs is None:
            return outcome
        return self.goal.judged(outcome, self.variables.params(np.nan_to_num(x)))

    def observed(self, x: Point) -> Point:
        """A point that has been run, with any error of rounding undone. It may lie off the grid.

        Raises `ValueError` if no result at `x` can belong to the problem.
        """
        with contextlib.suppress(ValueError):
            return admit_rounded("x", x, self.domain, self.variables)
        loose = replace(self.domain, bounds=self.variables.observable)
        return admit_rounded("x", x, loose, self.variables)

    def placed(self, x: Point) -> tuple[Point, bool] | None:
        """The point of a result from elsewhere, and whether it is outside the domain.

        One outside still teaches the surrogates. The answer is None if it cannot, as the search has
        no coordinates for it.
        """
        with contextlib.suppress(ValueError):
            return self.observed(x), False
        return (x, True) if self.is_near(x) else None

    def excludes(self, x: Point) -> bool:
        """Whether a result at `x` is outside the domain, and so cannot be the answer."""
        return (placed := self.placed(x)) is None or placed[1]

    def is_near(self, x: Point) -> bool:
        """Whether a result at `x` can teach the surrogates."""
        linear = self.domain.equalities
        return self.variables.is_near(x) and not (linear and linear.broken(x).any())

    def stored(self) -> dict[str, Any]:
        """As a journal's header holds it."""
        return self.variables.stored() | self.goal.fixed_fields()

    @classmethod
    def restored(cls, header: dict[str, Any]) -> "Problem":
        """The inverse of `stored`. A named goal, and the tolerances, come in other fields."""
        equal = tuple(whole_number("an equality", j, 0) for j in header.get("equalities", ()))
        count = whole_number("objectives", header.get("objectives", 1), 1)
        goal = PairGoal.of(count, **check_equalities(equal, EQUALITY_TOLERANCE))
        return cls(Variables.restored(header), goal)
