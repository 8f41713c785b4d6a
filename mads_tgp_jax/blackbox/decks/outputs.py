"""Finding outputs by name in what a program wrote."""

import contextlib
import json
import math
import re
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import PurePath
from typing import Any, NamedTuple

from mads_tgp_jax._common.numbers import truth_in
from mads_tgp_jax._common.schema import checked
from mads_tgp_jax.blackbox.printed import leading_number

# What changes the meaning of a number that it follows.
_SUFFIX = re.compile(
    r"[.,:/'_]\d"  # 1,5 and 1.2.3 and 12:30 and 1'000
    r"|[afpnuµμmkgt]"  # SPICE's 10k and 3mV
    r"|e[-+]?$|q[-+]?\d|[x×*]10"  # an exponent that is cut off, or in another notation
    r"|#|[-+][\d.e]+[ij]\b",  # Windows' 1.#INF, and a complex number
    re.I,
)
_VALUE = r"[ \t]*[=:][ \t]*(?=(\S{0,80}))"
_PAIR = rf"([^\W\d][\w.()\[\]#/-]{{0,79}}){_VALUE}"
# Pairs that begin a line; and those that follow another value, a sign or a wide gap within one.
_OTHER_PAIRS = (
    re.compile(rf"^[ \t]*{_PAIR}", re.M),
    re.compile(rf"(?:(?<=[\d,;:|][ \t])|(?<=[ \t]{{2}})){_PAIR}"),
)
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_OBJECT = re.compile(r'\{\s*"')
_MOST_OBJECTS = 200  # the last ones, which are tried as JSON
_LONGEST_OBJECT = 2**20  # characters
_MOST_RECORDED = 100  # outputs that nobody asked for
_SHOWN = 60  # characters


class Rule(NamedTuple):
    """Where one output is. Without a file, it is on standard output."""

    file: str | None = None
    pattern: re.Pattern[str] | None = None

    def __str__(self) -> str:
        return f"{self.file}: {self.pattern and self.pattern.pattern}"


class Found(NamedTuple):
    """The value of one output, which is NaN if it is printed as something else."""

    place: int  # in the text
    value: float
    warning: str | None = None


def read_rule(name: str, given: Any) -> Rule:
    """The rule that the user gave for the output `name`."""
    try:
        if not (given := checked(given, {"file": str, "pattern": str})):
            raise ValueError("it must give a file, a pattern or both")
        if (path := PurePath(given.get("file", ""))).is_absolute() or ".." in path.parts:
            raise ValueError(f"the file must lie in the evaluation's folder: {given['file']!r}")
        pattern = re.compile(given["pattern"], re.M) if "pattern" in given else None
        if pattern and pattern.groups != 1:
            raise ValueError("the pattern needs one group (...) around the number")
    except (ValueError, re.error) as error:
        raise ValueError(f"the rule for {name!r} is not valid: {error}") from None
    return Rule(given.get("file"), pattern)


def by_pattern(text: str, name: str, pattern: re.Pattern[str]) -> dict[str, Found]:
    """The value in the pattern's last match, if it has any."""
    last = deque(pattern.finditer(_cleaned(text)), maxlen=1)
    return {name: _found(name, 0, (last[0][1] or "").strip())} if last else {}


def by_name(text: str, wanted: Sequence[str], with_others: bool) -> dict[str, Found]:
    """The last value of each of the `wanted` names, in any letter case.

    The others are those that clearly begin a pair, or stand in a JSON object.
    """
    text = _cleaned(text)
    spellings = {name.lower(): name for name in wanted}
    found: dict[str, Found] = {}

    def note(name: str, output: Found) -> None:
        name = name if name in wanted else spellings.get(name.lower(), name)
        is_recorded = with_others and (name in found or len(found) < len(wanted) + _MOST_RECORDED)
        is_later = name not in found or output.place >= found[name].place
        if is_later and (name in wanted or (is_recorded and not math.isnan(output.value))):
            found[name] = output

    for name in wanted:
        # Where Cd and CD are both wanted, the case is all that tells them apart.
        has_twin = sum(other.lower() == name.lower() for other in wanted) > 1
        if pair := _last_pair(text, name, re.NOFLAG if has_twin else re.I):
            note(name, pair)
    for place, fields in _objects(text):
        for name, value in fields.items():
            is_number = isinstance(value, bool | float)
            note(name, Found(place, float(value)) if is_number else _found(name, place, str(value)))
    for pattern in _OTHER_PAIRS if with_others else ():
        for match in pattern.finditer(text):
            if match[1].lower() not in spellings:
                note(match[1], _found(match[1], match.start(1), match[2])._replace(warning=None))
    return found


def _last_pair(text: str, name: str, case: re.RegexFlag) -> Found | None:
    """The last `name = value`. It warns if that may be another output, as in "yield stress"."""
    last: dict[str, re.Match[str]] = {}  # by what stands before the name
    for match in re.finditer(re.escape(name) + _VALUE, text, case):
        before = text[max(match.start() - _SHOWN, 0) : match.start()].rpartition("\n")[2]
        if re.search(r"[\w./]\Z|\w-\Z", before[-2:]):  # It ends another name, such as max_gain.
            continue
        is_after_word = re.fullmatch(r"[^\W\d] ", before[-2:])
        last["a word" if is_after_word else "text" if before.strip() else "nothing"] = match
    if not last:
        return None
    what, match = max(last.items(), key=lambda item: item[1].start())
    plainest = last.get("nothing") or last.get("text")
    found = _found(name, match.start(), match[1])
    if what != "nothing" and (plainest is None or plainest[1] != match[1]):
        line = text[text.rfind("\n", 0, match.start()) + 1 : match.end(1)][-_SHOWN:].strip()
        warning = f"{name!r} was read from {line!r}: if that is another output, give it a rule"
        return found._replace(warning=found.warning or warning)
    return found


def _objects(text: str) -> Iterator[tuple[int, dict[str, Any]]]:
    """The outermost JSON objects, with their places."""
    decoder, end = json.JSONDecoder(parse_int=float), 0
    for start in deque((match.start() for match in _OBJECT.finditer(text)), _MOST_OBJECTS):
        is_nested = text[max(start - 80, 0) : start].rstrip().endswith(('":', ",", "["))
        if start >= end and not is_nested:
            with contextlib.suppress(ValueError, RecursionError):
                fields, length = decoder.raw_decode(text[start : start + _LONGEST_OBJECT])
                end = start + length
                yield start, fields


def _found(name: str, place: int, word: str) -> Found:
    """What is not a number, such as `failed`, makes the output missing."""
    value, rest = leading_number(word)
    if value is None:
        truth = truth_in(word.strip(".,;"))
        return Found(place, math.nan if truth is None else truth)
    if _SUFFIX.match(rest):
        warning = (
            f"{name!r} is printed as {word!r}, which is not a plain number, so it is missing: "
            "print it plainly, or give it a rule whose pattern holds just the number"
        )
        return Found(place, math.nan, warning)
    return Found(place, value)


def _cleaned(text: str) -> str:
    return _COLOUR.sub("", text).replace("\r\n", "\n").replace("\r", "\n")
