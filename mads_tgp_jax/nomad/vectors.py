"""A value for each variable: `( v1 … vn )`, `* v`, `i v`, `i-j v`, or a bare `v` for all."""

import re

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.nomad.table import KeywordLine

UNDEFINED = "-"


def words_of(line: KeywordLine) -> list[str]:
    return re.findall(r"[()\[\]]|[^\s()\[\]]+", " ".join(line.words))


def by_variable(line: KeywordLine, n: int) -> dict[int, str]:
    """The word that the line gives to each variable that it mentions."""
    words = words_of(line)
    if words[:1] in (["("], ["["]):
        if words[-1] not in ")]":
            raise line.error("must end with the bracket that closes its values")
        if len(words) != n + 2:
            raise line.error(f"has {len(words) - 2} values, but DIMENSION is {n}")
        return dict(enumerate(words[1:-1]))
    if len(words) == 1 and words[0] != "*":
        return dict.fromkeys(range(n), words[0].removeprefix("*"))
    if len(words) != 2:
        raise line.error("takes ( v1 ... vn ), * v, i v or i-j v")
    return dict.fromkeys(indices(line, words[0], n), words[1])


def indices(line: KeywordLine, word: str, n: int) -> range:
    if word == "*":
        return range(n)
    if not (match := re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", word)):
        raise line.error(f"has {word!r} where an index belongs: a list of values needs brackets")
    first, last = int(match[1]), int(match[2] or match[1])
    if not first <= last < n:
        raise line.error(f"names the variables {word}, but they run from 0 to {n - 1}")
    return range(first, last + 1)


def vector(lines: list[KeywordLine], n: int, ranges: Point | None = None) -> Point:
    """NaN where no line gives a value. With `ranges`, `r0.1` is a share of the range."""
    values = np.full(n, np.nan)
    for line in lines:
        for i, word in by_variable(line, n).items():
            if ranges is not None and word[:1] in "rR":
                if not np.isfinite(ranges[i]):
                    raise line.error(f"has {word!r}, but variable {i} has no range")
                values[i] = line.number(word[1:]) * ranges[i]
            elif word != UNDEFINED:
                values[i] = line.number(word)
    return values
