"""Finding outputs by name in what a program wrote."""

import contextlib
import json
import math
import re
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any, NamedTuple

from mads_tgp_jax._common.checks import did_you_mean
from mads_tgp_jax._common.numbers import truth_in
from mads_tgp_jax.blackbox.printed import numbers_in

_NUMBER = re.compile(
    r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+|(?<=\d)[-+]\d{3}\b)?|inf(?:inity)?\b|nan\b)", re.I
)
# What changes the meaning of a number that it follows.
_SPOILER = re.compile(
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
    place: int  # in the text
    value: float
    doubt: str | None = None


def read_rule(name: str, given: Any) -> Rule:
    if not isinstance(given, Mapping) or not given:
        raise ValueError(f"the rule for {name!r} must give a file, a pattern or both: {given!r}")
    for key, value in given.items():
        if key not in Rule._fields:
            raise ValueError(f"the rule for {name!r} has {key!r}{did_you_mean(key, Rule._fields)}")
        if not isinstance(value, str):
            raise ValueError(f"the {key} for {name!r} must be text, not {value!r}")
    file, pattern = given.get("file"), None
    if file is not None and (PurePath(file).is_absolute() or ".." in PurePath(file).parts):
        raise ValueError(f"the file for {name!r} must lie in the evaluation's own folder: {file!r}")
    if "pattern" in given:
        try:
            pattern = re.compile(given["pattern"], re.M)
        except re.error as error:
            raise ValueError(f"the pattern for {name!r} is not valid: {error}") from None
        if pattern.groups != 1:
            raise ValueError(f"the pattern for {name!r} needs one group (...) around the number")
    return Rule(file, pattern)


def by_pattern(text: str, name: str, pattern: re.Pattern[str]) -> dict[str, Found]:
    last = deque(pattern.finditer(_cleaned(text)), maxlen=1)
    return {name: _found(name, 0, (last[0][1] or "").strip())} if last else {}


def by_name(text: str, wanted: Sequence[str], with_others: bool) -> dict[str, Found]:
    """The last value of each of the `wanted` names, in any letter case.

    The others are those that clearly begin a pair, or stand in a JSON object.
    """
    text = _cleaned(text)
    spellings = {name.lower(): name for name in wanted}
    found: dict[str, Found] = {}

    def note(name: str, own: Found) -> None:
        name = name if name in wanted else spellings.get(name.lower(), name)
        has_room = with_others and (name in found or len(found) < len(wanted) + _MOST_RECORDED)
        is_later = name not in found or own.place >= found[name].place
        if is_later and (name in wanted or (has_room and not math.isnan(own.value))):
            found[name] = own

    for name in wanted:
        # Where Cd and CD are both wanted, the case is all that tells them apart.
        has_twin = sum(other.lower() == name.lower() for other in wanted) > 1
        for own in _last_pair(text, name, re.NOFLAG if has_twin else re.I):
            note(name, own)
    for place, fields in _objects(text):
        for name, value in fields.items():
            is_number = isinstance(value, bool | float)
            note(name, Found(place, float(value)) if is_number else _found(name, place, str(value)))
    for pattern in _OTHER_PAIRS if with_others else ():
        for match in pattern.finditer(text):
            if match[1].lower() not in spellings:
                note(match[1], _found(match[1], match.start(1), match[2])._replace(doubt=None))
    return found


def _last_pair(text: str, name: str, case: re.RegexFlag) -> Iterator[Found]:
    """With a doubt if the words before it may make it another output, as in "yield stress"."""
    last: dict[str, re.Match[str]] = {}  # by what stands before the name
    for match in re.finditer(re.escape(name) + _VALUE, text, case):
        before = text[max(match.start() - _SHOWN, 0) : match.start()].rpartition("\n")[2]
        if re.search(r"[\w./]\Z|\w-\Z", before[-2:]):  # It ends another name, such as max_gain.
            continue
        is_after_word = re.fullmatch(r"[^\W\d] ", before[-2:])
        last["a word" if is_after_word else "text" if before.strip() else "nothing"] = match
    if not last:
        return
    what, match = max(last.items(), key=lambda own: own[1].start())
    plainest = last.get("nothing") or last.get("text")
    own = _found(name, match.start(), match[1])
    if what != "nothing" and (plainest is None or plainest[1] != match[1]):
        line = text[text.rfind("\n", 0, match.start()) + 1 : match.end(1)][-_SHOWN:].strip()
        doubt = f"{name!r} was read from {line!r}: if that is another output, give it a rule"
        own = own._replace(doubt=own.doubt or doubt)
    yield own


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
    if (match := _NUMBER.match(word := word.replace("−", "-"))) is None:
        truth = truth_in(word.strip(".,;"))
        return Found(place, math.nan if truth is None else truth)
    if _SPOILER.match(word, match.end()):
        doubt = (
            f"{name!r} is printed as {word!r}, which is not a plain number, so it is missing: "
            "print it plainly, or give it a rule whose pattern holds just the number"
        )
        return Found(place, math.nan, doubt)
    return Found(place, (numbers_in(match[0]) or [math.nan])[0])


def _cleaned(text: str) -> str:
    return _COLOUR.sub("", text).replace("\r\n", "\n").replace("\r", "\n")
