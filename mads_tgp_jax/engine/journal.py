"""The journal: a header, then an evaluation a line, as JSON. See docs/limits.md for the format."""

import codecs
import contextlib
import json
import math
import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.spec.evaluation import Outcome, Record

FORMAT = 1
_MARK = "mads_tgp_journal"


class Contents(NamedTuple):
    """What a journal holds."""

    problem: dict[str, Any] | None  # None for a file that has no header yet
    records: list[Record]
    last_frame: Point | None  # if the run converged
    size: int  # in bytes, without a torn last line


class Journal:
    """An open journal, which no other run can use until it is closed."""

    def __init__(self, path: str | os.PathLike[str], problem: dict[str, Any]) -> None:
        self._path = Path(path).absolute()
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._file = self._path.open("a+b", buffering=0)
        try:
            self._lock()
            self._file.seek(0)
            stored = self._file.readall()
            self.contents = _parse(stored, self._path)
            self._size = self.contents.size
            self._lead = b"\n" * (stored[: self._size][-1:] not in (b"", b"\n"))
            if self.contents.problem is None:
                self._write({_MARK: FORMAT, "problem": problem})
                _sync_folder(self._path.parent)
            else:
                self._require(problem)
        except BaseException:
            self.close()
            raise

    def append(self, record: Record) -> None:
        outcome = record.outcome
        line = {"x": record.x.tolist(), "f": stored(outcome.f), "c": stored(outcome.c)}
        line |= {"step": record.step, "iteration": record.iteration, "frame": record.frame.tolist()}
        optional = {"error": outcome.error, "seconds": outcome.seconds, "printed": outcome.printed}
        optional |= {"counted": outcome.counted and None}
        self._write(line | {name: value for name, value in optional.items() if value is not None})

    def mark_converged(self, frame: Point) -> None:
        self._write({"converged": True, "frame": frame.tolist()})

    def close(self) -> None:
        self._file.close()

    def _write(self, line: dict[str, Any]) -> None:
        data = self._lead + json.dumps(line, allow_nan=False).encode() + b"\n"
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
        self._size, self._lead = self._size + len(data), b""

    def _lock(self) -> None:
        if sys.platform == "win32":
            return
        import fcntl

        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(f"the journal {self._path} is in use by another run") from None
        except OSError as error:  # Some cluster file systems have no locks.
            message = f"{self._path} cannot be locked ({error.strerror}): let only one run use it"
            warnings.warn(message, RuntimeWarning, stacklevel=1)

    def _require(self, problem: dict[str, Any]) -> None:
        theirs = self.contents.problem or {}
        for name, value in problem.items():
            if theirs.get(name, value) != value:
                raise ValueError(
                    f"the journal {self._path} is of another problem: it has {name} "
                    f"{theirs[name]}, and this run has {value}. Name another journal, or move it"
                )


def read_journal(path: str | os.PathLike[str]) -> Contents:
    """Reads without the lock, so the run may be under way."""
    return _parse(Path(path).read_bytes(), path)


def stored(values: Any) -> Any:
    """JSON has no NaN or infinity, so those are null."""
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def _parse(data: bytes, path: str | os.PathLike[str]) -> Contents:
    data = re.sub(rb"\r(?!\n)", b"\n", data)  # Keeps the length, which `size` counts in.
    size, last = len(data), data[data.rfind(b"\n") + 1 :]
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise ValueError(f"{path} is in UTF-16: if it is a journal, save it as UTF-8")
    if _object(last) is None:
        size -= len(last)
    lines = [(i, line) for i, line in enumerate(data[:size].split(b"\n"), 1) if line.strip()]
    opening, begun = f'{{"{_MARK}"'.encode(), data.strip(b"\0 \r\n")
    if not lines and opening.startswith(begun[: len(opening)]) and b'"step"' not in begun:
        return Contents(None, [], None, 0)
    problem = _header(_object(lines[0][1]) if lines else None, path)
    records: list[Record] = []
    last_frame = None
    for number, line in lines[1:]:
        fields = _object(line)
        if fields is None and number == lines[-1][0]:  # torn, then saved by an editor
            size = data.rindex(line, 0, size)
            break
        try:
            if fields is None:
                raise ValueError("it is not a JSON object")
            if "converged" in fields:
                last_frame = _vector(fields["frame"], len(problem["lower"]))
            else:
                records.append(_record(fields, len(problem["lower"]), len(records)))
                last_frame = None
        except (KeyError, OverflowError, TypeError, ValueError) as error:
            raise ValueError(
                f"line {number} of the journal {path} is damaged ({error!r}): mend or delete it"
            ) from None
    return Contents(problem, records, last_frame, size)


def _header(header: dict[str, Any] | None, path: str | os.PathLike[str]) -> dict[str, Any]:
    if header is None or not isinstance(header.get(_MARK), int):
        raise ValueError(f"{path} is not a journal: its first line is not a journal's header")
    if header[_MARK] > FORMAT:
        raise ValueError(
            f"the journal {path} has format {header[_MARK]}, and this release reads up to "
            f"{FORMAT}: upgrade mads_tgp_jax"
        )
    problem = header.get("problem")
    if not isinstance(problem, dict) or not isinstance(problem.get("lower"), list):
        raise ValueError(f"line 1 of the journal {path} is damaged: it names no problem")
    return problem


def _object(line: bytes) -> dict[str, Any] | None:
    with contextlib.suppress(ValueError, RecursionError):
        if isinstance(value := json.loads(line.decode("utf-8-sig").rstrip(", \r")), dict):
            return value
    return None


def _record(fields: dict[str, Any], n: int, number: int) -> Record:
    def optional(name: str, kind: Any) -> Any:
        return None if fields.get(name) is None else kind(fields[name])

    outcome = Outcome(
        f=math.nan if fields["f"] is None else float(fields["f"]),
        c=np.array(fields["c"], dtype=float).reshape(len(fields["c"])),
        error=optional("error", str),
        seconds=optional("seconds", float),
        printed=optional("printed", str),
        counted=bool(fields.get("counted", True)),
    )
    x, frame = _vector(fields["x"], n), _vector(fields["frame"], n)
    return Record(number, x, str(fields["step"]), frame, int(fields["iteration"]), outcome)


def _vector(values: Any, n: int) -> Point:
    vector = np.array(values, dtype=float)
    if vector.shape != (n,) or not np.isfinite(vector).all():
        raise ValueError(f"{values} is not {n} numbers")
    return vector


def _sync_folder(folder: Path) -> None:
    """So that a new file's name survives a power cut too. Not every system allows it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
