"""Writing a journal. Lines are only ever added, and each is on disk before the run goes on."""

import contextlib
import json
import math
import os
import sys
import threading
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import portalocker

from mads_tgp_jax._common.arrays import Point, stored
from mads_tgp_jax._common.files import sync_folder
from mads_tgp_jax.io.edits import with_labels
from mads_tgp_jax.io.journal_format import (
    asked_fields,
    changed_parts,
    parse,
    stored_tolerance,
    told_fields,
)
from mads_tgp_jax.io.migrations import FORMAT, MARK
from mads_tgp_jax.problem.evaluation import Answer, Record
from mads_tgp_jax.problem.feasibility import Feasibility
from mads_tgp_jax.problem.goal import Goal
from mads_tgp_jax.problem.problem import Problem

# A header has these fields only if the problem has what they describe.
_OPTIONAL = ("named_outputs", "equalities", "objectives", "cases")


class Journal:
    """An open journal, which no other run can use until it is closed. Any thread may write."""

    def __init__(
        self, path: str | os.PathLike[str], problem: Problem, identity: dict[str, Any] | None = None
    ) -> None:
        """A new file's header gets the problem and the `identity`. An old one must agree."""
        header, goal = problem.stored() | (identity or {}), problem.goal
        self._path, self._variables = Path(path).absolute(), problem.variables
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._writing = threading.RLock()
        # Fields for the next line, whatever its kind. So a run that adds nothing changes nothing.
        self._news: dict[str, Any] = {}
        with contextlib.ExitStack() as files:
            self._file = files.enter_context(self._path.open("a+b", buffering=0))
            # On Windows a lock keeps readers out too, so there it is on a file beside the journal.
            is_windows = sys.platform == "win32"
            self._lock(
                files.enter_context(open(f"{path}.lock", "ab")) if is_windows else self._file
            )
            self._file.seek(0)
            data = self._file.readall()
            self.contents = parse(data, self._path, problem.variables)
            self.converged = self.contents.last_frame is not None  # as far as the file says
            self._size = self.contents.size
            self._line_end = b"\n" * (data[: self._size][-1:] not in (b"", b"\n"))
            if self.contents.version < FORMAT:
                self._news[MARK] = FORMAT
            self._goal = self.contents.problem.goal  # as far as the file says
            if self.contents.header:
                self._require(header)
            else:
                self.note_goal(goal)
                self._write({MARK: FORMAT, "problem": header})
                sync_folder(self._path.parent)
            self._files = files.pop_all()

    @property
    def closed(self) -> bool:
        return self._file.closed

    def note_limits(self, max_evals: int, target: float, cheap_cost: float | None) -> None:
        """So that a reader can tell a finished run. They go out with the next line."""
        then, cheap_cost = self.contents, cheap_cost or self.contents.cheap_cost
        if (max_evals, target, cheap_cost) != (then.max_evals, then.target, then.cheap_cost):
            aim = "inf" if target == math.inf else stored(target)
            self._news["limits"] = {"max_evals": max_evals, "target": aim}
            self._news["limits"] |= {"cheap_cost": cheap_cost} if cheap_cost else {}

    def note_goal(self, goal: Goal) -> None:
        """The goal and the tolerances go out with the next line, if they are new."""
        with self._writing:
            then: Feasibility = self._goal
            if goal.stored() != self._goal.stored():  # It resets the tolerances.
                self._news["goal"], then = goal.stored(), Feasibility()
            if then.tolerance != goal.tolerance:
                self._news["constraint_tolerance"] = stored_tolerance(goal.tolerance)
            if then.equality_tolerance != goal.equality_tolerance:
                self._news["equality_tolerance"] = list(goal.equality_tolerance)
            self._goal = goal

    def note_deck(self, digests: dict[str, str], is_same: bool) -> None:
        """Brings `contents` to this deck. With `is_same`, its last edit changed no output."""
        contents = self.contents
        changed = changed_parts(contents.deck, contents.records, digests)
        count = len(contents.records)
        if digests != contents.deck:
            self._news["deck"] = digests
            contents.change_deck(digests)
        if is_same and (contents.before_edit or contents.cases_before_edit):
            self._news["same_deck"] = True
            contents.undo_edit()
        elif changed and count:
            message = (
                f"changed since the last result in {self._path.name}: {', '.join(changed)}. So its "
                f"{count} results no longer count, and the best are run again. If the edit changed "
                "no output, stop the run and give same_deck=True"
            )
            warnings.warn(message, UserWarning, stacklevel=5)

    def note_variables(self, outside: list[int]) -> bool:
        """Whether they, or the ids of the evaluations `outside` the domain, are new."""
        contents, stored = self.contents, self._variables.stored()
        then = contents.variables, [record.id for record in contents.records if record.outside]
        if is_new := bool(contents.header) and then != (stored, outside):
            self._news["edit"] = stored | {"outside": outside}
            contents.change_variables(self._news["edit"])
        return is_new

    def add_changes(self) -> None:
        """A new goal, edit or deck changes the answer, so it does not wait for another line."""
        has_results = self.contents.records or self.contents.before_edit
        if self._news.keys() & {"goal", "edit", *(("deck", "same_deck") if has_results else ())}:
            self._write({})
            self.converged = False

    def add_known(self, records: Sequence[Record]) -> None:
        if records:
            self._write({"known": [told_fields(record) for record in records]})
            self.converged = False

    def add_withdrawn(self, ids: Sequence[int], again: Sequence[Record] = ()) -> None:
        """These results no longer count. The points of `again` are to be run once more."""
        if ids or again:
            asked = {"asked": [asked_fields(record) for record in again]} if again else {}
            self._write({"withdrawn": list(ids)} | asked)
            self.converged = False

    def add_cancelled(self, ids: Sequence[int]) -> None:
        self._write({"cancelled": list(ids)})

    def add_result(self, record: Record, **remarks: Any) -> None:
        """`remarks` are "corrects" and "cancelled", which must be on disk together with it."""
        self._write(told_fields(record) | remarks)
        self.converged = False

    def add_case(self, record: Record, case: int) -> None:
        """The outcome of one case, of a design that has others still to end."""
        self._write({"case": case, "of": told_fields(record)})
        self.converged = False

    def add_asked(self, records: Sequence[Record]) -> None:
        self._write({"asked": [asked_fields(record) for record in records]})
        self.converged = False

    def add_estimate(self, answer: Answer) -> None:
        """A noisy run's answer, whose records hold estimates of the outputs."""
        assert answer.record is not None
        line: dict[str, Any] = {"estimate": told_fields(answer.record), "chance": answer.chance}
        line["fun_std"] = np.asarray(answer.deviation).tolist()
        if np.ndim(answer.deviation):
            line["front"] = [told_fields(record) for record in answer.front]
        self._write(line)

    def attach(self, checkpoint: str) -> None:
        """It goes out with the next line."""
        with self._writing:
            self._news["checkpoint"] = checkpoint

    def mark_converged(self, frame: Point) -> None:
        if not (self.converged or self.closed):
            self._write({"converged": True, "frame": frame.tolist()})
            self.converged = True

    def close(self, awaited: Sequence[int] = ()) -> None:
        """`awaited` has the ids of points whose results a later process is to wait for."""
        with self._writing, self._files:
            if awaited and not self.closed:
                self._write({"closed": list(awaited)})

    def _write(self, line: dict[str, Any]) -> None:
        with self._writing:
            if self.closed:
                raise ValueError(f"the journal {self._path} is closed: open a new Optimizer on it")
            line = with_labels(line, self._variables)
            data = self._line_end + json.dumps(line | self._news, allow_nan=False).encode() + b"\n"
            try:
                self._file.truncate(self._size)  # Drops a torn line.
                rest = memoryview(data)
                while rest:
                    rest = rest[self._file.write(rest) :]
                os.fsync(self._file.fileno())
            except OSError as error:
                message = (
                    f"the journal cannot be written ({error.strerror}); its earlier lines are safe"
                )
                raise OSError(error.errno, message, str(self._path)) from error
            self._size, self._line_end, self._news = self._size + len(data), b"", {}

    def _lock(self, file: Any) -> None:
        try:
            portalocker.lock(file, portalocker.LOCK_EX | portalocker.LOCK_NB)
        except portalocker.AlreadyLocked:
            raise ValueError(f"the journal {self._path} is in use by another run") from None
        except portalocker.LockException as error:  # Some cluster file systems have no locks.
            message = f"{self._path} cannot be locked ({error}): let only one run use it"
            warnings.warn(message, RuntimeWarning, stacklevel=1)

    def _require(self, header: dict[str, Any]) -> None:
        """The variables may change, and all else must stay."""
        absent, variables = dict.fromkeys(_OPTIONAL), self._variables.stored()
        theirs = absent | self.contents.header
        for name, value in (absent | header).items():
            if name not in variables and theirs.get(name, value) != value:
                raise ValueError(
                    f"the journal {self._path} is of another problem: it has {name} "
                    f"{theirs[name] or 'none'}, and this run has {value or 'none'}. Name "
                    "another journal; to use this one's points, give its path as known"
                )
