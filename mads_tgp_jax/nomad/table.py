"""A parameter file's lines, by keyword."""

import math
from pathlib import Path

from mads_tgp_jax.nomad.keywords import describe_unknown, is_known, is_used
from mads_tgp_jax.nomad.text import Line, read_lines


class Table:
    """The lines whose keywords are used. Reading it refuses those that cannot be honoured."""

    def __init__(self, path: Path) -> None:
        self.path, self.folder = path, path.absolute().parent
        self._lines: list[Line] = []
        self.ignored: dict[str, None] = {}  # in order, without repeats
        self.notices: list[str] = []  # what to tell the user about the way it was read
        unknown = []
        for line in read_lines(path):
            if not is_known(line.keyword):
                unknown.append(line)
            elif not is_used(line):
                self.ignored[line.keyword] = None
            elif not line.words or not any(word.strip() for word in line.words):
                raise line.error("has no value")
            else:
                self._lines.append(line)
        if unknown and self.boolean("REJECT_UNKNOWN_PARAMETERS", True):
            raise ValueError(describe_unknown(unknown[0]))
        self.notices += [f"ignored: {describe_unknown(line)}" for line in unknown]

    def all(self, *keywords: str) -> list[Line]:
        return [line for line in self._lines if line.keyword in keywords]

    def one(self, keyword: str) -> Line | None:
        lines = self.all(keyword)
        for line in lines[1:]:
            if line.words != lines[0].words:
                raise line.error(f"was given another value before ({lines[0].place})")
        return lines[0] if lines else None

    def required(self, keyword: str) -> Line:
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
