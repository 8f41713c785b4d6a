"""The lines of a journal, and reading them. docs/limits.md has the format."""

import codecs
import contextlib
import itertools
import json
import math
import os
import re
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax._common.checks import whole_number
from mads_tgp_jax.problem.evaluation import Answer, Outcome, Record
from mads_tgp_jax.problem.goal import read_goal
from mads_tgp_jax.problem.outputs import (
    OutputSpec,
    SharedTolerance,
    Tolerance,
    check_equalities,
    check_tolerance,
    without_missing,
)
from mads_tgp_jax.variables.naming import Naming

FORMAT = 3
MARK = "mads_tgp_journal"
# A header has these fields only if the problem has what they describe.
OPTIONAL: tuple[str, ...] = ("names", "labels", "integers", "log", "conditions")
OPTIONAL += ("named_outputs", "equalities", "objectives")


@dataclass
class Contents:
    """What a journal holds."""

    problem: dict[str, Any] | None = None  # None for a file that has no header yet
    version: int = FORMAT  # the format of its latest lines
    naming: Naming = field(default_factory=Naming)
    outputs: OutputSpec = field(default_factory=OutputSpec)  # with the latest tolerances
    max_evals: int | None = None  # the latest, and so is the next
    target: float = -math.inf  # with the search's sign
    cheap_cost: float = 0.0
    deck: dict[str, str] = field(default_factory=dict)  # the latest digest of each of its parts
    goal_since: int = 0  # how many records came before the latest goal
    records: list[Record] = field(default_factory=list)
    known: list[Record] = field(default_factory=list)  # evaluated elsewhere
    out: list[Record] = field(default_factory=list)  # asked for, and not told
    cancelled: list[Record] = field(default_factory=list)  # asked for, and given up
    handed_over: set[int] = field(default_factory=set)  # ids that were out at a proper close
    checkpoint: str | None = None  # the latest
    last_frame: Point | None = None  # if the run converged
    estimate: Answer | None = None  # of a noisy run
    size: int = 0  # in bytes, without a torn last line


def read_journal(path: str | os.PathLike[str]) -> Contents:
    """Reads without the lock, so the run may be under way."""
    return parse(Path(path).read_bytes(), path)


def stored(values: Any) -> Any:
    """JSON has no NaN or infinity, so those are null."""
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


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
    optional["source"] = record.source
    if outcome.outputs is not None:
        optional["outputs"] = {name: stored_output(own) for name, own in outcome.outputs.items()}
    return line | {name: value for name, value in optional.items() if value is not None}


def stored_output(value: float | str) -> float | str | None:
    if isinstance(value, str) or math.isfinite(value):
        return value
    return None if math.isnan(value) else str(value)


def _read_output(value: Any) -> float | str:
    if isinstance(value, str) and value not in ("inf", "-inf"):
        return value
    return math.nan if value is None else float(value)


def judged(contents: Contents, spec: OutputSpec) -> Contents:
    """With `f` and `c` made anew from each record's named outputs, by the goal of `spec`."""
    if (goal := spec.goal) is None:
        return contents

    def anew(record: Record) -> Record:
        outcome = record.outcome
        if contents.deck and outcome.outputs:  # A deck's outputs are read in any letter case.
            outcome = replace(outcome, outputs=goal.respelt(outcome.outputs))
        return replace(record, outcome=goal.judged(outcome, contents.naming.params(record.x)))

    return replace(
        contents, records=list(map(anew, contents.records)), known=list(map(anew, contents.known))
    )


def asked_record(fields: dict[str, Any], n: int) -> Record:
    """Its id is -1 if it has none, as in format 1."""
    x, frame = _vector(fields["x"], n), _vector(fields["frame"], n)
    number, step, iteration = int(fields.get("id", -1)), fields["step"], int(fields["iteration"])
    return Record(number, x, str(step), frame, iteration, cheap=bool(fields.get("cheap")))


def parse(data: bytes, path: str | os.PathLike[str]) -> Contents:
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
    problem = _problem(_object(lines[0][1]) if lines else None, path)
    contents = Contents(problem, size=size)
    for number, line in lines:
        fields = _object(line)
        is_torn = fields is None and not line.rstrip().endswith(b"}")
        if is_torn and number == lines[-1][0]:  # and then saved by an editor
            contents.size = data.rindex(line, 0, size)
            break
        _check_version(fields or {}, path)
        try:
            if fields is None:
                raise ValueError("it is not a JSON object")
            _read_line(fields, contents, len(problem["lower"]), is_header=number == lines[0][0])
        except (AttributeError, LookupError, OverflowError, TypeError, ValueError) as error:
            raise ValueError(
                f"line {number} of the journal {path} is damaged ({error!r}): mend or delete it"
            ) from None
    if problem.get("named_outputs") and contents.outputs.goal is None:
        raise ValueError(f"line 1 of the journal {path} is damaged: it has no goal")
    contents = judged(contents, contents.outputs)
    _settle(contents, path)
    return contents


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


def _described(problem: dict[str, Any], n: int) -> tuple[Naming, OutputSpec]:
    equalities = tuple(whole_number("an equality", j, 0) for j in problem.get("equalities", ()))
    objectives = whole_number("objectives", problem.get("objectives", 1), 1)
    outputs = OutputSpec(objectives=objectives, **check_equalities(equalities, 1e-6))
    return Naming.restored(problem, n), outputs


def _check_fit(record: Record, contents: Contents) -> None:
    for i, labels in contents.naming.choices.items():
        if record.x[i] not in range(len(labels)):
            raise ValueError(f"{record.x[i]} is not the index of a label")
    k = contents.outputs.objectives
    if contents.outputs.goal is not None:
        if record.outcome.outputs is None and not record.outcome.failed:
            raise ValueError("it has no outputs")
    elif not record.outcome.failed and np.shape(record.outcome.f) != (k,) * (k > 1):
        raise ValueError(f"f must hold {k} objective{'s' * (k > 1)}")


def _read_line(fields: dict[str, Any], contents: Contents, n: int, is_header: bool) -> None:
    contents.version = int(fields.get(MARK, contents.version))
    if is_header:
        contents.naming, contents.outputs = _described(fields["problem"], n)
    if "goal" in fields:
        _read_goal(fields["goal"], contents)
    if "constraint_tolerance" in fields:
        tolerance = _tolerance(fields["constraint_tolerance"])
        contents.outputs = replace(contents.outputs, tolerance=tolerance)
    if "equality_tolerance" in fields:
        own = check_equalities(contents.outputs.equalities, fields["equality_tolerance"])
        contents.outputs = replace(contents.outputs, **own)
    if (limits := fields.get("limits")) is not None:
        contents.max_evals, target = int(limits["max_evals"]), limits["target"]
        contents.target = -math.inf if target is None else float(target)
        contents.cheap_cost = float(limits.get("cheap_cost", contents.cheap_cost))
    if "deck" in fields:
        contents.deck = {name: str(digest) for name, digest in fields["deck"].items()}
    if isinstance(fields.get("checkpoint"), str):
        contents.checkpoint = fields["checkpoint"]
    if is_header:
        return
    if given_up := {int(number) for number in fields.get("cancelled", ())}:
        contents.cancelled += [record for record in contents.out if record.id in given_up]
        contents.out = [record for record in contents.out if record.id not in given_up]
    if "converged" in fields:
        contents.last_frame = _vector(fields["frame"], n)
    elif "estimate" in fields:
        record, *front = (_told(own, n) for own in [fields["estimate"], *fields.get("front", [])])
        deviation = np.array(fields["fun_std"], dtype=float)[()]
        contents.estimate = Answer(record, deviation, float(fields["chance"]), front=front)
    elif "closed" in fields:
        contents.handed_over |= {int(number) for number in fields["closed"]}
    elif "asked" in fields:
        asked = [asked_record(own, n) for own in fields["asked"]]
        contents.out += asked
        contents.handed_over -= {record.id for record in asked}
        contents.last_frame = None
    elif "known" in fields:
        for record in (known := [_told(own, n) for own in fields["known"]]):
            _check_fit(record, contents)
        withdrawn = {int(number) for number in fields.get("withdrawn", ())}
        earlier = [record for record in contents.known if record.id not in withdrawn]
        contents.known = list({record.id: record for record in earlier + known}.values())
        contents.last_frame = contents.estimate = None
    elif "x" in fields or not fields.keys() & {"goal", "cancelled"}:
        _check_fit(record := _told(fields, n), contents)
        place = _place_of(record, contents.records) if fields.get("corrects") else None
        if place is None:
            contents.records.append(record)
        else:
            contents.records[place] = record
        contents.last_frame = contents.estimate = None


def _place_of(correction: Record, records: list[Record]) -> int | None:
    """Of the evaluation that it corrects. A line of format 1 has no id, so its point must do."""
    for place, record in enumerate(records):
        if record.id == correction.id or (record.id < 0 and np.array_equal(record.x, correction.x)):
            return place
    return None


def _told(fields: dict[str, Any], n: int) -> Record:
    source = str(fields["source"]) if "source" in fields else None
    return replace(asked_record(fields, n), outcome=_outcome(fields), source=source)


def _read_goal(fields: dict[str, Any], contents: Contents) -> None:
    """What was concluded under an earlier goal no longer holds."""
    if (goal := read_goal(fields["objectives"], fields["constraints"])) is None:
        raise ValueError("the goal has no objective")
    equalities = check_equalities(goal.equalities, 1e-6)
    contents.outputs = OutputSpec(objectives=len(goal.objectives), goal=goal, **equalities)
    contents.goal_since = len(contents.records)
    contents.last_frame = contents.estimate = None


def _settle(contents: Contents, path: str | os.PathLike[str]) -> None:
    """Keep in `out` only the points with no result, and give each record an id of its own."""
    told = {tuple(record.x.tolist()) for record in contents.records if not record.cheap}
    out, ids = {tuple(r.x.tolist()): r for r in contents.out}, {r.id for r in contents.records}
    contents.out = [
        record
        for x, record in out.items()
        if x not in told or (record.step == "replicate" and record.id not in ids)
    ]
    # Format 1 has no ids, and a line that was copied by hand repeats one.
    claimed = {record.id for record in contents.records + contents.out + contents.cancelled}
    spare, taken = (i for i in itertools.count() if i not in claimed), set()
    for records in (contents.records, contents.out):
        for i, record in enumerate(records):
            if record.id < 0 or record.id in taken:
                records[i] = replace(record, id=next(spare))
            taken.add(record.id)
    counts = {len(record.outcome.c) for record in contents.records if not record.outcome.failed}
    for count in counts:
        if misfit := contents.outputs.misfit(count):
            raise ValueError(f"the journal {path} is damaged: {misfit}")


def _problem(header: dict[str, Any] | None, path: str | os.PathLike[str]) -> dict[str, Any]:
    if header is None or not isinstance(header.get(MARK), int | float):
        raise ValueError(f"{path} is not a journal: its first line is not a journal's header")
    _check_version(header, path)
    problem = header.get("problem")
    if not isinstance(problem, dict) or not isinstance(problem.get("lower"), list):
        raise ValueError(f"line 1 of the journal {path} is damaged: it names no problem")
    return problem


def _check_version(fields: dict[str, Any], path: str | os.PathLike[str]) -> None:
    if isinstance(version := fields.get(MARK), int | float) and version > FORMAT:
        raise ValueError(
            f"the journal {path} has format {version}, and this release reads up to "
            f"{FORMAT}: upgrade mads_tgp_jax"
        )


def _object(line: bytes) -> dict[str, Any] | None:
    with contextlib.suppress(ValueError, RecursionError):
        if isinstance(value := json.loads(line.decode("utf-8-sig").rstrip(", \r")), dict):
            return value
    return None


def _outcome(fields: dict[str, Any]) -> Outcome:
    def optional(name: str, kind: Any) -> Any:
        return None if fields.get(name) is None else kind(fields[name])

    f = np.array(fields["f"], dtype=float)
    f, c = without_missing(f, np.array(fields["c"], dtype=float).reshape(len(fields["c"])))
    return Outcome(
        f=f,
        c=c,
        error=optional("error", str),
        seconds=optional("seconds", float),
        printed=optional("printed", str),
        counted=bool(fields.get("counted", True)),
        outputs=optional("outputs", lambda own: {k: _read_output(v) for k, v in own.items()}),
        folder=optional("folder", str),
    )


def _vector(values: Any, n: int) -> Point:
    vector = np.array(values, dtype=float)
    if vector.shape != (n,) or not np.isfinite(vector).all():
        raise ValueError(f"{values} is not {n} numbers")
    return vector
