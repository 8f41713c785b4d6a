"""BB_EXE as a command. NOMAD gives that line to a shell, and we run it without one."""

import os
import re
import shutil
from pathlib import Path
from typing import NamedTuple

from mads_tgp_jax.nomad.text import Line, locate

_ASSIGNMENT = re.compile(r"\$?([A-Za-z_][A-Za-z0-9_]*)=(.*)")
# Quotes that make a shell take the text between them as it is.
_QUOTED = re.compile(r"""'([^']*)'|"([^"$`]*)\"""")
_SHELL_SYNTAX = {
    "a redirection": re.compile(r"[<>]"),
    "a pipe or a second command": re.compile(r"[|&;]"),
    "a shell's substitution": re.compile(r"`|\$[\w({]"),
    "a quote that spans words": re.compile(r"""^['"]|=['"]"""),
}


class Command(NamedTuple):
    """What BB_EXE says to run."""

    words: list[str]
    files: list[str]  # the names of the words that are files of the problem
    environment: dict[str, str]  # the variables set before the program


def read_command(line: Line, folder: Path) -> Command:
    """A word is a path from `folder`, unless it starts with `$`."""
    words, command = " ".join(line.words).split(), Command([], [], {})
    while words:
        # The longest run of words that names a file is one path, with spaces in it.
        runs = ((" ".join(words[:end]), end) for end in range(len(words), 0, -1))
        found = ((_file(name, folder), end) for name, end in runs)
        path, end = next((pair for pair in found if pair[0]), (None, 1))
        if path is None:
            _add_word(command, line, words[0], folder)
        else:
            command.words.append(path)
            if not words[0].startswith("$"):
                command.files.append(os.path.basename(path))
        words = words[end:]
    if not command.words:
        raise line.error("names no program")
    return command


def _file(name: str, folder: Path) -> str | None:
    if name.startswith("$"):
        return name[1:] if os.path.isfile(name[1:]) else None
    path = locate(name, folder)
    return None if path is None else str(path)


def _add_word(command: Command, line: Line, word: str, folder: Path) -> None:
    """Add a word that names no file."""
    bare = word.removeprefix("$")
    for what, syntax in _SHELL_SYNTAX.items():
        if syntax.search(_QUOTED.sub("", bare)):
            raise line.error(
                f"has {what} in {word!r}, but the program is run without a shell: put the command "
                'in a script that passes on the input file as "$1", and name that script here'
            )
    literal = _QUOTED.sub(lambda match: match[1] or match[2] or "", bare)
    if not command.words and (assignment := _ASSIGNMENT.fullmatch(literal)):
        command.environment[assignment[1]] = os.path.expanduser(assignment[2])
    elif word.startswith("$"):
        command.words.append(os.path.expanduser(literal))
    elif word.startswith("-") or (not command.words and shutil.which(word)):
        command.words.append(word)  # An option or a system program, whose `$` was forgotten.
    elif command.files:
        command.words.append(str(folder / word))  # It may be a file that the program writes.
    else:
        raise line.error(f"names {word!r}, which is not in {folder}; $ marks a word as no path")
