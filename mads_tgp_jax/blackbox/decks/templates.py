"""Text with placeholders such as {{width}} or {{width:10.4e}}."""

import numbers
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from unicodedata import normalize

from mads_tgp_jax._common.checks import did_you_mean
from mads_tgp_jax._common.text import encoding_of
from mads_tgp_jax.blackbox.decks.formats import Format, real_text

# A brace that belongs to the deck may stand beside it, as in SPICE's {{{width}}*2}.
PLACEHOLDER = re.compile(r"\{\{([^{}:\r\n]*)(?::([^{}\r\n]*))?\}\}")
# It lacks one closing brace or both. One that lacks an opening brace may be the deck's own text.
_UNCLOSED = re.compile(r"\{\{([^{}:\r\n]*)(?::[^{}\r\n]*)?(?:\}(?!\})|\r?$)", re.M)
_WIDE_FORMAT = re.compile(r"\d{4}")


class Template:
    """A file or a word to fill in. `place` names it in messages, and `data` is a file's bytes."""

    def __init__(self, text: str, place: str, encoding: str = "utf-8", data: bytes = b"") -> None:
        self.text, self._place, self._encoding, self._data = text, place, encoding, data

    @classmethod
    def read(cls, path: Path) -> "Template":
        data = path.read_bytes()
        encoding = encoding_of(data)
        return cls(data.decode(encoding, "surrogateescape"), path.name, encoding, data)

    def formats(self, name: str) -> list[tuple[str, Format]]:
        """Of each placeholder of that variable: where it is, and its format."""
        matches = (match for match in self._placeholders if _name(match) == name)
        return [(self._where(match), Format.of(match[2])) for match in matches]

    def check(self, examples: Mapping[str, Sequence[Any]]) -> None:
        """Raises for a placeholder that cannot be filled in with some `examples` of a variable."""
        for match in self._placeholders:
            for value in self._look_up(match, examples):
                self._spelt(match, value)
                if isinstance(value, int | float) and not Format.of(match[2]).shows(value):
                    raise ValueError(f"{self._where(match)} has too few digits to show {value}")
        for match in _UNCLOSED.finditer(self.text):
            if _name(match) in examples:
                raise ValueError(f"{self._where(match)} lacks a closing brace: end it with }}}}")

    def filled(self, values: Mapping[str, Any]) -> str:
        return PLACEHOLDER.sub(lambda m: self._spelt(m, self._look_up(m, values)), self.text)

    def filled_bytes(self, values: Mapping[str, Any]) -> bytes:
        """The file's bytes with only the placeholders changed.

        Encoding the filled text would not do: some code pages spell a character in two ways.
        """
        pieces, end = [], 0
        for match in self._placeholders:
            start = self._data.index(placeholder := match[0].encode(self._encoding), end)
            value = self._spelt(match, self._look_up(match, values))
            pieces += [self._data[end:start], value.encode(self._encoding)]
            end = start + len(placeholder)
        return b"".join(pieces) + self._data[end:]

    @property
    def _placeholders(self) -> Iterator[re.Match[str]]:
        return PLACEHOLDER.finditer(self.text)

    def _look_up(self, match: re.Match[str], variables: Mapping[str, Any]) -> Any:
        if (name := _name(match)) not in variables:
            hint = did_you_mean(name, variables)
            raise ValueError(f"{self._where(match)} names no variable{hint}")
        return variables[name]

    def _spelt(self, match: re.Match[str], value: Any) -> str:
        form = (match[2] or "").rstrip()
        if isinstance(value, bool | None):
            value = "None" if value is None else str(value).lower()
        is_real = isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral)
        try:
            if _WIDE_FORMAT.search(form):
                raise ValueError("it is too wide")
            text = real_text(value) if is_real and not form else format(value, form)
            text.encode(self._encoding)
        except ValueError as error:
            hint = "Formats are Python's, such as 10.3f or 12.4e, and d needs an integer variable"
            raise ValueError(
                f"{self._where(match)} cannot show {value!r}: {error}. {hint}"
            ) from None
        if 0 < Format.of(form).width < len(text):
            raise ValueError(
                f"{self._where(match)} is too narrow for {text}, so fixed columns would shift: "
                "give it fewer digits, a greater width or no width"
            )
        return text

    def _where(self, match: re.Match[str]) -> str:
        line = self.text.count("\n", 0, match.start()) + 1
        return f"{self._place}, line {line}: {match[0]}"


def _name(match: re.Match[str]) -> str:
    return normalize("NFC", match[1].strip())
