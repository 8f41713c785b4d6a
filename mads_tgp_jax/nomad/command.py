"""BB_EXE as a command. NOMAD gives that line to a shell, and we run it without one."""

import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from mads_tgp_jax.blackbox.command import split
from mads_tgp_jax.nomad.table import KeywordLine
from mads_tgp_jax.nomad.text import locate

_ASSIGNMENT = re.compile(r"\$?([A-Za-z_][A-Za-z0-9_]*)=(.*)")
_SUBSTITUTION = re.compile(r"`|\$[\w({]")


def read_command(line: KeywordLine, folder: Path) -> tuple[list[str], list[str], dict[str, str]]:
    """The command's words, the names of the problem's files among them, and the variables it sets.

    A word is a path from `folder`, unless it starts with `$`.
    """
    words: list[str] = []
    files: list[str] = []
    environment = {}
    for word, path in _with_paths(" ".join(line.words).split(), folder):
        text = path or _unquoted(line, word)
        if path:
            words.append(path)
            if not word.startswith("$"):
                files.append(os.path.basename(path))
        elif not words and (assignment := _ASSIGNMENT.fullmatch(text)):
            environment[assignment[1]] = os.path.expanduser(assignment[2])
        elif word.startswith("$"):
            words.append(os.path.expanduser(text))
        elif word.startswith("-") or (not words and shutil.which(word)):
            words.append(word)  # An option or a system program, whose `$` was forgotten.
        elif files:
            words.append(str(folder / word))  # It may be a file that the program writes.
        else:
            raise line.error(f"names {word!r}, which is not in {folder}; $ marks a word as no path")
    if not words:
        raise line.error("names no program")
    if "PATH" in environment:
        words[0] = shutil.which(words[0], path=environment["PATH"]) or words[0]
    return words, files, environment


def _with_paths(words: list[str], folder: Path) -> Iterator[tuple[str, str | None]]:
    """Each word, and the file that it names. The longest run that names one counts as one word."""
    while words:
        for end in range(len(words), 0, -1):
            name = " ".join(words[:end])
            path = name[1:] if name.startswith("$") else locate(name, folder)
            if is_file := path is not None and os.path.isfile(path):
                break
        yield name, str(path) if is_file else None
        words = words[end:]


def _unquoted(line: KeywordLine, word: str) -> str:
    text = word.removeprefix("$")
    try:
        if _SUBSTITUTION.search(re.sub("'[^']*'", "", text)):
            raise ValueError("a shell's substitution")
        return "".join(split(text))
    except ValueError as syntax:
        raise line.error(
            f"has {syntax} in {word!r}, but the program is run without a shell: put the command "
            'in a script that passes on the input file as "$1", and name that script here'
        ) from None
