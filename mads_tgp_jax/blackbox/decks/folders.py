"""The folders in which a deck runs, and which of them are kept.

| name | is |
|---|---|
| running-... | an evaluation under way |
| failed-... | one that failed, or lacked an output |
| kept-... | one that worked; a run removes it once it cannot be the answer |
| kept-.../case-0 | one case of such a design |
| check | the last one of `mads-tgp check` |

Until a run's journal has a folder's result, the folder holds a note of its point. So a run that
resumes can find the results that a kill or an ambiguous output kept from it.
"""

import contextlib
import json
import os
import shutil
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from mads_tgp_jax.problem.evaluation import Record

MOST_FAILED = 20  # a run's first ones, so that a folder which an error names is never removed
_RUNNING, _FAILED, _KEPT, _CHECK = "running-", "failed-", "kept-", "check"
_NOTE = ".point.json"
_counting = threading.Lock()


def new_folder(scratch: Path) -> Path:
    scratch.mkdir(parents=True, exist_ok=True)
    return Path(tempfile.mkdtemp(prefix=_RUNNING, dir=scratch))


def leave_note(folder: Path, owner: Any, params: Mapping[str, Any]) -> None:
    (folder / _NOTE).write_text(json.dumps({"owner": owner, "params": dict(params)}))


def drop_note(folder: Path) -> None:
    (folder / _NOTE).unlink(missing_ok=True)


def noted(scratch: Path, owner: dict[str, Any]) -> Iterator[tuple[Path, dict[str, Any]]]:
    """The folders with a note for this journal and this deck, and their points."""
    for path in sorted(scratch.glob(f"*/{_NOTE}")):
        with contextlib.suppress(OSError, ValueError):  # A kill may have cut the note short.
            if (note := json.loads(path.read_text()))["owner"] == owner:
                yield path.parent, note["params"]


def count_failed(scratch: Path, but_for: Iterable[Record] = ()) -> int:
    """How many folders of failures there are, without those that the records name."""
    named = {os.path.basename(record.outcome.folder or "") for record in but_for}
    return sum(path.name not in named for path in scratch.glob(f"{_FAILED}*"))


def put_away(folder: Path, has_failed: bool, is_check: bool, others_failures: int) -> str | None:
    """Rename a finished evaluation's folder. Returns its new path, or None if it was removed."""
    name = (_FAILED if has_failed else _KEPT) + folder.name.partition("-")[2]
    if is_check:
        name, has_failed = _CHECK, False
        remove(folder.with_name(name))
    with _counting:
        is_full = has_failed and count_failed(folder.parent) >= others_failures + MOST_FAILED
        if folder.is_dir() and not is_full:
            return str(folder.rename(folder.with_name(name)))
    remove(folder)
    return None


def gathered(scratches: Iterable[Path], folders: Sequence[str | None]) -> str | None:
    """One folder for a design, into which those of its cases that worked are moved.

    Without any of those, it is the folder of a failure.
    """
    names = {i: os.path.basename(folder or "") for i, folder in enumerate(folders)}
    for scratch in scratches:
        kept = {i: n for i, n in names.items() if n.startswith(_KEPT) and (scratch / n).is_dir()}
        with contextlib.suppress(OSError):  # The result matters more than its files.
            if kept:
                whole = Path(tempfile.mkdtemp(prefix=_KEPT, dir=scratch))
                for i, name in kept.items():
                    (scratch / name).rename(whole / f"case-{i}")
                return str(whole)
    return next(filter(None, folders), None)


def remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)


class Keeper:
    """Removes the folders of a run's evaluations that have been beaten."""

    def __init__(self, scratches: Iterable[Path], earlier: Iterable[Record]) -> None:
        self._scratches = list(scratches)
        self._names: dict[int, str] = {}  # by the record's id
        self.add(earlier)
        self._earlier = set(self._names)

    def add(self, records: Iterable[Record]) -> None:
        for record in records if self._scratches else ():
            # A journal is only text, so only a name of our pattern is taken from it.
            if (name := os.path.basename(record.outcome.folder or "")).startswith(_KEPT):
                self._names[record.id] = name

    def keep_only(self, records: Iterable[Record | None]) -> None:
        wanted = {record.id for record in records if record}
        # Under a new goal, the answer may be a point whose folder is gone. The old best then stays.
        if not any(self._exists(self._names[number]) for number in wanted & self._names.keys()):
            wanted |= self._earlier
        for number in self._names.keys() - wanted:
            name = self._names.pop(number)
            # A result that its control has corrected shares that one's folder.
            for scratch in () if name in self._names.values() else self._scratches:
                remove(scratch / name)

    def _exists(self, name: str) -> bool:
        return any((scratch / name).is_dir() for scratch in self._scratches)
