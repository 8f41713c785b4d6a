"""Finding outputs by name in what a program wrote."""

import contextlib
import json
import math
import re
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any, Literal, NamedTuple

import numpy as np

from mads_tgp_jax._common.schema import checked
from mads_tgp_jax.blackbox.decks.columns import column_in
from mads_tgp_jax.blackbox.decks.values import Value, value_in
from mads_tgp_jax.blackbox.function import AmbiguousOutputError

_VALUE = r"[ \t]*[=:][ \t]*(?=(.{0,80}))"
# What stands before a whole name: no word, since the line's start, a separator or another value.
_BEFORE_A_NAME = re.compile(
    r"(?:^|[,;:|>)\]}({]|=\s*\S+\s|:\s*\S+\s\s"
    r"|[=:]\s*[-+.\d]\S*(?: (?!max|min|avg|rms|net|tot|abs|rel|std)\S{1,3})?\s)[\W\d]*\Z"
)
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
_PATTERN = "a pattern whose group holds just the number"
_RULE: dict[str, Any] = {"file": str, "pattern": str, "column": str | int, "unit": str}
_RULE["take"] = Literal["first", "last", "min", "max", "all"]


class Rule(NamedTuple):
    """How one output is read. Without a file, it is on standard output."""

    file: str | None = None
    pattern: re.Pattern[str] | None = None
    take: str | None = None  # which of several values
    unit: str | None = None
    column: str | int | None = None  # of a table

    def __str__(self) -> str:
        """For the deck's digest. Journals without `take` hold last values, and units are mended."""
        take = f", {self.take}" * (self.take not in (None, "last"))
        take += f", column {self.column!r} {self.take}" * (self.column is not None)
        return f"{self.file}: {self.pattern and self.pattern.pattern}{take}"


class Mention(NamedTuple):
    """One place where an output is printed."""

    place: int
    text: str  # from its value on
    following: str = ""  # the text after a pattern's match, which may begin with a unit


def read_rule(name: str, given: Any) -> Rule:
    """The rule that the user gave for the output `name`."""
    try:
        if not (given := checked(given, _RULE)):
            raise ValueError("it must give a file, a pattern, a column, take or a unit")
        if (path := PurePath(given.get("file", ""))).is_absolute() or ".." in path.parts:
            raise ValueError(f"the file must lie in the evaluation's folder: {given['file']!r}")
        pattern = re.compile(given["pattern"], re.M) if "pattern" in given else None
        if pattern and pattern.groups != 1:
            raise ValueError("the pattern needs one group (...) around the number")
        if (column := given.get("column")) is not None:
            if pattern or "unit" in given or "file" not in given:
                raise ValueError("a column needs a file, and takes no pattern and no unit")
            if not column or (isinstance(column, int) and column < 1):
                raise ValueError("a column is given by its title, or by its number from 1")
    except (ValueError, re.error) as error:
        raise ValueError(f"the rule for {name!r} is not valid: {error}") from None
    return Rule(given.get("file"), pattern, given.get("take"), given.get("unit"), column)


def by_pattern(text: str, name: str, pattern: re.Pattern[str], rule: Rule) -> dict[str, Value]:
    """The value in the pattern's matches, if it has any."""
    text, mentions = cleaned(text), []
    for match in pattern.finditer(text):
        following = text[match.end() : match.end() + _SHOWN] * (match.end(1) == match.end())
        mentions.append(Mention(match.start(), (match[1] or "").strip(), following))
    return {name: _chosen(name, mentions, rule)} if mentions else {}


def by_column(text: str, name: str, column: str | int, rule: Rule) -> dict[str, Value]:
    """All of its entries, unless the rule takes one."""
    if not len(entries := np.array(column_in(cleaned(text), column))):
        return {}
    taken = {"first": entries[0], "last": entries[-1], "min": entries.min(), "max": entries.max()}
    return {name: Value(taken.get(rule.take or "", entries))}


def by_name(
    text: str, wanted: Mapping[str, Rule], passed_over: Sequence[str] | None = None
) -> dict[str, Value]:
    """The value of each of the `wanted` names, in any letter case. Raises if one is ambiguous.

    Given names to be `passed_over`, it adds all others that have one clear value, and that begin a
    pair or stand in a JSON object.
    """
    text, names = cleaned(text), [*wanted, *(passed_over or ())]
    spellings = {name.lower(): name for name in names}
    mentions: dict[str, list[Mention]] = defaultdict(list)
    for place, fields in _objects(text):
        for key, value in fields.items():
            name = key if key in names else spellings.get(key.lower(), key)
            entries = value if isinstance(value, list) and name in wanted else [value]
            mentions[name] += [Mention(place, str(entry)) for entry in entries]
            if entries is value and not wanted[name].take:
                wanted = {**wanted, name: wanted[name]._replace(take="all")}
    for pattern in () if passed_over is None else _OTHER_PAIRS:
        for match in pattern.finditer(text):
            if match[1].lower() not in spellings:
                mentions[match[1]].append(Mention(match.start(1), match[2]))
    found = {}
    for name, rule in wanted.items():
        # Where Cd and CD are both wanted, the case is all that tells them apart.
        has_twin = sum(other.lower() == name.lower() for other in names) > 1
        pairs, longer = _pairs(text, name, re.NOFLAG if has_twin else re.I)
        if pairs := sorted(pairs + mentions[name], key=lambda mention: mention.place):
            found[name] = _chosen(name, pairs, rule)
        elif longer:
            raise _ambiguous(name, f"only in {longer!r}, which may be another output", _PATTERN)
    for name in () if passed_over is None else [key for key in mentions if key not in names]:
        with contextlib.suppress(AmbiguousOutputError):
            value = _chosen(name, mentions[name], Rule())
            if len(found) < len(wanted) + _MOST_RECORDED and not math.isnan(value.number or 0):
                found[name] = value
    return found


def _pairs(text: str, name: str, case: re.RegexFlag) -> tuple[list[Mention], str]:
    """Each `name = value`; and a line in which other words lead to the name: "yield stress"."""
    mentions, longer = [], ""
    for match in re.finditer(re.escape(name) + _VALUE, text, case):
        before = text[max(match.start() - _SHOWN, 0) : match.start()].rpartition("\n")[2]
        if re.search(r"[\w./]\Z|\w-\Z", before[-2:]):  # It ends another name, such as max_gain.
            continue
        if _BEFORE_A_NAME.search(before):
            mentions.append(Mention(match.start(), match[1]))
        else:
            longer = (before + match[0] + match[1]).strip()
    return mentions, longer


def _chosen(name: str, mentions: list[Mention], rule: Rule) -> Value:
    """The one value of an output. A word such as `failed` in the last place makes it missing."""
    mentions = {"first": mentions[:1], "last": mentions[-1:]}.get(rule.take or "", mentions)
    values = [value_in(text, rule.unit, following) for _, text, following in mentions]
    texts = {value: mention.text for value, mention in zip(values, mentions, strict=True)}
    for value, text in texts.items():
        if value.number is None:
            kind = f"a number in {rule.unit}" if rule.unit else "a plain number"
            cure = f"{_PATTERN}, or for a prefix such as k, with a unit"
            raise _ambiguous(name, f"as {text!r}, which is not {kind}", cure)
    missing = [value for value in texts if math.isnan(value.number or 0)]
    if rule.take == "all":
        if len(units := sorted({value.unit for value in texts if value not in missing})) > 1:
            raise _ambiguous(name, "both in {!r} and in {!r}".format(*units), "a unit")
        return Value(np.array([value.number for value in values]), "".join(units))
    if missing and (rule.take or math.isnan(value_in(mentions[-1].text).number or 0)):
        return missing[0]
    if len(texts) > 1 and (not rule.take or len({value.unit for value in texts}) > 1):
        cure = "a unit" if rule.take else 'take = "last", "first", "min", "max" or "all"'
        raise _ambiguous(name, "both as {!r} and as {!r}".format(*texts.values()), cure)
    return max(texts) if rule.take == "max" else min(texts)


def _ambiguous(name: str, how: str, cure: str) -> AmbiguousOutputError:
    return AmbiguousOutputError(
        f"{name!r} is printed {how}. Under [simulator.read], or in the Deck's read, give it a rule "
        f"with {cure}"
    )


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


def cleaned(text: str) -> str:
    """Without colours, and with plain line ends."""
    return _COLOUR.sub("", text).replace("\r\n", "\n").replace("\r", "\n")
