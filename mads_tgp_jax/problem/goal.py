"""Outputs by name: which to raise or lower, and the limits on them.

The search lowers `f` while `c <= 0`. A `Goal` makes those two of a simulator's named outputs, and
gives the owner's signs back.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mads_tgp_jax._common.arrays import MISSING_SIZE
from mads_tgp_jax._common.checks import one_of
from mads_tgp_jax.problem.evaluation import Outcome

_SIGNS = {"min": 1.0, "minimize": 1.0, "max": -1.0, "maximize": -1.0}
_RELATION = re.compile(r"([<>=!≤≥]+)")
_SPELLINGS = {"≤": "<=", "≥": ">=", "=": "=="}
_MIRRORED = {"<=": ">=", "<": ">", ">=": "<=", ">": "<", "==": "=="}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_MISSING = "missing: "


class Limit(NamedTuple):
    """One side of a constraint, such as stress <= 250."""

    name: str
    relation: str
    value: float

    def __str__(self) -> str:
        short = f"{self.value:g}"
        number = short if float(short) == self.value else repr(self.value).removesuffix(".0")
        return f"{self.name} {self.relation} {number}"

    @property
    def sign(self) -> float:
        return -1.0 if self.relation.startswith(">") else 1.0

    def excess(self, output: float) -> float:
        """The entry of `c`. A strict limit is broken, by the least amount, at its very value."""
        excess = self.sign * (output - self.value) + 0.0
        is_strict = self.relation in ("<", ">")
        return math.ulp(self.value or 1.0) if is_strict and excess == 0 else excess


@dataclass(frozen=True)
class Goal:
    objectives: tuple[str, ...]
    signs: tuple[float, ...]  # of each: 1 to lower it, and -1 to raise it
    limits: tuple[Limit, ...] = ()

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.objectives, *(limit.name for limit in self.limits)]))

    @property
    def equalities(self) -> tuple[int, ...]:
        return tuple(j for j, limit in enumerate(self.limits) if limit.relation == "==")

    def signed(self, f: Any) -> Any:
        """From the owner's signs to the search's, or back. For one value of `f`, or many."""
        return f * (np.array(self.signs) if len(self.signs) > 1 else self.signs[0]) + 0.0

    def judged(self, outcome: Outcome, params: Mapping[str, Any]) -> Outcome:
        """With `f` and `c` from its outputs. The goal may also name a variable, among `params`."""
        if (outputs := outcome.outputs) is None:
            return outcome
        given = {name: outputs.get(name, params.get(name)) for name in self.names}
        values = {name: _number(value) for name, value in given.items()}
        f = np.array([values[name] for name in self.objectives])
        c = np.array([limit.excess(values[limit.name]) for limit in self.limits])
        # An infinity says nothing of use, unless it lies on the good side of an inequality.
        f[np.isinf(f)] = np.nan
        c[(c == np.inf) | (np.isinf(c) & np.isin(np.arange(len(c)), self.equalities))] = np.nan
        entries = zip([*self.objectives, *(own.name for own in self.limits)], [*f, *c], strict=True)
        lacking = list(dict.fromkeys(name for name, value in entries if np.isnan(value)))
        error = None if (outcome.error or "").startswith(_MISSING) else outcome.error
        if lacking and error is None:
            error = _MISSING + ", ".join(_cause(name, given[name]) for name in lacking)
            error += f"; see {outcome.folder}" if outcome.folder else ""
        if lacking and all(name in lacking or name in params for name in self.names):
            return replace(outcome, f=np.nan, c=np.empty(0), error=error)
        return replace(outcome, f=self.signed(f if len(f) > 1 else float(f[0])), c=c, error=error)

    def respelt(self, outputs: Mapping[str, Any]) -> dict[str, Any]:
        """With the goal's own spelling for each name that differs from it only in letter case."""
        spellings = {name.lower(): name for name in self.names if name not in outputs}
        return {
            name if name in self.names else spellings.get(name.lower(), name): value
            for name, value in outputs.items()
        }

    def outputs_of(self, outcome: Outcome) -> dict[str, Any]:
        """The other way, for an outcome whose `f` and `c` are a model's estimates."""
        outputs = dict(outcome.outputs or {})
        for j in np.argsort(outcome.c):  # Of a range, the nearer side has the last word.
            limit = self.limits[j]
            outputs[limit.name] = limit.value + limit.sign * float(outcome.c[j])
        f = np.ravel(self.signed(outcome.f)).tolist()
        return outputs | dict(zip(self.objectives, f, strict=True))

    def stored(self) -> dict[str, Any]:
        """As the arguments of `read_goal`."""
        senses = ("min" if sign > 0 else "max" for sign in self.signs)
        objectives = dict(zip(self.objectives, senses, strict=True))
        return {"objectives": objectives, "constraints": list(map(str, self.limits))}


def _number(value: Any) -> float:
    if not isinstance(value, int | float) or MISSING_SIZE <= abs(value) < math.inf:
        return math.nan
    return float(value)


def _cause(name: str, value: Any) -> str:
    return name if value is None or value != value else f"{name} is {value!r}"


def read_goal(objectives: Any, constraints: Any) -> Goal | None:
    """None if the outputs have no names."""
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
        return None
    senses = _senses(objectives)
    signs = [_SIGNS[one_of(f"objectives[{name!r}]", senses[name], _SIGNS)] for name in senses]
    limits = tuple(dict.fromkeys(limit for text in constraints for limit in _limits_in(text)))
    _refuse_contradictions(limits)
    return Goal(tuple(senses), tuple(signs), limits)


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


def _limits_in(text: str) -> list[Limit]:
    """The text is only split at its relations. So a name may hold spaces, brackets or a unit."""
    parts = [part.strip() for part in _RELATION.split(text)]
    terms = [term.replace("−", "-") for term in parts[::2]]
    relations = [_SPELLINGS.get(relation, relation) for relation in parts[1::2]]
    shape = "".join("#" if _NUMBER.fullmatch(term) else "n" if term else "?" for term in terms)
    is_range = shape == "#n#" and {own[0] for own in relations} in ({"<"}, {">"})
    if not (shape in ("n#", "#n") or is_range) or not set(relations) <= set(_MIRRORED):
        raise ValueError(
            f"the constraint {text!r} must set one output against plain numbers, as in "
            "'stress <= 250', '0.4 <= ratio <= 0.6' or 'balance == 0'. For any other quantity, "
            "have the simulator give it as an output"
        )
    at = shape.index("n")
    name, limits = parts[2 * at], []
    if at:
        limits.append(Limit(name, _MIRRORED[relations[0]], float(terms[0])))
    if shape.endswith("#"):
        limits.append(Limit(name, relations[-1], float(terms[-1])))
    if any(abs(limit.value) >= MISSING_SIZE for limit in limits):
        raise ValueError(f"in {text!r}, a limit must be under {MISSING_SIZE:g}: use other units")
    return limits


def _refuse_contradictions(limits: tuple[Limit, ...]) -> None:
    for one in limits:
        for other in limits:
            is_opposed = other.sign != one.sign or "==" in (one.relation, other.relation)
            if one.name == other.name and is_opposed:
                misses = [a.excess(b.value) for a, b in ((one, other), (other, one))]
                is_equality = [one.relation == "==", other.relation == "=="]
                if (np.where(is_equality, np.abs(misses), misses) > 0).all():
                    raise ValueError(f"no value meets both {one} and {other}")
