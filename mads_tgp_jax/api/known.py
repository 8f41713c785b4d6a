"""Points that were evaluated elsewhere, as the user gives them."""

import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax._common.files import bytes_of
from mads_tgp_jax._common.frames import fields_of, is_frame
from mads_tgp_jax._common.text import text_of
from mads_tgp_jax.api.observations import aligned, is_many, observations, outcome_of, rows_of
from mads_tgp_jax.blackbox.function import read
from mads_tgp_jax.engine.absent import AbsentOutputs
from mads_tgp_jax.engine.history import History, minimized, spec_of
from mads_tgp_jax.engine.options import Known
from mads_tgp_jax.engine.result import Result, known_of
from mads_tgp_jax.io.journal_format import read_journal
from mads_tgp_jax.io.replicates import pooled
from mads_tgp_jax.io.sheet import Experiment, Sheet
from mads_tgp_jax.io.spreadsheet import is_table, read_csv
from mads_tgp_jax.problem.evaluation import Outcome
from mads_tgp_jax.problem.goal import Goal
from mads_tgp_jax.problem.outputs import OutputSpec
from mads_tgp_jax.variables.naming import Naming

Pairs = list[tuple[Point, Outcome]]

_FORMS = "a history, the path of a journal or of a history's CSV file, (X, f) or (X, f, c)"


def check_known(known: Any, n: int, naming: Naming, spec: OutputSpec, noisy: bool) -> Known:
    if known is None:
        return ()
    pairs, theirs = _pairs(known, n, naming, spec, noisy)
    if naming.names and theirs.names and set(naming.names) != set(theirs.names):
        raise ValueError(f"known has the variables {theirs.names}, not {naming.names}")
    if any(x.shape != (n,) or not np.isfinite(x).all() for x, _ in pairs):
        raise ValueError(f"each known point must be {n} finite numbers, like x0 and bounds")
    points = naming.adopted(np.reshape([x for x, _ in pairs], (-1, n)), theirs)
    outcomes = [outcome for _, outcome in pairs]
    if (goal := spec.goal) is not None:
        if any(own.outputs is None and not own.failed for own in outcomes):
            raise ValueError(f"known has f and c, and not the outputs {goal.names} by name")
        AbsentOutputs(spec, naming).see(outcomes).check(1, np.inf)
        params = (naming.params(np.nan_to_num(x)) for x in points)
        outcomes = list(map(goal.judged, outcomes, params))
        if not noisy:
            rows = [
                Experiment(i + 1, *own) for i, own in enumerate(zip(points, outcomes, strict=True))
            ]
            return tuple(_without_replicates(rows, naming, goal))
    return tuple(zip(points, outcomes, strict=True))


def _pairs(
    known: Any, n: int, naming: Naming, spec: OutputSpec, noisy: bool
) -> tuple[Pairs, Naming]:
    """The second result says what the entries of their points stand for, if another run does."""
    goal, k = spec.goal, spec.objectives
    if isinstance(known, Result):
        return _in_history(known_of(known), k) + _in_history(known.history, k), known.history.naming
    if isinstance(
        history := known if is_frame(known) else getattr(known, "history", known), History
    ):
        return _in_history(history, k), history.naming
    if isinstance(known, str | os.PathLike):
        path = Path(known).expanduser()
        if goal is not None and not _is_journal(path):
            return _in_sheet(path, naming, goal, noisy), Naming()
        if goal is None and is_table(path):
            return read_csv(path, n, naming, k), Naming()
        contents = read_journal(path)
        records = contents.known + contents.records
        return [(own.x, own.outcome) for own in records if not own.cheap], contents.naming
    if goal is None:
        return _from_arrays(history, n, naming, k), Naming()
    if _is_pair(known):
        return _beside_points(known, n, naming, goal), Naming()
    return [(x, own) for x, own in observations(known, naming, goal) if own], Naming()


def _is_pair(known: Any) -> bool:
    """Whether it is (X, outputs), and not a list of rows."""
    is_short = isinstance(known, tuple | list) and len(known) in (2, 3)
    return is_short and (fields_of(known[0]) is None or is_many(known[0]))


def _is_journal(path: Path) -> bool:
    with path.open("rb") as file:
        return text_of(file.read(64)).lstrip().startswith("{")


def _in_history(history: History, k: int) -> Pairs:
    pairs, f = [], minimized(history)
    if history.goal is None and len(history) and (count := spec_of(history).objectives) != k:
        raise ValueError(f"known has {count} objectives in each row, and this run has {k}")
    for i in np.flatnonzero(~history.cheap):
        outcome = read((f[i], history.c[i]), spec_of(history).objectives)
        if history.goal is not None:
            outcome = replace(outcome, outputs=history.recorded[i], error=history.error[i])
        pairs.append((history.x[i], outcome))
    return pairs


def _in_sheet(path: Path, naming: Naming, goal: Goal, noisy: bool) -> Pairs:
    if naming.names is None:
        raise TypeError("a sheet's columns are matched by name, so bounds must be a dict")
    sheet = Sheet(path, bytes_of(path), naming, goal)
    for notice in sheet.notices:
        warnings.warn(notice, UserWarning, stacklevel=6)
    if not noisy:
        return _without_replicates(sheet.experiments, naming, goal)
    return [(x, outcome) for _, x, outcome in sheet.experiments if outcome is not None]


def _without_replicates(rows: list[Experiment], naming: Naming, goal: Goal) -> Pairs:
    single, remark = pooled(rows, naming, goal)
    if remark:
        warnings.warn(f"in known, {remark}", UserWarning, stacklevel=5)
    return [(x, outcome) for _, x, outcome in single if outcome is not None]


def _beside_points(known: Any, n: int, naming: Naming, goal: Goal) -> Pairs:
    if len(known) != 2:
        raise TypeError("with named outputs, give known as (X, outputs), a table or a sheet's path")
    x = np.array(naming.vectors("a known point", known[0]), dtype=float, ndmin=1)
    x = x.reshape(-1, n) if x.ndim == 1 and x.size % n == 0 else x
    outcomes = [outcome_of(row, goal) for row in rows_of(aligned(known[1], known[0]))]
    if len(x) != len(outcomes):
        raise ValueError(f"known has {len(x)} points, and {len(outcomes)} rows of outputs")
    return list(zip(x, outcomes, strict=True))


def _from_arrays(known: Any, n: int, naming: Naming, k: int) -> Pairs:
    if hasattr(known, "columns"):
        raise TypeError(
            f"known must be {_FORMS}: give a table as (table, table['f']), or name objectives"
        )
    parts = (known.x, known.f, known.c) if hasattr(known, "step") else known
    if not isinstance(parts, tuple | list) or len(parts) not in (2, 3):
        raise TypeError(f"known must be {_FORMS}")
    parts = naming.vectors("a known point", parts[0]), *parts[1:]
    try:
        x, f, *rest = (np.array(part, dtype=float, ndmin=1) for part in parts)
    except (TypeError, ValueError) as error:
        raise ValueError(f"known must be {_FORMS}, with arrays of numbers: {error}") from error
    x = x.reshape(-1, n) if x.ndim == 1 and (n == 1 or x.size in (0, n)) else x
    c = rest[0] if rest else np.empty((len(x), 0))
    if not len(x) == f.size / k == len(c) or (k > 1 and f.size and f.shape[-1] != k):
        each = f", for {k} objectives in each row" * (k > 1)
        raise ValueError(
            f"known has {len(x)} points, {f.size} values of f and {len(c)} rows of c{each}"
        )
    return [(point, read(own, k)) for point, *own in zip(x, f.reshape(-1, k), c, strict=True)]
