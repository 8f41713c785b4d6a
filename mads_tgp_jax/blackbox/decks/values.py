"""One printed value of a deck's output: a number, and perhaps its unit."""

import math
import re
from typing import Any, NamedTuple

from mads_tgp_jax._common.numbers import truth_in
from mads_tgp_jax.blackbox.printed import leading_number

# The word after a number, such as dB, (mW) or m/s^2, unless it names the next value or is prose.
_UNIT = re.compile(
    r"[ \t]*+(?![^\s,;]+[ \t]*[=:]|(?:at|after|for|from|in|of|on|with) |[deqx][-+]?\d)"
    r"[(\[]?((?:[°%]|[^\W\d_])(?:[^\s\d,;|)\]]|[1-4]\b)*+)[)\]]?",
    re.I,
)
# What may follow those two: punctuation or other text, but no more digits and no arithmetic.
_END = re.compile(
    r"""[,;|][^\W\d]|[,;.|)\]}"']*+(?:$|\s++"""
    r"(?!(?:[-+*/^×·]|\.{2,3})?\s*\.?\d|(?:\*\*|[*/^×·]) ?[\w(]|[de][-+]\d|x10\b))",
    re.I,
)
# SPICE's 10k and 3mV, an exponent that is cut off, and a prefix that stands alone.
_MAY_BE_SCALED = re.compile(r"(?i:[adefgkmnptuµμ])| (?:[fknpuµμ]|[mM]eg)\s*$")
_POWERS = {"": 0, "f": -15, "p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "c": -2}
_POWERS |= {"k": 3, "M": 6, "meg": 6, "Meg": 6, "G": 9, "T": 12}


class Value(NamedTuple):
    """`number` is NaN for a word such as `failed`, and None if it could be misread."""

    number: Any  # or a vector of them
    unit: str = ""


def value_in(text: str, wanted_unit: str | None = None, following: str = "") -> Value:
    """The value that the text begins with. If it has no unit, the `following` text may have it."""
    number, rest = leading_number(text)
    if number is None or rest.startswith("#"):  # Windows writes 1.#INF.
        truth = truth_in(re.split(r"[\s.,;]", text)[0])
        return Value(math.nan if truth is None else truth)
    match = _UNIT.match(rest or following)
    unit = match[1].rstrip(".\"'") if match else ""
    is_scaled = (
        wanted_unit is None and _MAY_BE_SCALED.match(rest) and unit.lower() not in ("db", "deg")
    )
    if is_scaled or not _END.match(rest[match.end() if match else 0 :]):
        return Value(None)
    return Value(number, unit) if wanted_unit is None else converted(number, unit, wanted_unit)


def converted(number: Any, unit: str, wanted: str) -> Value:
    """In the `wanted` unit, from one that differs from it by an SI prefix, or from none.

    If the wanted unit is "", a bare prefix scales the number, and any other word is passed over.
    """
    if unit in ("", wanted):
        return Value(number, wanted)
    for prefix, power in _POWERS.items():
        base = unit.removeprefix(prefix)
        is_linear = not base or base.split("/")[0].isalpha()  # From mm2 to m2 is not one prefix.
        other = _POWERS.get(wanted.removesuffix(base)) if wanted.endswith(base) else None
        if unit.startswith(prefix) and is_linear and other is not None and (base or not wanted):
            return Value(number * 10 ** max(power - other, 0) / 10 ** max(other - power, 0), wanted)
    return Value(None if wanted else number)
