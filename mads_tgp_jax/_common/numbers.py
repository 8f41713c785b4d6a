"""Numbers as spreadsheets save them: 1.5 or 1,5, and 1,234.5 or 1.234,5."""

import re
from collections.abc import Iterable

_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|[-+]?inf", re.ASCII)
_SPACED = re.compile(r"[-+]?\d{1,3}([ '’]\d{3})+([.,]\d+)?")  # 1 234,5 and 1'234.5
_LOOKALIKES = str.maketrans("−–－＋．，０１２３４５６７８９", "---+.,0123456789")
_OTHER = {".": ",", ",": "."}


class AmbiguousError(ValueError):
    """A number has two readings, and nothing tells which is meant."""


class StoredNumber(str):
    """A cell that a workbook holds as a number. It has a decimal point in every locale."""


def number_in(cell: str, decimal: str | None) -> float | None:
    """The cell's value, or None. `decimal` is the sheet's sign, which matters only for 1,234."""
    readings = _readings(cell)
    if isinstance(cell, StoredNumber):
        return readings.get(".")
    if len(set(readings.values())) > 1:
        if decimal is None:
            raise AmbiguousError("may be a fraction or thousands")
        return readings[decimal]
    return next(iter(readings.values()), None)


def decimal_signs(cells: Iterable[str]) -> set[str]:
    """The decimal signs that the cells prove: those of text that has only one reading."""
    texts = (cell for cell in cells if not isinstance(cell, StoredNumber))
    return {sign for cell in texts if len(signs := _readings(cell)) == 1 for sign in signs}


def _readings(cell: str) -> dict[str, float]:
    """The values that the cell may mean, by the decimal sign that each assumes."""
    text = re.sub(r"\s+", " ", cell).strip().removesuffix("%").strip().removeprefix("'")
    text = text.translate(_LOOKALIKES)
    if _SPACED.fullmatch(text):
        text = re.sub("[ '’]", "", text)
        return {sign: value for sign, value in _readings(text).items() if _OTHER[sign] not in text}
    readings = {}
    for sign, other in _OTHER.items():
        whole, _, rest = text.partition(sign)
        if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(\{other}\d{{3}})+", whole):
            whole = whole.replace(other, "")
        if other not in whole + rest and _PLAIN.fullmatch(
            plain := whole + "." * (sign in text) + rest
        ):
            readings[sign] = float(plain)
    return readings


def truth_in(word: str) -> float | None:
    """1 for true and 0 for false, in any letter case."""
    return {"true": 1.0, "false": 0.0}.get(word.lower())


def plain(values: Iterable[float | str]) -> str:
    """Numbers that read back exactly. A whole one has no point, so that it reads as an integer."""
    return " ".join(v if isinstance(v, str) else repr(float(v)).removesuffix(".0") for v in values)
