"""The argument `fit`, which is a problem file's `[fit]`, as a `Fit`."""

import os
import re
from collections.abc import Iterable
from numbers import Real
from pathlib import Path
from typing import Any, Required

import numpy as np

from mads_tgp_jax._common.checks import did_you_mean
from mads_tgp_jax._common.frames import columns_of
from mads_tgp_jax._common.schema import checked
from mads_tgp_jax.io.candidates import columns_in
from mads_tgp_jax.io.header import folded
from mads_tgp_jax.io.tables import is_no_number
from mads_tgp_jax.problem.fit import Fit
from mads_tgp_jax.variables.levels import is_missing

FIT: dict[str, Any] = {"data": Required[Any], "output": Required[str], "along": str}
FIT |= {"sigma": str | float, "log": bool}


def read_fit(given: Any) -> Fit | None:
    """A row without a measurement is left out, and so is a row of units below the titles."""
    if given is None:
        return None
    given = checked(given, FIT)
    if isinstance(source := given["data"], str | os.PathLike):
        table, numbers = columns_in(Path(source).expanduser())
    else:
        table, source = columns_of(source) or {}, "the fit's data"
        numbers = range(max(map(len, table.values()), default=0))
    names = {key: given[key] for key in ("output", "along", "sigma") if key in given}
    cells = {}
    for key, name in names.items():
        if not isinstance(name, str):
            cells[key] = [name] * len(numbers)
        elif len(titles := [name] * (name in table) or _titles_like(name, table)) == 1:
            cells[key] = [float(v) if isinstance(v, Real) else v for v in table[titles[0]]]
        else:
            hint = did_you_mean(name, list(map(str, table))) or f": it has {list(table)}"
            raise ValueError(f"{source} has no one column {name!r}{hint}")
    rows = [i for i, cell in enumerate(cells["output"]) if not _is_blank(cell)]
    if rows[:1] == [0] and not any(isinstance(column[0], Real) for column in table.values()):
        rows = rows[1:]
    if not rows:
        raise ValueError(f"{source} has no value of {names['output']!r}")
    if any(map(_is_blank, cells["output"])) and "along" not in names:
        row = numbers[next(i for i, cell in enumerate(cells["output"]) if _is_blank(cell))]
        raise ValueError(
            f"{source}, row {row} has no {names['output']!r}, so the rows cannot be matched with "
            "the simulator's entries by their order: name the abscissa in along"
        )
    first, values = cells["output"][rows[0]], {}
    for key, column in cells.items():
        for i in rows:
            wanted = (
                ""
                if isinstance(cell := column[i], int | float) and abs(cell) < 1e100
                else "a number"
            )
            if not wanted and key == "sigma" and cell <= 0:
                wanted = "above 0"
            elif not wanted and key == "output" and given.get("log") and np.sign(first) * cell <= 0:
                wanted = "of one sign and never 0, to take logarithms"
            if wanted:
                place = f"{source}, row {numbers[i]}: {names[key]!r}"
                place = place if isinstance(names[key], str) else key
                raise ValueError(f"{place} must be {wanted}, not {cell!r}")
        values[key] = tuple(float(column[i]) for i in rows)
    along, log = given.get("along"), given.get("log", False)
    return Fit(
        given["output"], values["output"], along, values.get("along"), values.get("sigma"), log
    )


def _titles_like(name: str, titles: Iterable[Any]) -> list[Any]:
    """In any letter case, and perhaps with a unit, as in "Current (A)"."""
    pattern = re.escape(folded(name)) + r" ?([(\[].*[)\]])?"
    return [title for title in titles if re.fullmatch(pattern, folded(str(title)))]


def _is_blank(cell: Any) -> bool:
    return is_no_number(cell) if isinstance(cell, str) else bool(is_missing(cell))
