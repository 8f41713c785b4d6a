"""The goal: which outputs to lower or raise, and the limits on them.

The search lowers `f` while `c <= 0`. A goal makes those two of the outputs, and gives the user's
signs back.
"""

import contextlib
import math
import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from mads_tgp_jax._common.arrays import MISSING_SIZE
from mads_tgp_jax._common.checks import one_of
from mads_tgp_jax._common.frames import key_for
from mads_tgp_jax.problem.evaluation import Outcome
from mads_tgp_jax.problem.expressions import LengthError, Node, tree_of
from mads_tgp_jax.problem.feasibility import (
    EQUALITY_TOLERANCE,
    Feasibility,
    check_equalities,
    default_tolerance,
)
from mads_tgp_jax.problem.fit import RESIDUALS, SQUARES, Fit
from mads_tgp_jax.problem.limits import Limit, read_limits
from mads_tgp_jax.problem.outputs import names_of, row_of
from mads_tgp_jax.problem.returned import MISSING, read_named, read_pair
from mads_tgp_jax.variables.variables import are_numbers

_SIGNS = {"min": 1.0, "minimize": 1.0, "max": -1.0, "maximize": -1.0}
_ROUNDING = 1e-9  # of each variable's value
NOT_ONE_NUMBER = "an objective must be one number"
_ENTRY_OF_PAIR = re.compile(r"f|[fc]\[\d+\]")


@dataclass(frozen=True)
class Goal(Feasibility):
    """A goal over outputs that the user has named.

    Each objective, and what each limit is on, is a *text*: a name, or an expression. Each limit
    gives one entry of `c`, which for a vector is that of its worst entry.
    """

    objectives: tuple[str, ...] = ("f",)
    signs: tuple[float, ...] = (1.0,)  # of each objective: 1 to lower it, and -1 to raise it
    limits: tuple[Limit, ...] = ()
    variables: tuple[str, ...] = ()  # their names
    cases: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)  # lists of one length
    fit: Fit | None = None
    is_named: ClassVar[bool] = True  # by the user
    missing_size: ClassVar[float] = 1e100  # The squares of larger values would overflow in a sum.

    @property
    def n_objectives(self) -> int:
        return len(self.objectives)

    @cached_property
    def trees(self) -> dict[str, Node]:
        """Of each text, unless an output turns out to have that very name: see `trees_for`."""
        texts = [*self.objectives, *(limit.name for limit in self.limits)]
        return {text: tree_of(text, self.variables) for text in texts}

    @cached_property
    def constants(self) -> dict[str, np.ndarray]:
        """What an expression may name, beside outputs and variables: the cases' numbers."""
        columns = self.cases.items()
        return {name: np.array(column, float) for name, column in columns if are_numbers(column)}

    @property
    def n_cases(self) -> int:
        """0 for a problem without cases."""
        return len(next(iter(self.cases.values()), ()))

    @property
    def is_fit(self) -> bool:
        """Whether it is to lower the sum of squares of the output `RESIDUALS`."""
        return (self.objectives, self.signs) == ((SQUARES,), (1.0,))

    def trees_for(self, outputs: Collection[str]) -> dict[str, Node]:
        """A text that equals the name of one of these outputs is that name."""
        return self.trees | {t: Node("name", value=t) for t in self.trees if t in outputs}

    @cached_property
    def reads(self) -> list[str]:
        """The outputs that it reads, unless one turns out to have the name of a whole text."""
        return self.needs(self.variables)

    @property
    def names(self) -> list[str]:
        """Of the outputs and variables that it speaks of."""
        return self.needs(())

    def needs(self, variables: Collection[str], titles: Collection[str] = ()) -> list[str]:
        """The outputs that a result must have. `titles` are the columns of its table, if any."""
        names = [name for tree in self.trees_for(titles).values() for name in tree.names]
        if self.fit is not None:
            names = self.fit.names + [name for name in names if name != RESIDUALS]
        return [name for name in dict.fromkeys(names) if name not in [*variables, *self.constants]]

    def limits_of(self, count: int) -> tuple[Limit, ...]:
        """The limit behind each entry of a `c` of that length."""
        return self.limits

    def signed(self, f: Any) -> Any:
        """From the user's signs to the search's, or back. For one value of `f`, or many."""
        return f * (np.array(self.signs) if len(self.signs) > 1 else self.signs[0]) + 0.0

    def read(self, returned: Any) -> Outcome:
        """What `fun` returned, as an outcome that is yet to be judged."""
        sole = self.reads[0] if len(self.reads) == 1 else None
        # A bare number is the value of a lone text, such as log(P), which may well be its name.
        is_lone = len(self.trees) == 1 and not (self.cases or self.fit or self.is_fit)
        bare = self.objectives[0] if is_lone else sole, sole
        return read_named(returned, self.reads, self.trees, bare)

    def outputs_of(self, outcome: Outcome) -> Mapping[str, Any]:
        """All that the evaluation gave, by name; and a fit's residuals, if it can have any."""
        with contextlib.suppress(LengthError):
            if self.fit is not None and outcome.outputs:
                return {**outcome.outputs, RESIDUALS: self.fit.residuals(vectors_of(outcome))}
        return outcome.outputs or {}

    def by_case(self, outcome: Outcome, params: Mapping[str, Any]) -> list[dict[str, np.ndarray]]:
        """For each case, the entries that each text would have if that were the only case."""
        found, count, alone = [], self.n_cases, replace(self, fit=None, cases={})
        for i in range(count):
            own = {
                name: entries.reshape(count, -1)[i] if len(entries) % count == 0 else np.nan
                for name, entries in (self.constants | vectors_of(outcome)).items()
            }
            found.append(alone.quantities(Outcome(outputs=own), params)[0])
        return found

    def quantities(
        self, outcome: Outcome, params: Mapping[str, Any]
    ) -> tuple[dict[str, np.ndarray], dict[str, str]]:
        """The entries of each text, with NaN for a missing one; and any faults of length."""
        outputs = self.outputs_of(outcome)
        given, quantities, faults = {**self.constants, **params, **outputs}, {}, {}
        for text, tree in self.trees_for(outputs).items():
            values = {name: entries_of(given.get(name)) for name in tree.names}
            try:
                if self.fit and RESIDUALS in values and RESIDUALS not in outputs:
                    self.fit.curve(vectors_of(outcome))  # It raises the reason.
                if short := [name for name in values if 1 < len(values[name]) < self.n_cases]:
                    raise LengthError(f"{short[0]} lacks some of the {self.n_cases} cases")
                quantities[text] = entries = tree.at(values)
                if text in self.objectives and len(entries) > 1:
                    raise LengthError(
                        f"{NOT_ONE_NUMBER}, and it has {len(entries)} entries: write "
                        f"max({text}), min({text}), mean({text}) or sum({text})"
                    )
            except LengthError as error:
                quantities[text], faults[text] = np.full(1, np.nan), f"in {text}, {error}"
        return quantities, faults

    def rounding(self, j: int, params: Mapping[str, Any]) -> float:
        """How far rounding of the variables may have moved what the known limit `j` is on."""
        tree = self.trees[self.limits[j].name]
        names = [name for name in tree.names if name in params]
        nudges = 1 + _ROUNDING * np.eye(len(names) + 1)[:, :, None]
        nudged = {name: params[name] * nudges[i] for i, name in enumerate(names)}
        values = tree.at(self.constants | nudged)
        return float(np.nansum(np.abs(values - values[-1]))) + _ROUNDING * abs(self.limits[j].value)

    def judged(self, outcome: Outcome, params: Mapping[str, Any]) -> Outcome:
        """With `f` and `c` made from its outputs. A name may also be a variable's, in `params`."""
        outputs, (values, faults) = self.outputs_of(outcome), self.quantities(outcome, params)
        f = np.array([values[text][0] for text in self.objectives])
        c = np.array([limit.excess(limit.worst(values[limit.name])) for limit in self.limits])
        for j in self.known:  # The domain has forgiven rounding, and has kept any equality.
            c[j] = abs(c[j]) if self.limits[j].relation == "==" else c[j]
            if self.limits[j].relation not in "<>" and 0 < c[j] <= self.rounding(j, params):
                c[j] = 0.0
        # An infinity says nothing of use, unless it lies on the good side of an inequality.
        f[~(np.abs(f) < self.missing_size)] = np.nan
        c[(self.folded(c) if self.equalities else c) >= self.missing_size] = np.nan
        texts = [*self.objectives, *(limit.name for limit in self.limits)]
        lacking = dict.fromkeys(texts[i] for i in np.flatnonzero(np.isnan(row_of(f, c))))
        error, trees = _cause_of_failure(outcome), self.trees_for(outputs) if lacking else {}
        if lacking and error is None:
            given, causes = {**self.constants, **params, **outputs}, []
            for text in lacking:
                names = self.fit.names if self.fit and text == SQUARES else trees[text].names
                absent = [why for name in names if (why := _absence(name, given))]
                causes += absent or [faults.get(text) or f"{text} is {values[text].max():g}"]
            error = MISSING + ", ".join(dict.fromkeys(causes))
            error += f"; see {outcome.folder}" if outcome.folder else ""
        if lacking and all(t in lacking or set(trees[t].names) <= set(params) for t in trees):
            return replace(outcome, f=np.nan, c=np.empty(0), error=error)
        return replace(outcome, f=self.signed(f if len(f) > 1 else float(f[0])), c=c, error=error)

    def estimated(self, outcome: Outcome) -> Outcome:
        """The inverse of `judged`, for an outcome whose `f` and `c` are a surrogate's estimates."""
        if outcome.outputs is None:
            return outcome
        estimates = {}
        for j in np.argsort(outcome.c):  # Of a range, the nearer side has the last word.
            limit = self.limits[j]
            estimates[limit.name] = limit.value + limit.sign * float(outcome.c[j])
        estimates |= zip(self.objectives, np.ravel(self.signed(outcome.f)).tolist(), strict=True)
        # The estimate of a vector's worst entry cannot stand in for the vector.
        own = {t: value for t, value in estimates.items() if not np.ndim(outcome.outputs.get(t, 0))}
        return replace(outcome, outputs={**outcome.outputs, **own})

    def scaled(self, outcomes: Sequence[Outcome]) -> "Goal":
        """With a tolerance that suits the size of each `unscaled` equality.

        That is the size of the value that it must have or, if that is 0, the largest in `outcomes`.
        """
        limits = self.limits_of(max(self.equalities, default=-1) + 1)
        tolerances = dict(zip(self.equalities, self.equality_tolerance, strict=True))
        for j in self.unscaled:
            seen = [abs(outcome.c[j]) for outcome in outcomes if j < len(outcome.c)]
            size = max(filter(math.isfinite, seen), default=0.0)
            tolerances[j] = default_tolerance(abs(limits[j].value) or size)
        return replace(self, equality_tolerance=tuple(tolerances.values()))

    def respelt(self, outputs: Mapping[str, Any]) -> dict[str, Any]:
        """With the goal's spelling for each name that differs from it only in letter case."""
        names = [*self.names, *self.trees]
        spellings = {name.lower(): name for name in names if name not in outputs}
        return {
            name if name in names else spellings.get(name.lower(), name): value
            for name, value in outputs.items()
        }

    def fixed_fields(self) -> dict[str, Any]:
        """What a journal's header says of the outputs. A run that resumes it must agree."""
        cases = {name: list(values) for name, values in self.cases.items()}
        return {"named_outputs": True} | ({"cases": cases} if cases else {})

    def stored(self) -> dict[str, Any] | None:
        """What may change when a journal is resumed, as the arguments of `read_goal`."""
        senses = ("min" if sign > 0 else "max" for sign in self.signs)
        objectives = dict(zip(self.objectives, senses, strict=True))
        fit = {"fit": self.fit.stored()} if self.fit else {}
        return {"objectives": objectives, "constraints": list(map(str, self.limits))} | fit


@dataclass(frozen=True)
class PairGoal(Goal):
    """The goal of a function that returns `f` or `(f, c)`: to lower `f` while `c <= 0`.

    Its outputs are named f, or f[0], f[1], ..., and c[0], c[1], ... Only a result shows how long
    `c` is. An outcome holds these values as they are, so it has no `outputs` beside them.
    """

    is_named: ClassVar[bool] = False
    missing_size: ClassVar[float] = MISSING_SIZE  # as in NOMAD's protocol

    @classmethod
    def of(cls, n_objectives: int = 1, **feasibility: Any) -> "PairGoal":
        objectives = tuple(names_of(n_objectives, 0))
        return cls(objectives=objectives, signs=(1.0,) * n_objectives, **feasibility)

    def needs(self, variables: Collection[str], titles: Collection[str] = ()) -> list[str]:
        others = set(titles) - {key_for(name, titles) for name in variables}
        given = {title for t in others if _ENTRY_OF_PAIR.fullmatch(title := str(t).strip().lower())}
        wanted = names_of(self.n_objectives, sum(title[0] == "c" for title in given))
        if given - set(wanted):
            raise ValueError(f"a table has the outputs {sorted(given)}, but this run has {wanted}")
        return wanted

    def limits_of(self, count: int) -> tuple[Limit, ...]:
        relations = ("==" if j in self.equalities else "<=" for j in range(count))
        return tuple(Limit(f"c[{j}]", relation, 0.0) for j, relation in enumerate(relations))

    def read(self, returned: Any) -> Outcome:
        return read_pair(returned, self.n_objectives)

    def outputs_of(self, outcome: Outcome) -> Mapping[str, Any]:
        if outcome.outputs is not None or outcome.failed:
            return outcome.outputs or {}
        names = names_of(np.size(outcome.f), len(outcome.c))
        return dict(zip(names, row_of(outcome.f, outcome.c).tolist(), strict=True))

    def judged(self, outcome: Outcome, params: Mapping[str, Any]) -> Outcome:
        outputs, k = outcome.outputs or {}, self.n_objectives
        values = [outputs.get(name, math.nan) for name in self.needs((), outputs)]
        pair = self.read((values[:k], values[k:]))
        error = _cause_of_failure(outcome) or pair.error
        return replace(outcome, f=pair.f, c=pair.c, error=error, outputs=None)

    def fixed_fields(self) -> dict[str, Any]:
        fields: dict[str, Any] = {"equalities": list(self.equalities)} if self.equalities else {}
        return fields | ({"objectives": self.n_objectives} if self.n_objectives > 1 else {})

    def stored(self) -> None:
        return None


def read_goal(
    objectives: Any, constraints: Any, variables: Sequence[str] = (), **others: Any
) -> Goal:
    """From those arguments of `minimize`, with the default tolerances. `others` are fields."""
    constraints = [constraints] if isinstance(constraints, str) else constraints
    if not isinstance(constraints, list | tuple) or not all(
        isinstance(text, str) for text in constraints
    ):
        raise TypeError(
            f"constraints must be a list of limits such as 'stress <= 250', not {constraints!r}; "
            "a function of x goes in known_constraints"
        )
    if objectives is None:
        if constraints:
            raise ValueError("constraints name outputs, so name the one to optimize in objectives")
        return PairGoal()
    senses, limits = _senses(objectives), read_limits(constraints)
    signs = [_SIGNS[one_of(f"objectives[{name!r}]", senses[name], _SIGNS)] for name in senses]
    unknown = [set(tree_of(limit.name, variables).names) - set(variables) for limit in limits]
    # An inequality may hold the cases' numbers too.
    given = [() if limit.relation == "==" else others.get("cases", ()) for limit in limits]
    known = tuple(j for j, names in enumerate(unknown) if names <= set(given[j]))
    equal = tuple(j for j, limit in enumerate(limits) if limit.relation == "==" and j not in known)
    others |= check_equalities(equal, EQUALITY_TOLERANCE) | {"variables": tuple(variables)}
    return Goal(objectives=tuple(senses), signs=tuple(signs), limits=limits, known=known, **others)


def _senses(given: Any) -> dict[str, Any]:
    senses: dict[str, Any] = {}
    for entry in given if isinstance(given, list | tuple) else [given]:
        for name, sense in entry.items() if isinstance(entry, Mapping) else [(entry, "min")]:
            if not (isinstance(name, str) and name):
                raise TypeError(
                    "objectives must be an output's name, a list of names, or a dict such as "
                    f"{{'lift': 'max'}}, not {given!r}"
                )
            if name in senses:
                raise ValueError(f"objectives names {name!r} twice")
            senses[name] = sense
    if not senses:
        raise ValueError("objectives is empty: name an output to optimize")
    return senses


def _cause_of_failure(outcome: Outcome) -> str | None:
    """Its error, unless that only lists missing outputs, which each judgement does anew."""
    return None if (outcome.error or "").startswith(MISSING) else outcome.error


def entries_of(value: Any) -> np.ndarray:
    """An output as a vector, with NaN for text and for what is too large to be meant."""
    if isinstance(value, np.ndarray):
        return np.where((np.abs(value) < Goal.missing_size) | np.isinf(value), value, np.nan)
    is_number = isinstance(value, int | float) and not Goal.missing_size <= abs(value) < math.inf
    return np.array([value if is_number else np.nan], dtype=float)


def vectors_of(outcome: Outcome) -> dict[str, np.ndarray]:
    """The `entries_of` each output. One that is absent is a single NaN."""
    vectors = {name: entries_of(value) for name, value in (outcome.outputs or {}).items()}
    return defaultdict(lambda: np.full(1, np.nan), vectors)


def _absence(name: str, given: Mapping[str, Any]) -> str | None:
    """What is wrong with the value of that name, if anything."""
    if not len(bad := np.flatnonzero(~np.isfinite(entries_of(value := given.get(name))))):
        return None
    if isinstance(value, np.ndarray):
        name, value = f"{name}[{bad[0]}]", float(value[bad[0]])
    return name if value is None or value != value else f"{name} is {value!r}"
