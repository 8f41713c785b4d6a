"""A progress bar that suits where it is shown: a terminal, a notebook or a log file."""

import importlib.util
import sys
from typing import Any, TextIO

from tqdm import tqdm

_LOG_SECONDS = 30  # between two lines in a log file


def progress_bar(shown: bool, **options: Any) -> "tqdm[Any]":
    if not shown or sys.stderr is None:
        return tqdm(disable=True)
    in_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "google.colab"))
    # A widget is stored in the notebook even if it never shows, as one with a delay may not.
    if in_notebook and not options.get("delay") and importlib.util.find_spec("ipywidgets"):
        from tqdm.notebook import tqdm as widget

        return widget(**options)
    if in_notebook:
        return tqdm(file=sys.stdout, **options)  # Notebooks paint standard error red.
    if sys.stderr.isatty():
        return tqdm(**options)
    pace = {"mininterval": _LOG_SECONDS, "maxinterval": _LOG_SECONDS, "miniters": 1}
    return tqdm(file=_Lines(sys.stderr), ncols=0, **pace, **options)  # type: ignore[call-overload]


class _Lines:
    """Gives each state of the bar a line, where a terminal would overwrite the last."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=self._stream, flush=True)
