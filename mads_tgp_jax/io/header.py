"""Finding the row of a sheet that names its columns."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple
from unicodedata import normalize

from mads_tgp_jax._common.checks import nearest_name
from mads_tgp_jax._common.frames import OUTPUT, VARIABLE
from mads_tgp_jax.io.cells import Cells

_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])$")  # as in "temperature (°C)"
_MOST_ABOVE = 100  # rows


class Header(NamedTuple):
    cells: Cells
    place: int  # among its rows
    columns: dict[str, int]  # of each name

    @property
    def titles(self) -> list[str]:
        return self.cells.rows[self.place].cells


def folded(text: str) -> str:
    """Without what a person would not take for a difference: case, spacing, underscores."""
    return " ".join(normalize("NFKC", text).removeprefix("'").replace("_", " ").casefold().split())


def find_header(
    readings: Iterable[Cells], variables: Sequence[str], outputs: Sequence[str], path: Path
) -> Header:
    """The first row that has all the names, in whichever way the file is read."""
    names, headers = [*variables, *outputs], []
    for cells in readings:
        rows = enumerate(cells.rows[:_MOST_ABOVE])
        tried = [(place, _matches(row.cells, variables, outputs)) for place, row in rows]
        if tried:
            headers.append((cells, *max(tried, key=lambda own: (len(own[1]), -own[0]))))
    if not headers:
        raise ValueError(f"{path} is empty")
    # Of readings that find as many names, the one with the right delimiter has the most cells.
    cells, place, matches = max(
        headers, key=lambda own: (len(own[2]), len(own[0].rows[own[1]].cells))
    )
    titles, number = cells.rows[place].cells, cells.rows[place].number
    if lacking := [name for name in names if name not in matches]:
        taken = {column for own in matches.values() for column in own}
        others = [own.strip() for i, own in enumerate(titles) if i not in taken and own.strip()]
        nearest = nearest_name(lacking[0], others)
        hint = f": the nearest in row {number} is {nearest[:80]!r}" if nearest else ""
        raise ValueError(f"{path} has no column {' or '.join(map(repr, lacking))}{hint}")
    complete = [own.worksheet for own, _, found in headers if len(found) == len(names)]
    if cells.dialect.is_workbook and len(complete) > 1:
        raise ValueError(f"{path} has these columns in the worksheets {complete}: keep one")
    for name, columns in matches.items():
        if len(columns) > 1 or sum(columns == other for other in matches.values()) > 1:
            alike = [titles[i] for i in columns]
            raise ValueError(f"in {path}, it is not certain which column is {name!r}: {alike}")
    if cells.fault:
        raise ValueError(f"{path}: {cells.fault}")
    return Header(cells, place, columns_named(titles, variables, outputs))


def columns_named(
    titles: list[str], variables: Sequence[str], outputs: Sequence[str]
) -> dict[str, int]:
    """The first column of each name that is among the `titles`."""
    return {name: columns[0] for name, columns in _matches(titles, variables, outputs).items()}


def _matches(
    titles: list[str], variables: Sequence[str], outputs: Sequence[str]
) -> dict[str, list[int]]:
    """The columns that fit each name best. A history's table may add a suffix to a name."""
    suffixes = dict.fromkeys(outputs, OUTPUT) | dict.fromkeys(variables, VARIABLE)
    exact = [title.strip() for title in titles]
    loose = [folded(title[:200]) for title in titles]
    bare = [_UNIT.sub("", title) for title in loose]
    matches = {}
    for name, suffix in suffixes.items():
        tries = (exact, name + suffix), (exact, name), (loose, folded(name)), (bare, folded(name))
        for spellings, wanted in tries:
            if columns := [i for i, title in enumerate(spellings) if title == wanted]:
                matches[name] = columns
                break
    return matches
