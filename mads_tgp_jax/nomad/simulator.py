"""The program of a parameter file, and what its outputs mean."""

import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np

from mads_tgp_jax.blackbox.executable import Executable
from mads_tgp_jax.blackbox.function import read
from mads_tgp_jax.blackbox.printed import plain
from mads_tgp_jax.nomad.keywords import unsupported
from mads_tgp_jax.nomad.table import Table
from mads_tgp_jax.nomad.text import Line, locate
from mads_tgp_jax.nomad.vectors import words_of
from mads_tgp_jax.spec.evaluation import Outcome

_KINDS = {kind: kind for kind in ("OBJ", "PB", "EB", "CNT_EVAL")}
_KINDS |= dict.fromkeys(("CSTR", "PEB", "F", "FILTER"), "PB")
_KINDS |= dict.fromkeys(
    ("EXTRA_O", "NOTHING", "-", "BBO_UNDEFINED", "STAT_AVG", "STAT_SUM"), "EXTRA_O"
)


class Simulator(Executable):
    def __init__(self, table: Table, timeout: float | None) -> None:
        self.kinds = read_kinds(table.required("BB_OUTPUT_TYPE"))
        self._constraints = [i for i, kind in enumerate(self.kinds) if kind in ("PB", "EB")]
        self.unrelaxable = [j for j, i in enumerate(self._constraints) if self.kinds[i] == "EB"]
        line, scratch = table.required("BB_EXE"), table.one("TMP_DIR")
        command, self.files = _command(line, table.folder)
        block_size = table.limit("BB_MAX_BLOCK_SIZE") or 1
        output_file = not table.boolean("BB_REDIRECTION", True)
        try:
            super().__init__(
                command,
                n_constraints=len(self.kinds) - 1,  # Every output is read, whatever its kind.
                timeout=timeout,
                block_size=block_size,
                scratch=scratch and table.folder / " ".join(scratch.words),
                output_file=output_file,
            )
        except (OSError, ValueError) as error:
            raise line.error(f"cannot be run: {error}") from error

    def changed_since(self, time: float) -> list[str]:
        own = (path for path in map(Path, self.program.command) if path.name in self.files)
        return [path.name for path in own if path.is_file() and path.stat().st_mtime > time]

    def outcome(self, values: list[float]) -> Outcome:
        outcome = read((values[self.kinds.index("OBJ")], np.take(values, self._constraints)))
        counted = "CNT_EVAL" not in self.kinds or values[self.kinds.index("CNT_EVAL")] != 0
        return replace(outcome, printed=plain(values), counted=counted)


def read_kinds(line: Line) -> list[str]:
    words = [word.upper() for word in words_of(line) if word not in "()[]"]
    for word in words:
        if word.endswith("-R") or word == "RPB":
            raise unsupported(line, f"{word}, an output that reveals discontinuities")
        if word not in _KINDS:
            raise line.error(f"takes OBJ, PB, EB, CNT_EVAL or EXTRA_O, not {word!r}")
    if words.count("OBJ") > 1:
        raise unsupported(line, "several objectives")
    if "OBJ" not in words:
        raise line.error("has no OBJ")
    return [_KINDS[word] for word in words]


def _command(line: Line, folder: Path) -> tuple[list[str], list[str]]:
    """The command, and the names of its files. A word is a path, unless it starts with `$`."""
    words, command, files = " ".join(line.words).split(), [], []
    while words:
        # The longest run of words that names a file is one path, with spaces in it.
        runs = ((" ".join(words[:end]), end) for end in range(len(words), 0, -1))
        found = ((locate(name, folder), end) for name, end in runs if name[0] != "$")
        path, end = next((pair for pair in found if pair[0]), (None, 1))
        word = words[0]
        if path is not None:
            command.append(str(path))
            files.append(path.name)
        elif word.startswith("$"):
            spaced = (
                n for n in range(len(words), 1, -1) if os.path.isfile(" ".join(words[:n])[1:])
            )
            end = next(spaced, 1)
            command.append(" ".join(words[:end])[1:])
        elif word.startswith("-") or (not command and shutil.which(word)):
            command.append(word)  # The `$` was forgotten.
        elif files:
            command.append(str(folder / word))  # It may be a file that the program writes.
        else:
            raise line.error(f"names {word!r}, which is not in {folder}; $ marks a word as no path")
        words = words[end:]
    return command, files
