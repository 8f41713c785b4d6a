"""Experiments in rows, whether those come from a sheet, a data frame or a list of dicts."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import count, takewhile
from typing import Any, NamedTuple

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax._common.frames import BOOKKEEPING, OUTPUT, fields_of, key_for, rows_of
from mads_tgp_jax._common.numbers import number_in
from mads_tgp_jax._common.rows import aligned, index_of
from mads_tgp_jax.io.header import folded
from mads_tgp_jax.io.percentages import checked_rows
from mads_tgp_jax.problem.evaluation import Outcome
from mads_tgp_jax.problem.goal import entries_of
from mads_tgp_jax.problem.problem import Problem
from mads_tgp_jax.problem.returned import as_output, read_named
from mads_tgp_jax.variables.levels import is_missing, misspelt

_FAILED = ("failed", "fail", "failure", "error")
_NO_VALUE = ("na", "n/a", "nan", "none", "null", "-", "–", "—", "#n/a")
# No result yet. A formula gives an error such as #DIV/0! until the cells that it reads are filled.
_PENDING = re.compile(
    r"|pending|tb[acd]|to ?do|running|in progress|waiting|queued|planned|\?|#(?!ref)\S+!"
)


class Experiment(NamedTuple):
    row: int
    x: Point
    outcome: Outcome | None  # None while it is still out


def is_no_number(cell: str) -> bool:
    """Whether it is what an output's cell may hold in place of a number."""
    return (word := folded(cell)) in _FAILED + _NO_VALUE or bool(_PENDING.fullmatch(word))


def experiments_in(table: Any, problem: Problem, is_past: bool = False) -> list[Experiment]:
    """Of a table in memory, or one row, whose columns hold the variables and the outputs.

    If it `is_past`, its rows may have labels that the problem has dropped since.
    """
    variables, experiments = replace(problem.variables, is_named=True), []
    for number, row in enumerate(checked_rows(rows_of(table), problem), 1):
        if (fields := fields_of(row)) is None:
            raise TypeError(f"a row must give variables and outputs by name, not be {row!r}")
        for i in variables.choices.keys() - variables.carried if is_past else ():
            label = fields.get(key_for(variables.names[i], fields))
            is_label = isinstance(label, str | int | float) and not is_missing(label)
            if is_label and label != "" and not misspelt(str(label), variables.listed(i)):
                variables.place(i, label)
        x = variables.point("a row", fields, is_row=True)
        keys = {key_for(name, fields) for name in variables.names}
        cells, cause, is_cheap = without_bookkeeping(
            {k: fields[k] for k in fields if k not in keys}
        )
        outcome = None if is_cheap else outcome_in(cells, problem, cause)
        experiments.append(Experiment(number, x, outcome and problem.judge_row(x, outcome)))
    return experiments


def experiments_beside(
    points: Any, outputs: Any, problem: Problem, what: str, may_be_out: bool
) -> list[Experiment]:
    """Of one table of points, and another of their outputs. `what` names a point in a message."""
    outputs = aligned("the outputs", outputs, index_of(points))
    n, x = len(problem.variables), np.array(problem.variables.vectors(what, points), dtype=float)
    x, rows = x.reshape(-1, n) if x.ndim < 2 and x.size % n == 0 else x, rows_of(outputs)
    if (
        x.ndim != 2
        or x.shape[1] != n
        or not np.isfinite(x := problem.variables.conditions.settle(x)).all()
    ):
        raise ValueError(f"{what} must be {n} finite numbers, like x0 and bounds")
    if len(x) != len(rows):
        raise ValueError(f"there are {len(x)} points, and {len(rows)} rows of outputs")
    outcomes = [outcome_of(row, problem, may_be_out) for row in checked_rows(rows, problem)]
    return [
        Experiment(number, point, outcome and problem.judge_row(point, outcome))
        for number, (point, outcome) in enumerate(zip(x, outcomes, strict=True), 1)
    ]


def outcome_of(given: Any, problem: Problem, may_be_out: bool) -> Outcome | None:
    """Of one point's outputs: a row of cells, or anything that `fun` might return."""
    checked_rows([given], problem)
    if problem.goal.is_named and (cells := fields_of(given)) is not None:
        return outcome_in(cells, problem, may_be_out=may_be_out)
    return problem.goal.read(given)


def outcome_in(
    cells: Mapping[Any, Any], problem: Problem, cause: str | None = None, may_be_out: bool = True
) -> Outcome | None:
    """Of a row's outputs. If they are all blank, it is still out and has not failed."""
    of_cases = {folded(name) for name, column in problem.goal.cases.items() if len({*column}) > 1}
    for title, cell in cells.items() if of_cases else ():
        if folded(str(title)) in of_cases and not (
            np.ndim(cell) or _is_missing(cell) or cell == ""
        ):
            raise ValueError(
                f"a row has one value of {title!r}, but stands for all the cases: give each design "
                f"one row, with the outputs {problem.columns()[:4]} and so on, and drop {title!r}"
            )
    needed = problem.columns(cells) if problem.goal.is_named else problem.goal.needs((), cells)
    outputs = {name: math.nan if _is_missing(cell) else cell for name, cell in cells.items()}
    blank = [name for name in needed if name in cells and _is_missing(cells[name])]
    for name in needed:
        if not isinstance(cell := cells.get(name), str):
            continue
        if is_no_number(word := folded(cell)):
            outputs[name] = math.nan
            blank += [name] * bool(_PENDING.fullmatch(word))
            cause = cause or ("it failed, by the table" if word in _FAILED else None)
        elif (number := number_in(cell, None if "," in cell else ".")) is not None:
            outputs[name] = number
    if may_be_out and len(blank) == len(needed) and not cause:
        return None
    if not problem.goal.is_named:
        return replace(read_named(outputs, needed), error=cause)
    names = problem.goal.needs(problem.variables.names, cells)
    outcome = read_named(outputs, [*needed, *names])
    return replace(outcome, outputs=_with_vectors(dict(outcome.outputs or {}), names), error=cause)


def _with_vectors(outputs: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """With one vector for v[0], v[1], ..., unless the goal has such `names` and not v."""
    for name in [title.removesuffix("[0]") for title in outputs if title.endswith("[0]")]:
        titles = list(takewhile(outputs.__contains__, (f"{name}[{i}]" for i in count())))
        if name not in outputs and (
            name in names or (len(titles) > 1 and {*titles}.isdisjoint(names))
        ):
            outputs[name] = as_output([entries_of(outputs[title]) for title in titles])
            for title in {*titles} - {*names}:
                del outputs[title]
    return outputs


def without_bookkeeping(cells: Mapping[Any, Any]) -> tuple[Mapping[Any, Any], str | None, bool]:
    """Of a row that `History` wrote: its outputs, why it failed, and whether it is a cheap one.

    Any other row is all outputs.
    """
    books = {str(title).lower(): cell for title, cell in cells.items()}
    if not books.keys() >= {"feasible", "step"}:
        return cells, None, False
    titles = (title for title in cells if str(title).lower() not in BOOKKEEPING)
    outputs = {str(title).removesuffix(OUTPUT): cells[title] for title in titles}
    cause = None if _is_missing(books.get("error")) else str(books["error"]).strip() or None
    return outputs, cause, str(books.get("cheap")).strip().lower() in ("true", "1", "1.0")


def finished(
    experiments: Sequence[Experiment], problem: Problem
) -> tuple[list[Experiment], str | None]:
    """Those that have an outcome. Unless the problem is noisy, replicates become their mean.

    The second result is what to say if any such replicates differ.
    """
    groups: dict[Any, list[Experiment]] = defaultdict(list)
    for number, experiment in enumerate(experiments):
        if experiment.outcome is not None:
            groups[number if problem.noisy else (experiment.x + 0.0).tobytes()].append(experiment)
    pooled, differing = [], []
    for first, *others in groups.values():
        rows = [problem.goal.outputs_of(outcome) for *_, outcome in (first, *others) if outcome]
        if others and first.outcome and any(rows):
            outputs = {name: value for row in rows[::-1] for name, value in row.items()}
            for name in outputs.keys() & problem.goal.needs((), outputs):
                outputs[name], do_differ = _mean([entries_of(row.get(name)) for row in rows])
                if do_differ:
                    differing.append([experiment.row for experiment in (first, *others)])
            outcome = replace(first.outcome, outputs=outputs, error=None)
            first = first._replace(outcome=problem.judge(first.x, outcome))
        pooled.append(first)
    if not differing:
        return pooled, None
    return pooled, (
        f"rows {' and '.join(map(str, differing[0]))} repeat a point with other values, so their "
        "mean is used. If results vary from run to run, say so with the option `noisy`"
    )


def _mean(vectors: list[np.ndarray]) -> tuple[Any, bool]:
    """Of the longest ones, entry by entry and without the missing; and whether any differ."""
    table = np.ma.masked_array([v for v in vectors if len(v) == max(map(len, vectors))])
    table[np.isnan(table.data)] = np.ma.masked
    do_differ = (table.min(axis=0) < table.max(axis=0)).filled(False)
    return as_output(np.ma.where(do_differ, table.mean(axis=0), table.min(axis=0))), do_differ.any()


def _is_missing(cell: Any) -> bool:
    """A cell may hold an array, which is never missing."""
    return not hasattr(cell, "__len__") and bool(is_missing(cell))
