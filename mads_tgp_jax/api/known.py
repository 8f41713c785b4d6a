"""The argument `known`: points that were evaluated elsewhere, in each form that it takes."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mads_tgp_jax._common.files import bytes_of
from mads_tgp_jax._common.frames import fields_of, is_frame, is_table
from mads_tgp_jax._common.rows import aligned, index_of, unmasked
from mads_tgp_jax._common.text import text_of
from mads_tgp_jax.api.result import Result, known_of
from mads_tgp_jax.engine.absent import AbsentOutputs
from mads_tgp_jax.engine.history import History
from mads_tgp_jax.engine.options import Known
from mads_tgp_jax.io.journal_format import read_journal
from mads_tgp_jax.io.sheet import Sheet
from mads_tgp_jax.io.tables import Experiment, experiments_beside, experiments_in, finished
from mads_tgp_jax.problem.evaluation import Record
from mads_tgp_jax.problem.problem import Problem

_FORMS = "a history, a table, the path of a journal or a sheet, (X, f), (X, f, c) or (X, outputs)"


def read_known(known: Any, problem: Problem) -> Known:
    """Each point with its judged outcome."""
    if known is None:
        return ()
    experiments = _experiments(known, problem)
    AbsentOutputs(problem).see(outcome for *_, outcome in experiments if outcome).check(1, np.inf)
    experiments, remark = finished(experiments, problem)
    if remark:
        warnings.warn(f"in known, {remark}", UserWarning, stacklevel=4)
    return tuple((x, outcome) for _, x, outcome in experiments if outcome)


def _experiments(known: Any, problem: Problem) -> list[Experiment]:
    if isinstance(
        history := None if is_frame(known) else getattr(known, "history", known), History
    ):
        earlier = known_of(known) if isinstance(known, Result) else []
        return _of_another_run([*earlier, *history.records], history.problem, problem)
    if isinstance(known, str | os.PathLike):
        return _in_file(Path(known).expanduser(), problem)
    is_short = isinstance(known, tuple | list) and len(known) in (2, 3)
    if is_short and (is_table(known[0]) or any(fields_of(part) is None for part in known)):
        return _beside_points(known, problem)
    if is_table(known) or fields_of(known) is not None:
        return experiments_in(known, problem, is_past=True)
    raise TypeError(f"known must be {_FORMS}")


def _in_file(path: Path, problem: Problem) -> list[Experiment]:
    with path.open("rb") as file:
        start = text_of(file.read(64)).lstrip()
    if start.startswith("{") or (not start and path.suffix.lower() != ".csv"):  # It may be new.
        contents = read_journal(path)
        return _of_another_run(contents.known + contents.records, contents.problem, problem)
    sheet = Sheet(path, bytes_of(path), problem)
    for notice in sheet.notices:
        warnings.warn(notice, UserWarning, stacklevel=6)
    return sheet.experiments


def _of_another_run(records: Sequence[Record], theirs: Problem, ours: Problem) -> list[Experiment]:
    if not (records := [record for record in records if not record.cheap]):
        return []
    if theirs.goal.cases != ours.goal.cases:
        raise ValueError(f"known has the cases {theirs.goal.cases}, and not {ours.goal.cases}")
    try:
        points = [ours.variables.adopted(record.x, theirs.variables) for record in records]
    except ValueError as error:
        raise ValueError(f"known does not fit the bounds: {error}") from None
    outcomes = [record.outcome for record in records]
    if not ours.goal.is_named:  # Their f and c stand, whatever outputs they were made of.
        outcomes = [replace(outcome, outputs=None) for outcome in outcomes]
    elif not theirs.goal.is_named and not all(outcome.failed for outcome in outcomes):
        raise ValueError(f"known has f and c, and not the outputs {ours.goal.names} by name")
    pairs = enumerate(zip(points, outcomes, strict=True), 1)
    return [Experiment(row, x, ours.judge(x, outcome)) for row, (x, outcome) in pairs]


def _beside_points(known: Sequence[Any], problem: Problem) -> list[Experiment]:
    points, outputs, *rest = known
    if problem.goal.is_named and rest:
        raise TypeError("with named outputs, give known as (X, outputs), a table or a sheet's path")
    if not problem.goal.is_named:
        parts = [aligned("the outputs", part, index_of(*known)) for part in known[1:]]
        try:
            f, *c = (np.array(unmasked(part), dtype=float, ndmin=1) for part in parts)
        except (TypeError, ValueError) as error:
            raise ValueError(f"known must be {_FORMS}, with arrays of numbers: {error}") from error
        k = problem.goal.n_objectives
        if k > 1 and f.size and f.shape[-1] != k:
            raise ValueError(f"known has f of shape {f.shape}, for {k} objectives in each row")
        outputs = f.reshape(-1, k)
        if c and len(c[0]) != len(outputs):
            raise ValueError(f"known has {f.size} values of f and {len(c[0])} rows of c")
        outputs = list(zip(outputs, *c, strict=True)) if c else outputs
    return experiments_beside(points, outputs, problem, "a known point", may_be_out=False)
