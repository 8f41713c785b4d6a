"""Checkpoints: the state of MADS and its searches, as a string in the journal.

The evaluations alone do not say how wide a trust region was, or which poll points were left. A run
without that starts over in each process, and never gets far if processes are short.

A checkpoint is only an aid. One that is damaged, is of another release, or was made from other
evaluations is passed over, and the state is then rebuilt from the evaluations.
"""

import base64
import dataclasses
import json
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from mads_tgp_jax.engine.options import Options
from mads_tgp_jax.io.journal_format import asked_fields, asked_record, stored_tolerance
from mads_tgp_jax.mads.iteration import Mads
from mads_tgp_jax.mads.snapshot import SAVED_CLASSES
from mads_tgp_jax.problem.evaluation import Evaluation, Record

_LAYOUT = 7  # Raise it when a saved field changes its meaning.
_LARGEST = 2**28  # bytes, unpacked
# A checkpoint can be ten times an evaluation's line, so a process that lasts writes fewer. A kill
# then costs the searches what they learnt in its last eighth, and in at most this many proposals.
_LONGEST_GAP = 25


class UnusableError(ValueError):
    """There is no checkpoint, or it does not fit this run."""


class Checkpoints:
    """Makes one run's checkpoints, and restores a run from one."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._chances = self._last = 0
        # The count and the checksum of the known points so far, and of the run's evaluations.
        self._known, self._evaluated = [0, 0], [0, 0]

    def count(self, record: Record) -> None:
        """Call it for each result that MADS is given."""
        tally = self._known if record.id < 0 else self._evaluated
        tally[:] = tally[0] + 1, _checksum([record], tally[1])

    def is_due(self) -> bool:
        self._chances += 1
        return self._chances - self._last >= min(self._chances // 8, _LONGEST_GAP)

    def make(self, mads: Mads, pending: Sequence[Record]) -> str | None:
        """None during the initial design, which the evaluations alone can resume."""
        if mads.designing:
            return None
        self._last, options = self._chances, self._options
        saved = {"key": self._key(), "known": self._known, "evaluated": self._evaluated}
        saved |= {"method": options.method, "seed": options.seed, "mads": mads.save()}
        saved |= {"pending": [asked_fields(record) for record in pending]}
        text = json.dumps(saved, default=_plain, separators=(",", ":"))
        return base64.b64encode(zlib.compress(text.encode())).decode()

    def restore(
        self, checkpoint: str | None, mads: Mads, past: Sequence[tuple[Record, Evaluation]]
    ) -> tuple[set[int], list[Record]]:
        """Put a new `mads` in the saved state. After `UnusableError` it is of no further use.

        Returns the ids in `past` that it now has, and the points that were pending at the time.
        """
        if checkpoint is None:
            raise UnusableError
        try:
            return self._restore(checkpoint, mads, past)
        except (AttributeError, LookupError, TypeError, ValueError, zlib.error) as error:
            raise UnusableError from error

    def _restore(
        self, checkpoint: str, mads: Mads, past: Sequence[tuple[Record, Evaluation]]
    ) -> tuple[set[int], list[Record]]:
        by_id = {record.id: evaluation for record, evaluation in past}
        text = zlib.decompressobj().decompress(base64.b64decode(checkpoint), _LARGEST)
        saved = json.loads(text, object_hook=lambda fields: _revived(fields, by_id))
        known = [record for record, _ in past if record.id < 0][: saved["known"][0]]
        evaluated = [record for record, _ in past if record.id >= 0][: saved["evaluated"][0]]
        now = [self._key(), [len(known), _checksum(known)], [len(evaluated), _checksum(evaluated)]]
        if now != [saved["key"], saved["known"], saved["evaluated"]]:
            raise ValueError("the checkpoint is of other options or evaluations")
        ids, options = [record.id for record in known + evaluated], self._options
        mads.restore(
            saved["mads"],
            [by_id[number] for number in ids],
            with_searches=saved["method"] == options.method,
            with_rng=saved["seed"] == options.seed,
        )
        n = len(options.problem.variables)
        return set(ids), [asked_record(fields, n) for fields in saved["pending"]]

    def _key(self) -> Any:
        """What the saved barrier depends on, beside the evaluations."""
        goal, free = self._options.problem.goal, self._options.space.free.tolist()
        key = [_LAYOUT, sorted(goal.unrelaxable), stored_tolerance(goal.tolerance), goal.stored()]
        return [*key, list(goal.equality_tolerance), free]


def _checksum(records: Sequence[Record], start: int = 0) -> int:
    for record in records:
        values = np.hstack([record.id, record.outcome.f, record.x, record.outcome.c])
        start = zlib.crc32(values.astype("<f8").tobytes(), start)
    return start


def _plain(value: Any) -> Any:
    if isinstance(value, Evaluation) and value.id is not None:
        return {"evaluation": value.id}
    if type(value) in SAVED_CLASSES.values():
        contents = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"kind": type(value).__name__, "fields": contents}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist(), "shape": value.shape}
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a checkpoint cannot hold {value!r}")


def _revived(fields: dict[str, Any], evaluations: dict[int, Evaluation]) -> Any:
    if fields.keys() == {"evaluation"}:
        return evaluations[fields["evaluation"]]
    if fields.keys() == {"kind", "fields"}:
        return SAVED_CLASSES[fields["kind"]](**fields["fields"])
    if fields.keys() == {"array", "shape"}:
        return np.reshape(fields["array"], fields["shape"])
    return fields
