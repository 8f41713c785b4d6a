"""A progress bar that suits where it is shown: a terminal, a notebook or a log file."""

import sys
import warnings
from typing import Any, TextIO

from tqdm import tqdm

_LOG_SECONDS = 30  # between two lines in a log file


def progress_bar(shown: bool, **options: Any) -> "tqdm[Any]":
    """A bar with the `options` of tqdm, or one that shows nothing."""
    if not shown or sys.stderr is None:
        return tqdm(disable=True)
    with warnings.catch_warnings(action="ignore"):  # tqdm warns if a notebook has no ipywidgets.
        from tqdm import autonotebook
    if hasattr(autonotebook, "IProgress"):  # tqdm looks for this widget only in a notebook.
        # A widget is stored in the notebook even if it never shows, as one with a delay may not.
        bar = tqdm if options.get("delay") else autonotebook.tqdm
        return bar(file=sys.stdout, **options)  # Notebooks paint standard error red.
    if sys.stderr.isatty():
        return tqdm(**options)
    pace = {"mininterval": _LOG_SECONDS, "maxinterval": _LOG_SECONDS, "miniters": 1}
    return tqdm(file=_LogStream(sys.stderr), ncols=0, **pace, **options)  # type: ignore[call-overload]


class _LogStream:
    """Gives each state of the bar a line, where a terminal would overwrite the last."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=self._stream, flush=True)
