"""The variables of a parameter file, as arguments of `minimize`."""

import re
from collections import defaultdict
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Point, Points
from mads_tgp_jax.blackbox.printed import is_numeric, row_in
from mads_tgp_jax.mads.stopping import StoppingSizes
from mads_tgp_jax.nomad.points import read_points
from mads_tgp_jax.nomad.table import KeywordLine, KeywordTable
from mads_tgp_jax.nomad.text import locate
from mads_tgp_jax.nomad.vectors import by_variable, indices, vector, words_of
from mads_tgp_jax.variables.box import Box

_MOST_VARIABLES = 100_000
_TYPES = {"R": "R", "REAL": "R", "I": "I", "INT": "I", "INTEGER": "I"}
_TYPES |= {"B": "B", "BIN": "B", "BINARY": "B"}


def read_dimension(table: KeywordTable) -> int:
    n = table.required("DIMENSION").whole(1)
    if n > _MOST_VARIABLES:
        raise table.required("DIMENSION").error(f"is over {_MOST_VARIABLES}")
    return n


def read_variables(table: KeywordTable, n: int, cached: list[Point]) -> dict[str, Any]:
    """`cached` holds a cache file's points, best first.

    Without an X0, the best of them is the start if a variable is fixed or lacks a bound.
    """
    lower = np.fmax(vector(table.all("LOWER_BOUND"), n), -np.inf)
    upper = np.fmin(vector(table.all("UPPER_BOUND"), n), np.inf)
    types = _types(table.all("BB_INPUT_TYPE"), n)
    lower = np.where(types == "B", np.maximum(lower, 0), lower)
    upper = np.where(types == "B", np.minimum(upper, 1), upper)
    with np.errstate(invalid="ignore", over="ignore"):
        ranges = upper - lower
    steps = np.nan_to_num(vector(table.all("GRANULARITY"), n))
    steps = np.where((types != "R") & (np.maximum(np.rint(steps), 1) != steps), 1.0, steps)
    starts = _starts(table, n)
    if len(starts) == 0 and (table.all("FIXED_VARIABLE") or np.isinf(ranges).any()):
        inside = [x for x in cached if ((lower <= x) & (x <= upper)).all()]
        starts = np.reshape(inside[:1], (-1, n))
    fixed = _fixed(table.all("FIXED_VARIABLE"), n, starts)
    for i in np.flatnonzero((fixed < lower) | (fixed > upper)):
        raise table.all("FIXED_VARIABLE")[-1].error(f"puts variable {i} outside its bounds")
    free = np.isnan(fixed)
    starts = np.where(free, starts, fixed)
    if np.isnan(starts).any():
        i = np.argwhere(np.isnan(starts))[0, 1]
        raise table.all("X0")[-1].error(
            f"gives variable {i} no value; a whole point is ( v1 ... vn )"
        )
    frames = table.all("INITIAL_MESH_SIZE", "INITIAL_POLL_SIZE", "INITIAL_FRAME_SIZE")
    return {
        "x0": starts if len(starts) else None,
        "bounds": np.where(free, [lower, upper], fixed).T.tolist(),
        "granularity": steps.tolist(),
        "initial_frame": np.nan_to_num(vector(frames, n, ranges)).tolist(),
    }


def read_stopping_sizes(table: KeywordTable, bounds: Box) -> StoppingSizes | None:
    """None if the file gives no positive size."""
    sizes = []
    for keywords in (["MIN_MESH_SIZE"], ["MIN_FRAME_SIZE", "MIN_POLL_SIZE"]):
        lines = table.all(*keywords)
        sizes.append(vector(lines, len(bounds.lower), bounds.span))
        if (sizes[-1] < 0).any():
            raise lines[-1].error("takes sizes of at least 0")
    return StoppingSizes(*sizes) if np.greater(sizes, 0).any() else None


def _types(lines: list[KeywordLine], n: int) -> np.ndarray:
    types = np.full(n, "R")
    for line in lines:
        for i, word in by_variable(line, n).items():
            if word.upper() in ("C", "CAT", "CATEGORICAL"):
                raise line.unsupported("categorical variables")
            if word.upper() not in _TYPES:
                raise line.error(f"takes R, I or B, not {word!r}")
            types[i] = _TYPES[word.upper()]
    return types


def _starts(table: KeywordTable, n: int) -> Points:
    """Each whole point is a start. Lines with the same start's number make one more together."""
    starts: list[list[float]] = []
    numbered: dict[int, list[KeywordLine]] = defaultdict(list)
    for line in table.all("X0"):
        name, words = " ".join(line.words), words_of(line)
        if path := locate(name, table.folder):
            points, notices = read_points(path, n)
            starts += points
            table.notices += notices
        elif not words or (words[0][0] not in "([*+-.0123456789" and not is_numeric(row_in(name))):
            raise line.error(f"names the file {name!r}, which is not in {table.folder}")
        elif words[0] in "([":
            starts.append(vector([line], n).tolist())
        elif _has_start_number(words):
            numbered[int(words[0])].append(line._replace(words=words[1:]))
        else:
            numbered[0].append(line)
    return np.reshape(starts + [vector(numbered[k], n) for k in sorted(numbered)], (-1, n))


def _has_start_number(words: list[str]) -> bool:
    """As in `X0 1 ( 2 3 )`, `X0 1 * 2` and `X0 1 0-2 5`. In `X0 1 5`, the 1 is a variable."""
    if len(words) < 2 or not re.fullmatch("[0-9]{1,9}", words[0]):
        return False
    return words[1][0] in "([*" or (len(words) == 3 and bool(re.fullmatch("[0-9-]+", words[1])))


def _fixed(lines: list[KeywordLine], n: int, starts: Points) -> Point:
    fixed = np.full(n, np.nan)
    for line in lines:
        if len(words_of(line)) > 1:
            values = vector([line], n)
            fixed = np.where(np.isnan(values), fixed, values)
        elif len(starts) == 0:
            raise line.error("gives no value, and there is no X0 to take one from")
        else:
            which = list(indices(line, line.words[0], n))
            fixed[which] = starts[0, which]
    return fixed
