"""Limits on outputs, such as "stress <= 250", and reading them from text."""

import contextlib
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mads_tgp_jax.problem.expressions import parse

_RELATION = re.compile(r"([<>=!≤≥]+)")
_SPELLINGS = {"≤": "<=", "≥": ">=", "=": "=="}
_MIRRORED = {"<=": ">=", "<": ">", ">=": "<=", ">": "<", "==": "=="}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


class Limit(NamedTuple):
    """One side of a constraint, such as stress <= 250."""

    name: str  # an output's, or an expression
    relation: str
    value: float
    is_percentage: bool = False  # 95% has the value 95.
    written: str = ""  # if both sides have names, so that it is a limit on their difference

    def __str__(self) -> str:
        short = f"{self.value:g}"
        number = short if float(short) == self.value else repr(self.value).removesuffix(".0")
        return self.written or f"{self.name} {self.relation} {number}{'%' * self.is_percentage}"

    @property
    def sign(self) -> float:
        return -1.0 if self.relation.startswith(">") else 1.0

    def worst(self, entries: np.ndarray) -> float:
        """The entry that is furthest beyond it, or nearest to that. NaN if any is missing."""
        if len(entries) == 1:
            return float(entries[0])
        excess = self.sign * (entries - self.value)
        return float(entries[np.argmax(np.abs(excess) if self.relation == "==" else excess)])

    def excess(self, output: float) -> float:
        """The entry of `c`. A strict limit is broken, by the least amount, at its very value."""
        excess = self.sign * (output - self.value) + 0.0
        is_strict = self.relation in ("<", ">")
        return math.ulp(self.value or 1.0) if is_strict and excess == 0 else excess


def read_limits(texts: Sequence[str]) -> tuple[Limit, ...]:
    """A range gives two limits. Raises if no value can meet them all."""
    limits = tuple(dict.fromkeys(limit for text in texts for limit in _limits_in(text)))
    _refuse_contradictions(limits)
    return limits


def _limits_in(text: str) -> list[Limit]:
    """A side that stands against a number may be any name, with spaces, brackets or a unit."""
    parts = [part.strip() for part in _RELATION.split(text)]
    terms = [term.replace("−", "-") for term in parts[::2]]
    relations = [_SPELLINGS.get(relation, relation) for relation in parts[1::2]]
    # A name may look like a percentage, as in "10% <= 3" or "0 <= 10% <= 3".
    for i in (0, -1) if len(terms) > 2 or not any(map(_NUMBER.fullmatch, terms)) else ():
        terms[i] = terms[i].removesuffix("%").strip() or terms[i]
    is_chain = len(relations) == 2 and {relation[0] for relation in relations} in ({"<"}, {">"})
    values = [float(term) if _NUMBER.fullmatch(term) else None for term in terms]
    if values.count(None) > 1:
        values = list(map(_constant, terms))
    pairs = range(len(relations))
    is_valid = all(terms) and set(relations) <= set(_MIRRORED) and (len(pairs) == 1 or is_chain)
    if not is_valid or any(None not in values[i : i + 2] for i in pairs):
        raise ValueError(
            f"the constraint {text!r} must compare names, expressions or plain numbers, as in "
            "'stress <= 250', '0.4 <= ratio <= 0.6' or 'a + b == 1'"
        )
    limits = []
    for i, relation in enumerate(relations):
        (left, right), (low, high) = parts[2 * i : 2 * i + 3 : 2], values[i : i + 2]
        if high is not None:
            limits.append(Limit(left, relation, high, "%" in right))
        elif low is not None:
            limits.append(Limit(right, _MIRRORED[relation], low, "%" in left))
        else:
            parse(left)
            subtrahend = f"({right})" if parse(right).kind in ("+", "-") else right
            written = f"{left} {relation} {right}"
            limits.append(Limit(f"{left} - {subtrahend}", relation, 0.0, written=written))
    if not all(abs(limit.value) < 1e100 for limit in limits):
        raise ValueError(f"in {text!r}, a limit must be a number under 1e100: use other units")
    return limits


def _constant(term: str) -> float | None:
    """The value of an expression without names, such as 2 * 125."""
    with contextlib.suppress(ValueError):
        if not (tree := parse(term)).names:
            return float(tree.at({})[0])
    return None


def _refuse_contradictions(limits: tuple[Limit, ...]) -> None:
    for one in limits:
        for other in limits:
            if one.name == other.name and one.is_percentage > other.is_percentage and other.value:
                raise ValueError(f"write both {one} and {other} with %, or neither")
            is_opposed = other.sign != one.sign or "==" in (one.relation, other.relation)
            if one.name == other.name and is_opposed:
                misses = [a.excess(b.value) for a, b in ((one, other), (other, one))]
                is_equality = [one.relation == "==", other.relation == "=="]
                if (np.where(is_equality, np.abs(misses), misses) > 0).all():
                    raise ValueError(f"no value meets both {one} and {other}")
