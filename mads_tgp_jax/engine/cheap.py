"""Telling the user of a cheap simulator that does not work. The run goes on without it."""

import warnings
from collections.abc import Sequence

from mads_tgp_jax.problem.evaluation import Record

UNLIKE_FUN = "cheap must return what fun does"
_FIRST_CALLS = 8


class CheapWatch:
    """Warns once: of a result that does not fit the problem, or if no call has worked."""

    def __init__(self, earlier: Sequence[Record]) -> None:
        self._has_worked = any(record.cheap and not record.outcome.failed for record in earlier)
        self._errors: list[str | None] = []
        self._has_warned = False

    def see(self, record: Record) -> None:
        self._has_worked |= not record.outcome.failed
        self._errors.append(error := record.outcome.error)
        if error and error.startswith(UNLIKE_FUN):
            self._warn(f"{error}. Such a call counts as failed")
        if len(self._errors) == _FIRST_CALLS:
            self.conclude()

    def conclude(self) -> None:
        if self._errors and not self._has_worked:
            count, last = len(self._errors), self._errors[-1]
            self._warn(f"the first {count} calls of cheap all failed (the last: {last})")

    def _warn(self, message: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(message, UserWarning, stacklevel=3)
