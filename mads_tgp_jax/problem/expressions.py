"""Expressions such as `max(stress) / area`: their trees, their parser, and their values.

A value is an array whose last axis holds its entries, so a number has one entry. Any axes before
that one are a batch. The text is only ever parsed, and never given to Python.
"""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mads_tgp_jax._common.checks import did_you_mean

_OPERATORS: dict[str, Callable[..., Any]] = {"+": np.add, "-": np.subtract, "*": np.multiply}
_OPERATORS |= {"/": lambda a, b: a / np.where(b == 0, np.nan, b), "**": np.power}
_ENTRYWISE = {"abs": np.abs, "sqrt": np.sqrt, "exp": np.exp, "log": np.log, "log10": np.log10}
REDUCTIONS: dict[str, Any] = {"max": np.max, "min": np.min, "sum": np.sum, "mean": np.mean}
_FUNCTIONS = [*_ENTRYWISE, *REDUCTIONS]
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "**": 3}
_SPELLINGS = {"−": "-", "^": "**"}
_WORD = r"[^\W\d][\w.]*"
_TOKEN = (
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<word>{_WORD})"
    r"""|(?P<quoted>'[^']+'|"[^"]+"|`[^`]+`)|(?P<sign>\*\*|\S)"""
)
_MOST_TOKENS = 400  # keeps a tree's depth within Python's limit on recursion
# What a name such as "v(out)", "Na+" or "flow rate / mL" does not have: a call of one of our
# functions, a spaced + or *, an operator with nothing to act on, or a call beside a spaced sign.
_SURELY_ARITHMETIC = re.compile(
    rf"(?<![\w.])(?:{'|'.join(_FUNCTIONS)})\(|\s[+*^](?:\s|$)|[-+*/]\s*[*/]|^[*/]|(?:\s-|/)$"
    r"|\w\(.*\s[-/]\s|\s[-/]\s.*\w\("
)


class LengthError(ValueError):
    """The vectors in an expression do not have the lengths that it needs."""


class Node(NamedTuple):
    """A tree. `kind` is "number", "name", "entry", an operator or a function."""

    kind: str
    children: tuple["Node", ...] = ()
    value: Any = None  # the number, the name, or the entry's index

    @property
    def names(self) -> list[str]:
        """In the order of their first use."""
        if self.kind == "name":
            return [self.value]
        names: list[str] = []
        for child in self.children:
            names += child.names
        return list(dict.fromkeys(names))

    @property
    def degree(self) -> float:
        """0 for a constant, 1 if it is linear in its names, and otherwise more."""
        degrees = [child.degree for child in self.children]
        if not any(degrees):
            return float(self.kind == "name")
        if self.kind in ("+", "-", "sum", "mean") or (self.kind == "/" and not degrees[1]):
            return max(degrees)
        return sum(degrees) if self.kind == "*" else np.inf

    def at(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Its value, from that of each name. NaN where it is undefined, as x / 0 and log(-1)."""
        if not self.children:
            return values[self.value] if self.kind == "name" else np.array([self.value])
        return self._of(list(map(Node.at, self.children, [values] * len(self.children))))

    @np.errstate(all="ignore")
    def _of(self, arguments: list[np.ndarray]) -> np.ndarray:
        lengths = [argument.shape[-1] for argument in arguments]
        if self.kind in REDUCTIONS:
            return REDUCTIONS[self.kind](joined(arguments), axis=-1, keepdims=True)
        if self.kind == "entry":
            if not -lengths[0] <= self.value < lengths[0]:
                raise LengthError(f"there is no entry [{self.value}] among {lengths[0]}")
            return arguments[0][..., [self.value]]
        if len(set(lengths) - {1}) > 1:
            raise LengthError(f"{self.kind} joins vectors of {lengths[0]} and {lengths[1]} entries")
        result = (_OPERATORS.get(self.kind) or _ENTRYWISE[self.kind])(*arguments)
        if self.kind == "**":  # NaN ** 0 and 1 ** NaN are 1, which would hide a missing value.
            return np.where(np.isnan(arguments[0]) | np.isnan(arguments[1]), np.nan, result)
        return result


def joined(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """End to end along the last axis, with the other axes broadcast."""
    if len(arrays) == 1:
        return arrays[0]
    batch = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    return np.concatenate([np.broadcast_to(a, (*batch, a.shape[-1])) for a in arrays], axis=-1)


def parse(text: str, variables: Collection[str] = ()) -> Node:
    """Raises a `ValueError` that marks the place of a mistake. `variables` may hold x[0]."""
    return _Parser(text, variables).whole()


def tree_of(text: str, variables: Collection[str] = (), is_strict: bool = False) -> Node:
    """The tree of an objective, or of what a limit is on. Text that is no expression is a name.

    With `is_strict`, a mistake is raised if the text can hardly be meant as a name.
    """
    try:
        if text not in variables and (tree := parse(text, variables)).names:
            return tree
    except ValueError:
        is_open = sum(map(text.count, "([")) != sum(map(text.count, ")]"))
        is_markup = not set(text).isdisjoint("{}$\\")  # as in a name for a plot
        if is_strict and not is_markup and (is_open or _SURELY_ARITHMETIC.search(text.strip())):
            raise
    return Node("name", value=text)


class _Parser:
    """Precedence climbing, with Python's precedences: -a**2 is -(a**2)."""

    def __init__(self, text: str, variables: Collection[str]) -> None:
        self._text, self._variables, self._at = text, variables, 0
        # A variable such as "olive oil" or "PEG-400" needs no quotes, unless others spell it out.
        odd = [n for n in variables if n in text and not {*re.findall(_WORD, n)} <= {*variables}]
        names = "|".join(map(re.escape, sorted(odd, key=len, reverse=True))) or "(?!)"
        self._tokens = [
            (str(match.lastgroup), _SPELLINGS.get(match[0], match[0]), match.start())
            for match in re.finditer(rf"(?P<variable>{names})(?![\w.])|{_TOKEN}", text)
        ] + [("end", "", len(text))]

    def whole(self) -> Node:
        if len(self._tokens) > _MOST_TOKENS:
            raise ValueError(f"an expression may have {_MOST_TOKENS} names, numbers and signs")
        try:
            tree = self._expression()
        except RecursionError:
            raise ValueError("an expression has too many brackets within each other") from None
        self._expect("", "an operator is missing")
        return tree

    def _expression(self, least: int = 1) -> Node:
        """As far as its operators have at least that precedence."""
        tree = self._operand()
        while (precedence := _PRECEDENCE.get(sign := self._tokens[self._at][1], 0)) >= least:
            self._at += 1
            tree = Node(sign, (tree, self._expression(precedence + (sign != "**"))))
        return tree

    def _operand(self) -> Node:
        kind, word, _ = self._tokens[self._at]
        if kind in ("sign", "end") and word not in ("(", "+", "-"):
            raise self._mistake("a name or a number is missing")
        self._at += 1
        if kind == "number":
            return Node("number", value=float(word))
        if word in ("+", "-"):
            return Node(word, (Node("number", value=0.0), self._expression(_PRECEDENCE["**"])))
        if word == "(":
            tree = self._expression()
            self._expect(")", "a closing bracket is missing")
        elif kind == "word" and self._takes("("):
            tree = self._call(word)
        else:
            tree = Node("name", value=word[1:-1] if kind == "quoted" else word)
        return self._entry(tree) if self._takes("[") else tree

    def _call(self, function: str) -> Node:
        if function not in _FUNCTIONS:
            self._at -= 2
            hint = did_you_mean(function, _FUNCTIONS)
            raise self._mistake(f"there is no function {function!r}{hint}")
        arguments = [self._expression()]
        while function in REDUCTIONS and self._takes(","):
            arguments.append(self._expression())
        self._expect(")", f"the closing bracket of {function} is missing")
        return Node(function, tuple(arguments))

    def _entry(self, vector: Node) -> Node:
        sign = -1 if self._takes("-") else 1
        if not re.fullmatch("[0-9]{1,9}", digits := self._tokens[self._at][1]):
            raise self._mistake("an index must be a whole number, which counts from 0")
        self._at, index = self._at + 1, sign * int(digits)
        self._expect("]", "a closing bracket is missing")
        if (name := f"{vector.value}[{index}]") in self._variables:
            return Node("name", value=name)
        return Node("entry", (vector,), index)

    def _takes(self, word: str) -> bool:
        is_next = self._tokens[self._at][1] == word
        self._at += is_next
        return is_next

    def _expect(self, word: str, otherwise: str) -> None:
        if not self._takes(word):
            kind, found, _ = self._tokens[self._at]
            raise self._mistake(f"{found!r} has no meaning here" if kind == "sign" else otherwise)

    def _mistake(self, what: str) -> ValueError:
        line, place = re.sub(r"\s", " ", self._text), self._tokens[self._at][2]
        return ValueError(
            f"in an expression, {what}\n    {line}\n    {' ' * place}^\n"
            "A name with spaces or signs goes in quotes, as in 'v(out)' / 2"
        )
