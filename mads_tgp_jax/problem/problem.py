"""The one value to which every way of stating a problem is brought."""

import contextlib
import itertools
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax._common.checks import whole_number
from mads_tgp_jax.problem.domain import Domain
from mads_tgp_jax.problem.evaluation import Outcome
from mads_tgp_jax.problem.feasibility import EQUALITY_TOLERANCE, check_equalities
from mads_tgp_jax.problem.fit import RESIDUALS
from mads_tgp_jax.problem.goal import Goal, PairGoal, entries_of
from mads_tgp_jax.problem.rounding import admit_rounded
from mads_tgp_jax.variables.variables import Variables

_WEIGHING = 0.005  # of the size of an equality's terms, so parts of 100 may sum to 99.1
_PRINTED = 0.01  # the most that printing changes a value, relative to it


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

    def columns(self, titles: Collection[Any] = ()) -> list[str]:
        """The outputs that a table with these titles needs. A vector has name[0], name[1], ..."""
        goal, columns, titles = self.goal, [], set(titles)
        for name in goal.needs(self.variables.names, titles):
            count = next(i for i in itertools.count() if f"{name}[{i}]" not in titles)
            least = len(goal.fit.measured) if goal.fit and name in goal.fit.names else goal.n_cases
            count = 0 if name in titles else count or least
            columns += [f"{name}[{i}]" for i in range(count)] or [name]
        return columns

    def judge(self, x: Point, outcome: Outcome) -> Outcome:
        """The outcome at `x`, with the `f` and `c` that the goal makes of its named outputs."""
        if outcome.outputs is None:
            return outcome
        return self.goal.judged(outcome, self.variables.params(np.nan_to_num(x)))

    def judge_row(self, x: Point, outcome: Outcome) -> Outcome:
        """The same for a table's row, whose column "a / b" may only repeat what others say."""
        outputs, goal = dict(outcome.outputs or {}), self.goal
        params = self.variables.params(np.nan_to_num(x))
        for text in [t for t, tree in goal.trees.items() if tree.children and t in outputs]:
            others = {name: value for name, value in outputs.items() if name != text}
            made = goal.quantities(Outcome(outputs=others), params)[0][text]
            is_whole = {*others, *params, *goal.constants, RESIDUALS} >= set(goal.trees[text].names)
            given = entries_of(outputs[text])
            if is_whole and len(made) == len(given) and np.allclose(made, given, 1e-9, 0, True):
                outcome = replace(outcome, outputs=(outputs := others))
        return self.judge(x, outcome)

    def require_one_meaning(self, x: Point, outcome: Outcome) -> None:
        """Raises if a limit such as L/D is kept on the variables, and an output is so named."""
        for text in (self.goal.limits[j].name for j in self.goal.known):
            if text not in self.variables.names and text in (outcome.outputs or ()):
                params = self.variables.params(np.nan_to_num(x))
                given, own = (
                    self.goal.quantities(o, params)[0][text] for o in (outcome, Outcome())
                )
                if (np.abs(given - own) > _PRINTED * np.abs(own)).any():
                    raise ValueError(
                        f"the limit on {text} was taken to be on the variables, but an output has "
                        f"that name and another value. For the output, write {text!r} with its "
                        "quotes; for the variables, put the text in brackets"
                    )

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
        return self.variables.is_near(x) and not (linear and linear.broken(x, _WEIGHING).any())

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
