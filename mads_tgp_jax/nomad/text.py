"""Text files as people save them, cut into words."""

import math
import os
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from mads_tgp_jax._common.text import text_of
from mads_tgp_jax.blackbox.printed import numbers_in

# Curly quotes and dashes become plain ones, and invisible characters are dropped.
_TYPOGRAPHY = str.maketrans("“”‘’−–", "\"\"''--", "\ufeff\u200b\x1a\0")
_WORD = re.compile(r"""#.*|"([^"]*)"|'([^']*)'|(\S+)""")
_SPREADSHEET_ERROR = re.compile(r"#(?:(?i:N/[ABD]|NV)\b|¡?[A-ZÀ-Ý][A-ZÀ-Ý/0_]+[!?])")
_BOOLEANS = dict.fromkeys(("Y", "YES", "TRUE", "T", "1"), True)
_BOOLEANS |= dict.fromkeys(("N", "NO", "FALSE", "F", "0"), False)


class Line(NamedTuple):
    """A keyword and its values. Each method reads the values, or raises with the line's place."""

    place: str
    keyword: str
    words: list[str]

    def error(self, cause: str) -> ValueError:
        return ValueError(f"{self.place}: {self.keyword} {cause}")

    def only(self) -> str:
        if len(self.words) != 1:
            raise self.error(f"takes one value, not {len(self.words)}")
        return self.words[0]

    def boolean(self) -> bool:
        if self.only().upper() not in _BOOLEANS:
            raise self.error(f"takes yes or no, not {self.only()!r}")
        return _BOOLEANS[self.only().upper()]

    def number(self, word: str | None = None) -> float:
        word = self.only() if word is None else word
        values = numbers_in(word)
        if values is None or len(values) != 1 or math.isnan(values[0]):
            hint = ": the decimal mark is a point, and spaces part the values" * ("," in word)
            raise self.error(f"has {word!r} where a number belongs{hint}")
        return values[0]

    def whole(self, least: int, word: str | None = None) -> int:
        value = self.number(word)
        if not value.is_integer() or value < least:
            raise self.error(f"takes a whole number of at least {least}, not {value:g}")
        return int(value)


def read_text(path: Path) -> str:
    """The file's text, with each line ended by a line feed alone."""
    return re.sub("\r+\n|\r", "\n", text_of(path.read_bytes()))


def read_lines(path: Path) -> list[Line]:
    lines = []
    for number, text in enumerate(read_text(path).split("\n"), 1):
        if text.lstrip().startswith("%"):  # a comment, in the files of MATLAB's users
            continue
        place = f"{path}, line {number}"
        words: list[str] = []
        for match in _WORD.finditer(untypeset(text)):
            if match.lastindex == 3 and match[3][0] in "\"'":
                raise ValueError(f"{place}: the quote before {match[3][1:]!r} is never closed")
            if words and not match.lastindex:
                refuse_spreadsheet_error(place, match[0])
            words += [match[match.lastindex]] if match.lastindex else []
        if words:
            keyword, bracket, rest = words[0].partition("(")
            lines.append(Line(place, keyword.upper(), [bracket + rest] * bool(bracket) + words[1:]))
    return lines


def refuse_spreadsheet_error(place: str, comment: str) -> None:
    """A cell such as `#N/A` looks like a comment, and would hide the rest of its line."""
    if match := _SPREADSHEET_ERROR.match(comment):
        raise ValueError(
            f"{place} has a spreadsheet's {match[0]} where a number belongs: give the value, "
            "or put a space after the # of a comment"
        )


def locate(name: str, folder: Path) -> Path | None:
    """The file that a parameter file in `folder` names, if there is one.

    Some, like STYRENE's, give paths from the top of their project. So after `folder` come the
    working folder and, for a path with a folder in it, the two above.
    """
    spellings = [name, name.replace("\\", "/")]
    spellings += [unicodedata.normalize(form, s) for form in ("NFC", "NFD") for s in spellings]
    above = list(folder.parents)[:2] if len(Path(spellings[1]).parts) > 1 else []
    for base in [folder, Path.cwd(), *above]:
        for spelling in spellings:
            if os.path.isfile(path := base / os.path.expanduser(spelling)):
                return path
    return None


def untypeset(text: str) -> str:
    """The text with plain quotes and minus signs in place of a word processor's.

    A dash or an apostrophe between letters is left alone, since it belongs to a file's name.
    """
    parts = re.split(r"((?<=\w)[’–](?=[^\W\d])|(?<= )–(?= [^\W\d]))", text)
    return "".join(part if i % 2 else part.translate(_TYPOGRAPHY) for i, part in enumerate(parts))
