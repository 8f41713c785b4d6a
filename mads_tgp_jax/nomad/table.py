"""A parameter file's lines, by keyword."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from mads_tgp_jax._common.checks import nearest_name
from mads_tgp_jax.blackbox.printed import number_of
from mads_tgp_jax.nomad import keywords
from mads_tgp_jax.nomad.text import read_text, refuse_spreadsheet_error, untypeset

# A comment, a word in either kind of quotes, or a bare word.
_WORD = re.compile(r"""#.*|"([^"]*)"|'([^']*)'|(\S+)""")
_YES, _NO = ("Y", "YES", "TRUE", "T", "1"), ("N", "NO", "FALSE", "F", "0")


class KeywordLine(NamedTuple):
    """A keyword and its values. Each method reads the values, or raises with the line's place."""

    place: str
    keyword: str
    words: list[str]

    def error(self, cause: str) -> ValueError:
        return ValueError(f"{self.place}: {self.keyword} {cause}")

    def unsupported(self, feature: str) -> ValueError:
        return self.error(f"asks for {feature}, which mads-tgp does not support")

    def only(self) -> str:
        if len(self.words) != 1:
            raise self.error(f"takes one value, not {len(self.words)}")
        return self.words[0]

    def boolean(self) -> bool:
        if self.only().upper() not in _YES + _NO:
            raise self.error(f"takes yes or no, not {self.only()!r}")
        return self.only().upper() in _YES

    def number(self, word: str | None = None) -> float:
        word = self.only() if word is None else word
        if (value := number_of(word.strip())) is None or math.isnan(value):
            hint = ": the decimal mark is a point, and spaces separate the values" * ("," in word)
            raise self.error(f"has {word!r} where a number belongs{hint}")
        return value

    def whole(self, least: int, word: str | None = None) -> int:
        value = self.number(word)
        if not value.is_integer() or value < least:
            raise self.error(f"takes a whole number of at least {least}, not {value:g}")
        return int(value)


class KeywordTable:
    """The lines whose keywords are used. Reading it refuses those that cannot be honoured."""

    def __init__(self, path: Path) -> None:
        self.path, self.folder = path, path.absolute().parent
        self._lines: list[KeywordLine] = []
        self.ignored: dict[str, None] = {}  # in order, without repeats
        unknown = []
        for line in _read_lines(path):
            keyword = line.keyword
            if keyword in keywords.REFUSED:
                raise line.unsupported(keywords.REFUSED[keyword])
            if keyword in keywords.REFUSED_IF_ON and line.boolean():
                raise line.unsupported(keywords.REFUSED_IF_ON[keyword])
            if keyword in keywords.USED:
                if not "".join(line.words).strip():
                    raise line.error("has no value")
                self._lines.append(line)
            elif keyword in keywords.KNOWN or keyword.startswith(keywords.IGNORED_FAMILIES):
                self.ignored[keyword] = None
            else:
                nearest = nearest_name(keyword, keywords.KNOWN)
                hint = f"did you mean {nearest}?" if nearest else "a comment starts with #"
                unknown.append(f"{line.place}: unknown keyword {keyword[:60]!r}; {hint}")
        if unknown and self.boolean("REJECT_UNKNOWN_PARAMETERS", True):
            raise ValueError(unknown[0])
        # What to tell the user about the way the file was read.
        self.notices = [f"ignored: {message}" for message in unknown]

    def all(self, *names: str) -> list[KeywordLine]:
        return [line for line in self._lines if line.keyword in names]

    def one(self, keyword: str) -> KeywordLine | None:
        lines = self.all(keyword)
        for line in lines[1:]:
            if line.words != lines[0].words:
                raise line.error(f"was given another value before ({lines[0].place})")
        return lines[0] if lines else None

    def required(self, keyword: str) -> KeywordLine:
        if (line := self.one(keyword)) is None:
            raise ValueError(f"{self.path} has no {keyword}")
        return line

    def boolean(self, keyword: str, default: bool) -> bool:
        line = self.one(keyword)
        return default if line is None else line.boolean()

    def limit(self, keyword: str, least: int = 1) -> int | None:
        """None if there is none: no line, INF, or a negative number as in NOMAD 3."""
        line = self.one(keyword)
        if line is None or not 0 <= line.number() < math.inf:
            return None
        return line.whole(least)


def _read_lines(path: Path) -> Iterator[KeywordLine]:
    for number, text in enumerate(read_text(path).split("\n"), 1):
        if text.lstrip().startswith("%"):  # a comment, in the files of MATLAB's users
            continue
        place = f"{path}, line {number}"
        words: list[str] = []
        for match in _WORD.finditer(untypeset(text)):
            if match[3] and match[3][0] in "\"'":
                raise ValueError(f"{place}: the quote before {match[3][1:]!r} is never closed")
            if match.lastindex:
                words.append(match[match.lastindex])
            elif words:
                refuse_spreadsheet_error(place, match[0])
        if words:
            keyword, bracket, rest = words[0].partition("(")  # as in X0(1 2)
            first = [bracket + rest] if bracket else []
            yield KeywordLine(place, keyword.upper(), first + words[1:])
