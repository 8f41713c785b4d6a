"""Labels, the values of a categorical variable. In a vector, each is its index among the levels."""

import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax._common.checks import nearest_name
from mads_tgp_jax.variables.catalogue import Names

MAX_LEVELS = 64
_FEW_LEVELS = 10  # So few whole numbers in text may be labels, even if none repeats.
_PADDED = re.compile(r"0\d+")  # such as 007, which is no way to write a quantity
# What `pandas.read_csv` takes for a missing value.
_READ_AS_MISSING = {"", "NA", "N/A", "n/a", "#N/A", "#NA", "#N/A N/A", "<NA>", "None", "NULL"}
_READ_AS_MISSING |= {"null", "NaN", "nan", "-NaN", "-nan", "1.#IND", "1.#QNAN"}

Levels: TypeAlias = dict[int, list[Any]]  # for each column of labels, those that it may hold
LevelCounts: TypeAlias = tuple[tuple[int, int], ...]  # each such column, and how many it has


def levels_of(place: str, column: np.ndarray, declared: Sequence[Any]) -> tuple[Any, ...]:
    """The labels that a column may hold: those `declared` for it, or else those that it has."""
    seen = set(column.tolist())
    if None not in declared and any(map(is_missing, seen)):
        raise ValueError(f"{place} has a missing label")
    if len(seen) > MAX_LEVELS:
        raise ValueError(f"{place} has {len(seen)} labels, and at most {MAX_LEVELS} are taken")
    # A part of a large table may declare far more levels than it holds.
    labels = declared if 0 < len(declared) <= MAX_LEVELS else in_order(map(_plain, seen))
    return tuple(dict.fromkeys(map(_plain, labels)))


def in_order(labels: Iterable[Any]) -> list[Any]:
    """Numbers, then text, then None. So a model does not depend on the order of its rows."""
    return sorted(labels, key=lambda label: (label is None, isinstance(label, str), label))


def place_of(value: Any, labels: Sequence[Any]) -> int | None:
    """The index of the label that `value` stands for, or None.

    On its way through a table, a label may become its text, gain a quote, or go missing.
    """
    if isinstance(labels, Names):
        return labels.places.get(str(value), labels.places.get(str(value).removeprefix("'")))
    if value is not None and is_missing(value):
        lost = [i for i, label in enumerate(labels) if str(label) in _READ_AS_MISSING]
        return lost[0] if len(lost) == 1 and labels[lost[0]] is None else None
    value, texts = _plain(value), list(map(str, labels))
    equal = labels.index(value) if value in labels else None
    # Python takes True for 1, but it is more likely the text "True".
    if equal is not None and isinstance(value, bool) == isinstance(labels[equal], bool):
        return equal
    spellings = [str(value), str(value).removeprefix("'")]
    if isinstance(value, float) and value.is_integer():
        spellings.append(str(int(value)))
    return next((texts.index(text) for text in spellings if text in texts), equal)


def misspelt(text: str, labels: Sequence[Any]) -> str | None:
    """The label of which `text` may be a slip. L4 beside L3 is none, but just another number."""
    meant = nearest_name(text, map(str, labels))
    return meant if meant and re.sub(r"\d", "", meant) != re.sub(r"\d", "", text) else None


def encode(place: str, column: np.ndarray, levels: Sequence[Any], by_text: bool = True) -> Values:
    """The index of each label. Only `by_text` may a number stand for a level that is text."""
    labels, codes = column.tolist(), {}
    for label in set(labels):
        code = place_of(label, levels)
        if code is not None and not by_text and isinstance(label, Real):
            code = None if isinstance(levels[code], str) else code
        if code is None:
            raise ValueError(
                f"{place} has the label {label!r}, which the fit has not seen: its levels are "
                f"{list(levels)}. Give the label itself and not its index, or declare a new "
                "level in a pandas.Categorical"
            )
        codes[label] = code
    return np.array([codes[label] for label in labels], dtype=float)


def decode(points: Points, levels: Mapping[int, Sequence[Any]]) -> np.ndarray:
    """With labels in place of codes, as an array of objects if there are any."""
    table = points.astype(object) if levels else points
    for i, known in levels.items():
        table[:, i] = np.array(known, dtype=object)[points[:, i].astype(int)]
    return table


def could_be_either(values: Any, labels: Sequence[Any]) -> Any:
    """A number that picks one label as an index, and another as itself. None if there is none.

    All of a column is read in one way, so a value that has only one reading settles it.
    """
    distinct = dict.fromkeys(np.ravel(values).tolist())
    if not all(value in labels and value in range(len(labels)) for value in distinct):
        return None
    return next((int(value) for value in distinct if labels[int(value)] != value), None)


def indicators(x: Any, counts: LevelCounts) -> list[Any]:
    """For each column of labels, a column of 0 or 1 for each level. For NumPy or JAX arrays."""
    return [(x[:, i : i + 1] == np.arange(count)).astype(x.dtype) for i, count in counts]


def holds_labels(place: str, column: np.ndarray) -> bool:
    """Text is labels, unless it reads as measurements. Raises if it may be either."""
    if column.dtype.kind not in "OUST":
        return False
    values = [value for value in column.tolist() if not is_missing(value)]
    if not any(isinstance(value, str) for value in values):
        return False
    quantities = [float(value) for value in values if _is_quantity(value)]
    if 2 * len(quantities) < len(values) or any(_PADDED.fullmatch(str(v)) for v in values):
        return True
    distinct = len(set(quantities))
    are_whole = distinct <= _FEW_LEVELS and all(value.is_integer() for value in quantities)
    if distinct > MAX_LEVELS or not (are_whole or 2 * distinct <= len(quantities)):
        return False
    if len(set(map(str, values))) == distinct:  # No word is among them, nor both 1.1 and 1.10.
        raise ValueError(
            f"{place} is text such as {values[0]!r}, which may be numbers or labels: convert it "
            "to numbers, or name it in `categorical`"
        )
    return True


def _is_quantity(value: Any) -> bool:
    try:
        return bool(np.isfinite(float(value)))
    except (TypeError, ValueError):
        return False


def is_missing(label: Any) -> bool:
    """Whether it is None, NaN, or one of the missing values of pandas."""
    return label is None or type(label).__name__ in ("NAType", "NaTType") or label != label


def _plain(label: Any) -> Any:
    """As a file can hold it."""
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, int | float | None) else str(label)
