"""A journal whose variables have changed: other bounds, steps or labels, or another order.

A line's points are vectors of the variables that held when it was written: the header's, or those
of the latest `edit`. Before the lines are read, all points are brought to one set of variables.
So nothing else knows of edits, and a label that is listed again gets its results back.
"""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from mads_tgp_jax.variables.variables import Variables

_DAMAGE = (AttributeError, LookupError, OverflowError, TypeError, ValueError)


def recode(
    lines: list[dict[str, Any]], path: str | os.PathLike[str], ours: Variables | None = None
) -> Variables | None:
    """Changes the lines in place, to `ours` or else to the latest variables, which it returns.

    It passes over damage, which the reader then reports with its line.
    """
    stated: dict[int, Variables] = {}  # by the line from which they hold
    for number, line in enumerate(lines):
        with contextlib.suppress(*_DAMAGE):
            if not number or "outside" in line["edit"]:
                stated[number] = Variables.restored(line["edit" if number else "problem"])
    if 0 not in stated:
        return None
    theirs, ours = stated[0], ours or stated[max(stated)]
    if theirs.is_named != ours.is_named:
        raise ValueError(
            f"the journal {path} is of another problem: only one of the two names its variables. "
            "Name another journal; to use this one's points, give its path as known"
        )
    # The latest word on an earlier value counts, and it need not stay in the problem for good.
    said = {each.names[i]: v for each in [*stated.values(), ours] for i, v in each.earlier.items()}
    filled = replace(ours, earlier={i: said[n] for i, n in enumerate(ours.names) if n in said})
    for number, line in enumerate(lines):
        if number in stated:
            theirs = stated[number]
            is_same = theirs.stored() == ours.stored() and not (ours.carried or len(stated) > 1)
        for entry in _entries(line):
            if not is_same or any(isinstance(value, dict) for value in entry["x"]):
                _recode_entry(entry, theirs, filled, path)
        if "converged" in line and not is_same:
            line["frame"] = _frame(line.get("frame"), theirs, ours)
    return ours


def with_labels(line: dict[str, Any], variables: Variables) -> dict[str, Any]:
    """For writing. A label that the stored variables do not list stands in its index's place."""
    upper, carried = variables.box.upper, variables.carried
    for x in (entry["x"] for entry in _entries(line)):
        for i, labels in variables.choices.items():
            if i in carried or x[i] > upper[i]:
                x[i] = {"label": labels[int(x[i])]}
    return line


def _entries(line: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The parts of a line that have a point."""
    for name, part in [("", line), *line.items()]:
        for entry in part if isinstance(part, list) else [part]:
            if name != "outputs" and isinstance(entry, dict) and isinstance(entry.get("x"), list):
                yield entry


def _recode_entry(entry: dict[str, Any], theirs: Variables, ours: Variables, path: Any) -> None:
    try:
        pairs = enumerate(entry["x"])
        x = np.array([theirs.place(i, v["label"]) if isinstance(v, dict) else v for i, v in pairs])
        x = x.astype(float).reshape(len(theirs))
        if not np.isfinite(x).all() or any(
            x[i] not in range(len(c)) for i, c in theirs.choices.items()
        ):
            raise ValueError
    except _DAMAGE:
        entry["x"] = [str(entry["x"])]  # By chance it might be a point of our variables.
        return
    try:
        if np.isnan(x := ours.adopted(x, theirs)).any():
            name = ours.names[np.isnan(x).argmax()]
            raise ValueError(f"a result has no value for {name!r}: give it as that one's `earlier`")
    except ValueError as error:
        raise ValueError(
            f"the journal {path} is of another problem: {error}. Or name another journal"
        ) from None
    entry["x"] = x.tolist()
    if "frame" in entry:
        entry["frame"] = _frame(entry["frame"], theirs, ours)


def _frame(frame: Any, theirs: Variables, ours: Variables) -> Any:
    """A frame size is in a variable's own scale. With 0, the search takes another."""
    if not isinstance(frame, list) or len(frame) != len(theirs):
        return None
    sizes = {(name, i in theirs.logs): frame[i] for i, name in enumerate(theirs.names)}
    return [sizes.get((name, i in ours.logs), 0.0) for i, name in enumerate(ours.names)]
