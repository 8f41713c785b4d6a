"""78% is 78, in a cell and in a limit. Beside it, a bare 0.65 could mean 0.65% or 65%."""

import re
from numbers import Real
from typing import Any

from mads_tgp_jax._common.frames import fields_of
from mads_tgp_jax._common.numbers import number_in
from mads_tgp_jax.problem.problem import Problem


def check_percentages(
    problem: Problem, name: str, cells: list[Any], title: str = "", place: str = ""
) -> None:
    """Raise for a number with two readings among a column's cells, its limits and its bounds.

    A % in the `title` makes percentages of the cells, if none of them could be a fraction.
    """
    names = name, re.sub(r"\[\d+\]$", "", name)  # A limit on a vector is on each entry.
    variables, limits = problem.variables, [it for it in problem.goal.limits if it.name in names]
    marked = [_size(cell) for cell in cells if isinstance(cell, str) and "%" in cell]
    marked += [limit.value for limit in limits if limit.is_percentage]
    i = variables.names.index(name) if name in variables.names else None
    if not (marked or "%" in title) or i in variables.choices:
        return
    bare = [_size(cell) for cell in cells if not (isinstance(cell, str) and "%" in cell)]
    if not marked and not any(0 < value <= 1 for value in bare):
        marked, bare = [value for value in bare if value > 0], []
    # A fraction may exceed 1 a little, as a recovery of 1.02 does.
    most = min(max(1, max(marked) / 50), 2) if any(marked) else 0
    found = [f"the limit {it}" for it in limits if not it.is_percentage and 0 < it.value <= most]
    found += [f"the value {value:g}" for value in bare if 0 < value <= most]
    if i is not None and 0 < (upper := variables.box.upper[i]) <= most and max(marked) > 2 * upper:
        found.append(f"the bound {upper:g}")
    if found:
        cure = "write 60 for 60%" if found[0].startswith("the bound") else "write it with a % sign"
        raise ValueError(f"{place}{name!r} is in percent, so {found[0]} has two readings: {cure}")


def checked_rows(rows: list[Any], problem: Problem) -> list[Any]:
    """The rows of a table in memory, if its percentages have one reading."""
    named = [fields_of(row) or dict.fromkeys(problem.outputs, row) for row in rows]
    for name in dict.fromkeys([*problem.variables.names, *problem.outputs, *problem.goal.trees]):
        check_percentages(problem, name, [fields.get(name) for fields in named])
    return rows


def _size(cell: Any) -> float:
    value = number_in(cell, ",") if isinstance(cell, str) else cell
    return abs(float(value)) if isinstance(value, Real) else 0.0
