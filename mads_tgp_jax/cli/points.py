"""The point that `check --at` names."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax._common.checks import did_you_mean
from mads_tgp_jax.problem.problem import Problem
from mads_tgp_jax.report import run_of_journal

_FORMS = "give NAME=VALUE for any variables, a number for each of them, or the word best"


def point_in(words: Sequence[str], problem: Problem, usual: Point, journal: Path | None) -> Point:
    """A variable that is not given is as in `usual`, or after "best", as in the journal's answer.

    The words may also be one text, as the commands print a point: "a = 1, b = 2".
    """
    variables, text = problem.variables, " ".join(words).strip()
    given = dict(zip(variables.names, variables.values(usual), strict=True))
    if match := re.match(r"best(?!\s*=)(?:\s+|$)", text):
        if journal is None or not journal.exists():
            raise ValueError("--at best needs the journal of a run: there is none yet")
        run = run_of_journal(journal, problem)
        if run.answer.record is None:
            raise ValueError(f"--at best needs a result, and {journal} has none")
        given = dict(zip(variables.names, variables.values(run.best.x), strict=True))
        text = text[match.end() :]
    stated = _assignments(text, variables.names) if "=" in text else {}
    if stated:
        given |= stated
    elif text:
        values = text.strip("()").replace(",", " ").split()
        if len(values) != len(variables):
            raise ValueError(f"--at has {len(values)} values for {len(variables)}: {_FORMS}")
        given = dict(zip(variables.names, values, strict=True))
    x = variables.assemble(lambda i: _entry(problem, i, given[variables.names[i]]))
    for i in map(variables.names.index, stated if variables.box.rows else ()):
        if not np.isclose(x[i], _entry(problem, i, stated[variables.names[i]]), 1e-5, 0):
            raise ValueError(f"--at gives {variables.names[i]} a value that its candidate lacks")
    try:
        return variables.written(problem.observed(x))
    except ValueError as error:
        raise ValueError(f"--at names no point of this problem: {error}") from None


def _assignments(text: str, names: Sequence[str]) -> dict[str, str]:
    """The text is split at the variables' names, so those and the labels may hold any sign."""
    any_name = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    rest, *parts = re.split(rf"(?:^|[\s,;]+)({any_name})\s*=\s*", text)
    for other in (rest, *parts[1::2]):
        if (stray := re.search(r"(\S+?)\s*=", other)) and (other is rest or " " in other):
            hint = did_you_mean(stray[1], names)
            raise ValueError(f"--at has {stray[1]!r}, which is no variable{hint}")
    if rest or len(set(parts[::2])) < len(parts[::2]):
        raise ValueError(f"--at cannot read {text!r}: {_FORMS}, each variable once")
    return dict(zip(parts[::2], parts[1::2], strict=True))


def _entry(problem: Problem, i: int, value: object) -> float:
    """An error names the variable."""
    variables = problem.variables
    name, box = variables.names[i], variables.box
    labels = list(variables.listed(i)) if i in variables.choices else None
    if labels and str(value) in (texts := list(map(str, labels))):
        return texts.index(str(value))
    try:
        number = float(value)  # type: ignore[arg-type]
        entry = number if labels is None else labels.index(number)
    except ValueError:
        entry = np.nan
    slack = 1e-6 * abs(entry)  # A bound may have been printed with seven digits.
    if np.isinf(entry) or not box.lower[i] - slack <= entry <= box.upper[i] + slack:
        span = f"from {box.lower[i]:g} to {box.upper[i]:g}"
        wanted = f"one of {labels[:12]}" + " ..." * (len(labels) > 12) if labels else span
        raise ValueError(f"--at has {name} = {value}, but it must be {wanted}")
    return entry
