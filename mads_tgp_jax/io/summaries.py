"""Rows that have numbers, though nobody ran them: means, totals, targets and the like.

A row's *heading* is its first text without a digit. There are four signs of such a row:

- its numbers are all one statistic of the rows above it, or at the top, of those below;
- it stands out: its heading lies beyond the numbered rows of a column, or a blank row parts it
  from all the others;
- it lacks a variable's value;
- its heading is one of a few usual words. Nothing else tells a target from an operator's name.

An experiment can show any one sign: a centre point has the mean of each variable, and a run may be
named "target". So a row is certainly none only if it has two of the first, third and fourth signs,
or is one more statistic after a summary. Otherwise, any sign makes it ambiguous.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterator

import numpy as np

from mads_tgp_jax.io.cells import Row
from mads_tgp_jax.io.header import folded
from mads_tgp_jax.io.tables import is_no_number

_WORDS = re.compile(
    "total|sum|mean|average|avg|median|sd|std( ?dev)?|(lower|upper) bound|mittelwert|moyenne"
    "|target|goal|spec(ification)?|limit|ziel(wert)?|soll(wert)?|cible|objectif|objetivo|目[標标]"
)
_STATISTICS = (np.mean, np.sum, np.median, np.min, np.max, np.std, lambda v: v.std(ddof=1), len)
_DIGIT = re.compile(r"\d").search
_NEAR_AN_END = 8  # rows


def suspects(
    rows: list[Row], values: np.ndarray, required: Collection[int], not_headings: Collection[int]
) -> Iterator[tuple[Row, bool]]:
    """Each row that may be no experiment, and whether that is certain.

    Args:
        rows: Those under the header.
        values: Their numbers for the variables and the outputs, with NaN where there is none.
        required: The columns that every experiment fills.
        not_headings: The columns of labels and of outputs.
    """
    headings = [_heading(row, not_headings) for row in rows]
    counts, is_kept = Counter(headings), np.ones(len(rows), dtype=bool)
    numbered = {i: [k for k, r in enumerate(rows) if _DIGIT(r.cells[i])] for i in dict(headings)}
    gaps = np.flatnonzero(np.diff([row.number for row in rows]) > 1).tolist()
    group = slice(0, 0)  # the latest run of experiments
    for k, (row, (i, heading)) in enumerate(zip(rows, headings, strict=True)):
        is_first = bool(heading) and not "".join(row.cells[:i]).strip()
        is_odd = is_first and 2 * len(numbered[i]) >= len(rows)  # a word among numbered rows
        is_rare, follows = is_odd or (is_first and counts[i, heading] == 1), group.stop < k
        is_word = bool(_WORDS.fullmatch(heading)) and (is_odd or counts[i, heading] <= 2)
        lacks = (is_first and i in required) or not all(row.cells[j].strip() for j in required)
        stands_out = is_odd and not numbered[i][0] < k < numbered[i][-1]
        stands_out |= is_rare and (k, gaps) in ((0, [0]), (len(rows) - 1, [k - 1]))
        is_at_an_end, is_statistic = min(k, len(rows) - k) <= _NEAR_AN_END, False
        if is_word or lacks or is_odd or (is_rare and (follows or is_at_an_end)):
            blocks = [values[group] if group.stop else values[k + 1 :]]
            blocks += [values[:k][is_kept[:k]]] if is_at_an_end else []
            is_statistic = any(_is_statistic(values[k], block) for block in blocks)
        if is_word or lacks or stands_out or is_statistic:
            is_kept[k] = False
            yield row, is_statistic + is_word + lacks > 1 or (is_statistic and follows)
        else:
            group = slice(k if follows else group.start, k + 1)


def _heading(row: Row, not_headings: Collection[int]) -> tuple[int, str]:
    """Its column and its words, without any brackets, as in "Mean (n = 5):"."""
    for i, cell in enumerate(row.cells):
        text = re.sub(r"\(.*", "", cell).strip(" :.*")
        if i not in not_headings and not _DIGIT(text) and not is_no_number(text):
            return i, folded(text)
    return 0, ""


def _is_statistic(row: np.ndarray, block: np.ndarray) -> bool:
    """Whether each number of the row is the same statistic of its column, to its last digit."""
    matches = np.full(len(_STATISTICS), np.isfinite(row).any())
    for value, column in zip(row[np.isfinite(row)], block.T[np.isfinite(row)], strict=True):
        if len(column := column[np.isfinite(column)]) < 2 or not matches.any():
            return False
        digit = 10.0 ** -len(np.format_float_positional(value).partition(".")[2])
        slack = min(0.51 * digit, 0.05 * np.ptp(column)) + 1e-9 * abs(value)
        matches &= [abs(statistic(column) - value) <= slack for statistic in _STATISTICS]
    return bool(matches.any())
