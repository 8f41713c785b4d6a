"""Finding the row of a sheet that names its columns."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple, TypeAlias
from unicodedata import normalize

from mads_tgp_jax._common.checks import MOST_LISTED, did_you_mean, labels
from mads_tgp_jax._common.frames import BOOKKEEPING, OUTPUT, VARIABLE
from mads_tgp_jax.io.cells import Cells
from mads_tgp_jax.problem.problem import Problem

_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])$")  # as in "temperature (°C)"
_ENTRY = re.compile(r"^ *(.*\S\[\d+\])", re.M)  # as in "stress[2]"
_MOST_ABOVE = 100  # rows


Role: TypeAlias = tuple[str, str]  # a name, and VARIABLE or OUTPUT


class Header(NamedTuple):
    cells: Cells
    place: int  # among its rows
    columns: dict[Role, int]  # the variables first, in their order

    @property
    def titles(self) -> list[str]:
        return self.cells.rows[self.place].cells


def folded(text: str) -> str:
    """Without what a person would not take for a difference: case, spacing, underscores."""
    return " ".join(normalize("NFKC", text).removeprefix("'").replace("_", " ").casefold().split())


def find_header(readings: Iterable[Cells], problem: Problem, path: Path) -> Header:
    """The first row that has all the names, in whichever way the file is read."""
    names, headers = problem.variables.names, []
    # A column may hold a whole expression, or the first entry of a vector.
    sought = [*problem.goal.trees, *problem.outputs, *(f"{name}[0]" for name in problem.outputs)]
    roles = [(name, VARIABLE) for name in names]
    roles += [(name, OUTPUT) for name in dict.fromkeys(sought) if name not in names]
    for cells in readings:
        rows = enumerate(cells.rows[:_MOST_ABOVE])
        tried = [(place, _matches(row.cells, roles, problem)) for place, row in rows]
        if tried:
            headers.append((cells, *max(tried, key=lambda row: (len(row[1]), -row[0]))))
    if not headers:
        raise ValueError(f"{path} is empty")
    # Of readings that find as many names, the one with the right delimiter has the most cells.
    cells, place, matches = max(
        headers,
        key=lambda way: (
            len(way[2]),
            len(way[0].rows) > way[1] + 1,
            len(way[0].rows[way[1]].cells),
        ),
    )
    titles, number = cells.rows[place].cells, cells.rows[place].number
    # Another worksheet may lack a column, or spell one otherwise, and still hold experiments.
    count = len(names) + len(problem.outputs)
    pages = [way for way, at, found in headers if 2 * len(found) >= count and way.rows[at + 1 :]]
    spelt = titles
    if problem.goal.is_named:  # The names as they have been matched, and the entries of vectors.
        spelt = [name for name, _ in matches] + _ENTRY.findall("\n".join(titles))
    roles = roles[: len(names)] + [(name, OUTPUT) for name in problem.columns(spelt)]
    matches = _matches(titles, roles, problem)
    taken = {column for columns in matches.values() for column in columns}
    theirs = _variables_of_history(titles, problem)
    if any(i not in taken and folded(titles[i]) not in ("", *BOOKKEEPING) for i in theirs):
        raise ValueError(
            f"{path} has the variables {[titles[i] for i in theirs]}, not {list(names)}"
        )
    if lacking := [r[0] for r in roles if r not in matches and not _is_optional(r, problem)]:
        others = [
            title.strip() for i, title in enumerate(titles) if i not in taken and title.strip()
        ]
        hint = did_you_mean(lacking[0], others)
        listed = " or ".join(map(repr, lacking[:MOST_LISTED]))
        raise ValueError(f"{path} has no column {listed} in row {number}{hint}")
    if more := [way.worksheet for way in pages if way.worksheet != cells.worksheet]:
        raise ValueError(
            f"{path} may have experiments in the worksheets {[cells.worksheet, *more]}: put them "
            "all in one, and begin the name of each other worksheet with #"
        )
    for (name, _), columns in matches.items():
        if len(columns) > 1 or sum(columns == other for other in matches.values()) > 1:
            alike = [titles[i] for i in columns]
            raise ValueError(f"in {path}, it is not certain which column is {name!r}: {alike}")
    if cells.fault:
        raise ValueError(f"{path}: {cells.fault}")
    return Header(cells, place, columns_named(titles, roles, problem))


def columns_named(titles: list[str], roles: Iterable[Role], problem: Problem) -> dict[Role, int]:
    """The first column of each role that is among the `titles`."""
    return {role: columns[0] for role, columns in _matches(titles, roles, problem).items()}


def _is_optional(role: Role, problem: Problem) -> bool:
    """A new variable's column may be absent, and so may a descriptor of a candidate with a name."""
    variables, table = problem.variables, problem.variables.box.rows
    if role[1] != VARIABLE:
        return False
    i = variables.names.index(role[0])
    return i in variables.earlier or (table is not None and table.name not in (None, i))


def _variables_of_history(titles: list[str], problem: Problem) -> range:
    """`History.to_csv` puts the variables between the columns "evaluation" and "f"."""
    loose = [title.strip().lower() for title in titles]
    first = problem.outputs[0]
    if problem.goal.is_named or not {"evaluation", first} <= set(loose):
        return range(0)
    return range(loose.index("evaluation") + 1, len(loose) - 1 - loose[::-1].index(first))


def _matches(titles: list[str], roles: Iterable[Role], problem: Problem) -> dict[Role, list[int]]:
    """The columns that fit each name best. A history's table may add its role to a name."""
    variables, theirs = problem.variables, _variables_of_history(titles, problem)
    names = [titles[i] for i in theirs]
    is_unmatched = len(names) == len(variables) and set(names) != set(variables.names)
    if is_unmatched and (not variables.is_named or names == labels(None, len(names))):
        # One side has no names, so the variables are matched by their order.
        titles = [*titles[: theirs.start], *variables.names, *titles[theirs.stop :]]
    exact = [title.strip() for title in titles]
    loose = [folded(title[:200]) for title in titles]
    bare = [title if _ENTRY.fullmatch(title) else _UNIT.sub("", title) for title in loose]
    matches = {}
    for name, suffix in roles:
        tries = (exact, name + suffix), (exact, name), (loose, folded(name)), (bare, folded(name))
        for spellings, wanted in tries:
            if columns := [i for i, title in enumerate(spellings) if title == wanted]:
                matches[name, suffix] = columns
                break
    return matches
