"""Text with placeholders such as {{width}} or {{width:10.4e}}."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from unicodedata import normalize

from mads_tgp_jax._common.checks import did_you_mean
from mads_tgp_jax._common.numbers import plain
from mads_tgp_jax._common.text import encoding_of
from mads_tgp_jax.blackbox.decks.formats import Format

# A brace of the deck's own may stand beside it, as in SPICE's {{{width}}*2}.
PLACEHOLDER = re.compile(r"\{\{([^{}:\r\n]*)(?::([^{}\r\n]*))?\}\}")
_HALF_CLOSED = re.compile(r"\{\{([^{}:\r\n]*)(?::[^{}\r\n]*)?\}(?!\})")
_WIDE_FORMAT = re.compile(r"\d{4}")


class Template:
    """`place` says where the text is from, for messages."""

    def __init__(self, text: str, place: str, encoding: str = "utf-8", data: bytes = b"") -> None:
        self.text, self._place, self._encoding, self._data = text, place, encoding, data

    @classmethod
    def read(cls, path: Path) -> "Template":
        data = path.read_bytes()
        encoding = encoding_of(data)
        return cls(data.decode(encoding, "surrogateescape"), path.name, encoding, data)

    @property
    def names(self) -> set[str]:
        return {name for _, name, _ in self._placeholders()}

    def formats(self, name: str) -> list[tuple[str, Format]]:
        """Of each placeholder of that variable: where it is, and its format."""
        return [
            (self._where(match), Format.of(form))
            for match, own, form in self._placeholders()
            if own == name
        ]

    def doubts(self, examples: Mapping[str, Sequence[Any]]) -> Iterator[str]:
        """What may spoil the deck, but need not."""
        for match, name, form in self._placeholders():
            widest = max((self._spelt(match, value, form) for value in examples[name]), key=len)
            if 0 < Format.of(form).width < len(widest):
                yield f"{self._where(match)} is too narrow for {widest}: fixed columns would shift"
        for match in _HALF_CLOSED.finditer(self.text):
            if _name(match) in examples:
                yield f"{self._where(match)} lacks a closing brace, so it is not filled in"

    def check(self, examples: Mapping[str, Sequence[Any]]) -> None:
        """`examples` has some values of each variable, which its formats must suit."""
        for match, name, form in self._placeholders():
            if name not in examples:
                cause = f"names no variable{did_you_mean(name, examples)}"
                raise ValueError(f"{self._where(match)} {cause}")
            for value in examples[name]:
                self._spelt(match, value, form)

    def filled(self, values: Mapping[str, Any]) -> str:
        self.check({name: [value] for name, value in values.items()})
        return PLACEHOLDER.sub(
            lambda match: self._spelt(match, values[_name(match)], match[2]), self.text
        )

    def write(self, path: Path, values: Mapping[str, Any]) -> None:
        """Write the file's bytes with only the placeholders changed.

        Encoding the filled text would not do: some code pages spell a character in two ways.
        """
        self.check({name: [value] for name, value in values.items()})
        pieces, end = [], 0
        for match, name, form in self._placeholders():
            start = self._data.index(placeholder := match[0].encode(self._encoding), end)
            value = self._spelt(match, values[name], form)
            pieces += [self._data[end:start], value.encode(self._encoding)]
            end = start + len(placeholder)
        path.write_bytes(b"".join(pieces) + self._data[end:])

    def _placeholders(self) -> Iterator[tuple[re.Match[str], str, str | None]]:
        return ((match, _name(match), match[2]) for match in PLACEHOLDER.finditer(self.text))

    def _spelt(self, match: re.Match[str], value: Any, form: str | None) -> str:
        value = str(value) if isinstance(value, bool | None) else value
        form = (form or "").rstrip()
        try:
            if _WIDE_FORMAT.search(form):
                raise ValueError("it is too wide")
            text = format(value, form) if form else plain([value])
            text.encode(self._encoding)
        except ValueError as error:
            hint = "Formats are Python's, such as 10.3f or 12.4e, and d needs an integer variable"
            raise ValueError(
                f"{self._where(match)} cannot show {value!r}: {error}. {hint}"
            ) from None
        return text

    def _where(self, match: re.Match[str]) -> str:
        line = self.text.count("\n", 0, match.start()) + 1
        return f"{self._place}, line {line}: {match[0]}"


def _name(match: re.Match[str]) -> str:
    return normalize("NFC", match[1].strip())
