"""Cells for a CSV file, escaped so that a spreadsheet shows them as they are."""

import re
from typing import Any

import numpy as np

_REREAD = re.compile(r"[\s$(.]*\d[\d\s.,:/%)-]*([eE][-+]?\d+)?")
_WHOLE = re.compile(r"0|[1-9]\d{0,10}")  # It is shown as it was written.
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def as_text(label: Any) -> Any:
    """A spreadsheet would make a number of the text 007 or 1E5, and a date of 3-4."""
    if not isinstance(label, str):
        return "None" if label is None else label
    is_reread = _REREAD.fullmatch(label) and not _WHOLE.fullmatch(label)
    # A quote that begins a label is doubled, or it could not be told from one that was added.
    return f"'{label}" if is_reread or label.startswith("'") else label


def label_cell(label: Any) -> str:
    return str(cell_of(as_text(label)))


def cell_of(value: Any) -> Any:
    """A missing value is None, which `csv` writes as an empty cell."""
    if isinstance(value, str):
        # A spreadsheet would run a simulator's message that starts like a formula.
        return "'" * value.startswith(_FORMULA) + value
    return None if value is None or value != value else np.array(value).item()
