"""The lines of a journal, and reading them. docs/limits.md has the format."""

import codecs
import contextlib
import itertools
import json
import math
import os
import re
from collections.abc import Collection
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Point, stored
from mads_tgp_jax.io.edits import recode
from mads_tgp_jax.io.migrations import FORMAT, MARK, migrate
from mads_tgp_jax.problem.cases import read_cases
from mads_tgp_jax.problem.evaluation import CONTROL, Answer, Outcome, Past, Record
from mads_tgp_jax.problem.feasibility import (
    SharedTolerance,
    Tolerance,
    check_equalities,
    check_tolerance,
)
from mads_tgp_jax.problem.fit import Fit
from mads_tgp_jax.problem.goal import Goal, read_goal
from mads_tgp_jax.problem.outputs import without_missing
from mads_tgp_jax.problem.problem import Problem
from mads_tgp_jax.variables.variables import Variables


@dataclass
class Contents(Past):
    """What a journal holds. Where a later line may change a field, it has the latest value."""

    header: dict[str, Any] = field(default_factory=dict)  # its problem as stored; empty at first
    variables: dict[str, Any] = field(default_factory=dict)  # the latest, as stored
    version: int = FORMAT  # the format of its latest lines
    problem: Problem = field(default_factory=Problem)
    max_evals: int | None = None
    target: float = -math.inf  # with the search's sign
    deck: dict[str, str] = field(default_factory=dict)  # a digest of each of its parts
    # Each earlier deck, and its evaluations. The last is from before the latest edit.
    shelved: list[tuple[dict[str, str], list[Record]]] = field(default_factory=list)
    estimate: Answer | None = None  # of a noisy run
    # Of the designs that are `out`, the cases that have ended: by id, and then by case.
    cases: dict[int, dict[int, Outcome]] = field(default_factory=dict)
    cases_before_edit: dict[int, dict[int, Outcome]] = field(default_factory=dict)
    size: int = 0  # in bytes, without a torn last line

    def under(self, goal: Goal) -> "Contents":
        """With each record judged by this goal, and without what another goal concluded."""
        problem = replace(self.problem, goal=goal)

        def judged(record: Record) -> Record:
            outcome = record.outcome
            if self.deck and outcome.outputs:  # A deck's outputs are read in any letter case.
                outcome = replace(outcome, outputs=goal.respelt(outcome.outputs))
            return replace(record, outcome=problem.judge(record.x, outcome))

        lists = ("records", "known", "void", "before_edit")
        fields: dict[str, Any] = {name: list(map(judged, getattr(self, name))) for name in lists}
        contents, records = replace(self, problem=problem, **fields), self.records
        if goal.stored() != self.problem.goal.stored():
            contents.goal_since, contents.estimate, contents.last_frame = len(records), None, None
        return contents

    def change_deck(self, digests: dict[str, str]) -> None:
        """From here on, only the results of this deck count."""
        if changed_parts(self.deck, self.records, digests):
            same = [pair[1] for pair in self.shelved if not changed_parts(*pair, digests)]
            self.before_edit = self.before_edit if not same else []
            self.shelved = [pair for pair in self.shelved if changed_parts(*pair, digests)]
            if self.records:
                self.shelved.append((self.deck, self.records))
                self.before_edit = self.records
            self._set_records([record for records in same for record in records])
            self.cases, self.cases_before_edit = {}, self.cases
        self.deck = digests

    def change_variables(self, edit: dict[str, Any]) -> None:
        """The evaluations that it lists are out of bounds. The search starts afresh from all."""
        outside = {int(number) for number in edit["outside"]}
        self.variables = Variables.restored(edit).stored()
        self.records = [replace(record, outside=record.id in outside) for record in self.records]
        self.goal_since, self.checkpoint = len(self.records), None
        self.last_frame = self.estimate = None

    def undo_edit(self) -> None:
        """The last edit to the deck changed nothing, so the results from before it count again."""
        if self.shelved and self.before_edit:
            self._set_records(self.shelved.pop()[1] + self.records)
        self.before_edit = []
        self.cases, self.cases_before_edit = self.cases_before_edit | self.cases, {}

    def withdraw(self, ids: Collection[int]) -> None:
        """These evaluations and known points no longer count."""
        self.void += [record for record in self.records + self.known if record.id in ids]
        self.known = [record for record in self.known if record.id not in ids]
        self._set_records([record for record in self.records if record.id not in ids])

    def _set_records(self, records: list[Record]) -> None:
        told = {record.id for record in self.records}
        self.out = [record for record in self.out if record.id not in told]
        self.records, self.goal_since = records, min(self.goal_since, len(records))
        self.last_frame = self.estimate = None


def changed_parts(then: dict[str, str], records: list[Record], now: dict[str, str]) -> list[str]:
    """The parts of a deck, by their digests, that are not as they were when it gave `records`.

    A new rule is a change only if those records hold its output, which they then read otherwise.
    """
    names = {name for record in records for name in record.outcome.outputs or ()}
    read = {f"the rule for {name!r}".lower() for name in names} if then else set()
    new = [part for part in now if part not in then and part.lower() in read]
    return [part for part in then if now.get(part) != then[part]] + new


def read_journal(path: str | os.PathLike[str]) -> Contents:
    """Reads without the lock, so the run may be under way."""
    return parse(Path(path).read_bytes(), path)


def asked_fields(record: Record) -> dict[str, Any]:
    """A record without its outcome."""
    fields = {"x": record.x.tolist(), "step": record.step, "iteration": record.iteration}
    fields |= {"frame": record.frame.tolist(), "id": record.id}
    return fields | ({"cheap": True} if record.cheap else {})


def told_fields(record: Record) -> dict[str, Any]:
    outcome = record.outcome
    c = ["-inf" if value == -math.inf else stored(value) for value in outcome.c.tolist()]
    line = {"x": record.x.tolist(), "f": stored(outcome.f), "c": c} | asked_fields(record)
    optional: dict[str, Any] = {
        "error": outcome.error,
        "seconds": outcome.seconds,
        "printed": outcome.printed,
    }
    optional |= {"counted": outcome.counted and None, "folder": outcome.folder}
    optional |= {"source": record.source, "units": outcome.units}
    optional["outside"] = record.outside or None
    if outcome.outputs is not None:
        optional["outputs"] = {
            name: stored_output(value) for name, value in outcome.outputs.items()
        }
    return line | {name: value for name, value in optional.items() if value is not None}


def stored_output(value: Any) -> Any:
    """As JSON holds it. A vector is a list."""
    if isinstance(value, np.ndarray):
        return list(map(stored_output, value.tolist()))
    if isinstance(value, str) or math.isfinite(value):
        return value
    return None if math.isnan(value) else str(value)


def _read_output(value: Any) -> Any:
    if isinstance(value, list):
        return np.array(value or [None], dtype=float).ravel()
    if isinstance(value, str) and value not in ("inf", "-inf"):
        return value
    return math.nan if value is None else float(value)


def asked_record(fields: dict[str, Any], n: int) -> Record:
    x, frame = _vector(fields["x"], n), _vector(fields["frame"], n)
    number, step, iteration = int(fields["id"]), fields["step"], int(fields["iteration"])
    return Record(number, x, str(step), frame, iteration, cheap=bool(fields.get("cheap")))


def parse(
    data: bytes, path: str | os.PathLike[str], variables: Variables | None = None
) -> Contents:
    """A torn last line is dropped. Any other damage raises an error that names its line.

    The points are vectors of the `variables`, or else of the journal's latest.
    """
    data = re.sub(rb"\r(?!\n)", b"\n", data)  # Keeps the length, which `size` counts in.
    size, last = len(data), data[data.rfind(b"\n") + 1 :]
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise ValueError(f"{path} is in UTF-16: if it is a journal, save it as UTF-8")
    if _object(last) is None:
        size -= len(last)
    lines = [(i, line) for i, line in enumerate(data[:size].split(b"\n"), 1) if line.strip()]
    opening, begun = f'{{"{MARK}"'.encode(), data.strip(b"\0 \r\n")
    if not lines and opening.startswith(begun[: len(opening)]) and b'"step"' not in begun:
        return Contents()
    objects = [_object(line) for _, line in lines]
    if not objects or objects[0] is None or not isinstance(objects[0].get(MARK), int | float):
        raise ValueError(f"{path} is not a journal: its first line is not a journal's header")
    if objects[-1] is None and not lines[-1][1].rstrip().endswith(b"}"):  # An editor ended it.
        size = data.rindex(lines.pop()[1], 0, size)
    migrate(whole := [fields for fields in objects if fields is not None], path)
    contents = Contents(size=size, problem=Problem(recode(whole, path, variables) or Variables()))
    for (number, _), fields in zip(lines, objects, strict=False):
        try:
            if fields is None:
                raise ValueError("it is not a JSON object")
            _read_line(fields, contents)
        except (AttributeError, LookupError, OverflowError, TypeError, ValueError) as error:
            raise ValueError(
                f"line {number} of the journal {path} is damaged ({error!r}): mend or delete it"
            ) from None
    if contents.header.get("named_outputs") and not contents.problem.goal.is_named:
        raise ValueError(f"line 1 of the journal {path} is damaged: it has no goal")
    _settle(contents)
    judged = contents.under(contents.problem.goal)
    for count in {len(record.outcome.c) for record in judged.records if not record.outcome.failed}:
        if misfit := judged.problem.goal.misfit(count):
            raise ValueError(f"the journal {path} is damaged: {misfit}")
    return judged


def stored_tolerance(tolerance: Tolerance) -> Any:
    """As JSON holds it: a number, a list, or an object for one that constraints share."""
    if isinstance(tolerance, SharedTolerance):
        return asdict(tolerance) | {"sharing": list(tolerance.sharing)}
    return np.array(tolerance).tolist()


def _tolerance(value: Any) -> Tolerance:
    if not isinstance(value, dict):
        return check_tolerance(value)
    limit, least, sharing = float(value["limit"]), float(value["least"]), value["sharing"]
    check_tolerance([limit, least])
    if value["power"] not in (1, 2):
        raise ValueError("a shared tolerance's power must be 1 or 2")
    return SharedTolerance(limit, value["power"], tuple(map(bool, sharing)), least)


def _read_line(fields: dict[str, Any], contents: Contents) -> None:
    contents.version = int(fields.get(MARK, contents.version))
    if is_header := not contents.header:
        contents.header, first = fields["problem"], Problem.restored(fields["problem"])
        contents.variables = first.variables.stored()
        contents.problem = replace(first, variables=contents.problem.variables)
    goal, n = contents.problem.goal, len(contents.problem.variables)
    if "goal" in fields:  # What was concluded under an earlier goal no longer holds.
        stated, names = fields["goal"], contents.problem.variables.names
        others: dict[str, Any] = {"cases": read_cases(contents.header.get("cases"))}
        others |= {"fit": Fit.restored(stated["fit"])} if "fit" in stated else {}
        goal = read_goal(stated["objectives"] or {}, stated["constraints"], names, **others)
        contents.goal_since = len(contents.records)
        contents.last_frame = contents.estimate = None
    if "constraint_tolerance" in fields:
        goal = replace(goal, tolerance=_tolerance(fields["constraint_tolerance"]))
    if "equality_tolerance" in fields:
        each = fields["equality_tolerance"]
        equal = [j for j, limit in enumerate(goal.limits) if limit.relation == "=="]
        if goal.known and len(each) == len(equal):  # One on the variables alone once had its own.
            each = [each[equal.index(j)] for j in goal.equalities]
        goal = replace(goal, **check_equalities(goal.equalities, each))
    if goal is not contents.problem.goal:
        contents.problem = replace(contents.problem, goal=goal)
    if (limits := fields.get("limits")) is not None:
        contents.max_evals, target = int(limits["max_evals"]), limits["target"]
        contents.target = -math.inf if target is None else float(target)
        contents.cheap_cost = float(limits.get("cheap_cost", contents.cheap_cost))
    if "deck" in fields:
        contents.change_deck({name: str(digest) for name, digest in fields["deck"].items()})
    if fields.get("same_deck"):
        contents.undo_edit()
    if "edit" in fields:
        contents.change_variables(fields["edit"])
    if isinstance(fields.get("checkpoint"), str):
        contents.checkpoint = fields["checkpoint"]
    if is_header:
        return
    if withdrawn := {int(number) for number in fields.get("withdrawn", ())}:
        contents.withdraw(withdrawn)
    if given_up := {int(number) for number in fields.get("cancelled", ())}:
        contents.cancelled += [record for record in contents.out if record.id in given_up]
        contents.out = [record for record in contents.out if record.id not in given_up]
    if "converged" in fields:
        contents.last_frame = _vector(fields["frame"], n)
    elif "estimate" in fields:
        record, *front = (
            _told(entry, contents) for entry in [fields["estimate"], *fields.get("front", [])]
        )
        deviation = np.array(fields["fun_std"], dtype=float)[()]
        contents.estimate = Answer(record, deviation, float(fields["chance"]), front=front)
    elif "case" in fields:
        record, case = _told(fields["of"], contents), range(goal.n_cases).index(fields["case"])
        if len(ended := contents.cases.setdefault(record.id, {})) < goal.n_cases - 1:
            ended[case] = record.outcome
        contents.out.append(replace(record, outcome=Outcome()))
    elif "closed" in fields:
        contents.awaited |= {int(number) for number in fields["closed"]}
    elif "asked" in fields:
        asked = [asked_record(entry, n) for entry in fields["asked"]]
        contents.out += asked
        contents.awaited -= {record.id for record in asked}
        contents.last_frame = None
    elif "known" in fields:
        known = [_told(entry, contents) for entry in fields["known"]]
        contents.known = list({record.id: record for record in contents.known + known}.values())
        contents.last_frame = contents.estimate = None
    elif "x" in fields or not fields.keys() & {
        "goal",
        "cancelled",
        "withdrawn",
        "deck",
        "same_deck",
        "edit",
    }:
        record = _told(fields, contents)
        for cases in (contents.cases, contents.cases_before_edit):
            cases.pop(record.id, None)
        ids = [earlier.id for earlier in contents.records] if fields.get("corrects") else []
        if record.id in ids:
            contents.void.append(contents.records[place := ids.index(record.id)])
            contents.records[place] = record
        else:
            contents.records.append(record)
        contents.last_frame = contents.estimate = None


def _told(fields: dict[str, Any], contents: Contents) -> Record:
    variables, goal, outcome = (
        contents.problem.variables,
        contents.problem.goal,
        _outcome(fields, contents.problem.goal),
    )
    record, k = asked_record(fields, len(variables)), goal.n_objectives
    for i, labels in variables.choices.items():
        if record.x[i] not in range(len(labels)):
            raise ValueError(f"{record.x[i]} is not the index of a label")
    if goal.is_named and not outcome.failed and outcome.outputs is None:
        raise ValueError("it has no outputs")
    if not (goal.is_named or outcome.failed) and np.shape(outcome.f) != (k,) * (k > 1):
        raise ValueError(f"f must hold {k} objective{'s' * (k > 1)}")
    outcome = outcome if goal.is_named else replace(outcome, outputs=None)
    source = str(fields["source"]) if "source" in fields else None
    return replace(record, outcome=outcome, source=source, outside=bool(fields.get("outside")))


def _settle(contents: Contents) -> None:
    """Keep in `out` only the points with no result, and give each record a distinct id."""
    told = {tuple(record.x.tolist()) for record in contents.records if not record.cheap}
    out, ids = {tuple(r.x.tolist()): r for r in contents.out}, {r.id for r in contents.records}
    contents.out = [
        record
        for x, record in out.items()
        if x not in told or (record.step in ("replicate", CONTROL) and record.id not in ids)
    ]
    # A line that was copied by hand repeats an id.
    claimed = {record.id for record in contents.records + contents.out + contents.cancelled}
    spare, taken = (i for i in itertools.count() if i not in claimed), set()
    for records in (contents.records, contents.out):
        for i, record in enumerate(records):
            if record.id < 0 or record.id in taken:
                records[i] = replace(record, id=next(spare))
            taken.add(record.id)


def _object(line: bytes) -> dict[str, Any] | None:
    with contextlib.suppress(ValueError, RecursionError):
        if isinstance(value := json.loads(line.decode("utf-8-sig").rstrip(", \r")), dict):
            return value
    return None


def _outcome(fields: dict[str, Any], goal: Goal) -> Outcome:
    def optional(name: str, kind: Any) -> Any:
        return None if fields.get(name) is None else kind(fields[name])

    f = np.array(fields["f"], dtype=float)
    c = np.array(fields["c"], dtype=float).reshape(len(fields["c"]))
    f, c = without_missing(f, c, goal.missing_size)
    return Outcome(
        f=f,
        c=c,
        error=optional("error", str),
        seconds=optional("seconds", float),
        printed=optional("printed", str),
        counted=bool(fields.get("counted", True)),
        outputs=optional("outputs", lambda given: {k: _read_output(v) for k, v in given.items()}),
        folder=optional("folder", str),
        units=optional("units", dict),
    )


def _vector(values: Any, n: int) -> Point:
    vector = np.array(values, dtype=float)
    if vector.shape != (n,) or not np.isfinite(vector).all():
        raise ValueError(f"{values} is not {n} numbers")
    return vector
