"""A deck's command, made to run in an evaluation's folder."""

import os
import re
import shlex
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from mads_tgp_jax.blackbox.command import NOT_SHELL_SCRIPTS, Word, listed, resolve, shell_for, split
from mads_tgp_jax.blackbox.decks.templates import PLACEHOLDER, Template

_HELD = re.compile("\0([0-9a-f]+)\0")  # a placeholder, in hexadecimal while the text is split


class Command(NamedTuple):
    """A deck's command, and the files beside the problem that it names."""

    text: str  # as it was given
    start: list[str]  # the program, after any interpreter that it needs
    arguments: list[Template]
    to_copy: dict[str, Path]  # the files that it names, by their names in an evaluation's folder
    in_place: dict[str, Path]  # and those that it uses where they are


def read_command(
    command: Word | Sequence[Word], folder: Path, copied: dict[str, Path], written: Collection[str]
) -> Command:
    """The program runs in another folder, so a word that names a file of `folder` needs care.

    Those that are `copied` there, by their new names, or `written` there need none. A script is
    called where it is, beside what it imports. Any other file is copied too: it may be the output
    of a run by hand, which all evaluations would otherwise share and overwrite.
    """
    words = _split(command) if isinstance(command, str) else listed(command)
    if not words:
        raise ValueError("command is empty")
    program, *arguments = words
    if PLACEHOLDER.search(program):
        raise ValueError(f"the program itself cannot be a placeholder: {program!r}")

    def is_there(word: str) -> bool:
        path = Path(os.path.normpath(word))
        return any(path.is_relative_to(name) for name in (*copied, *written))

    named = {word: folder / word for word in words if os.path.isfile(folder / word)}
    start = resolve([str(folder / program) if program in named or os.sep in program else program])
    if is_there(program):
        start = [*shell_for(str(folder / program)), os.path.join(".", program)]
    named = {word: path for word, path in named.items() if not is_there(word)}
    in_place = {
        word: path
        for word, path in named.items()
        if word == program or _is_script(path) or not _lies_below(word)
    }
    to_copy = {os.path.normpath(w): path for w, path in named.items() if w not in in_place}
    templates = [Template(str(in_place.get(word, word)), "the command") for word in arguments]
    # An absolute path is of something installed, such as an interpreter, and no part of the deck.
    beside = {word: path for word, path in in_place.items() if not os.path.isabs(word)}
    return Command(shlex.join(words), start, templates, to_copy, beside)


def _lies_below(word: str) -> bool:
    return not os.path.isabs(word) and os.pardir not in Path(word).parts


def _is_script(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix.lower() in (".sh", ".jar", *NOT_SHELL_SCRIPTS) or file.read(2) == b"#!"


def _split(command: str) -> list[str]:
    """As a shell would, but a placeholder stays whole even if its name has a space."""
    try:
        words = split(PLACEHOLDER.sub(lambda match: f"\0{match[0].encode().hex()}\0", command))
    except ValueError as syntax:
        raise ValueError(
            f"the command {command!r} has {syntax}, but it runs without a shell: give stdin for "
            "'<', and drop '>', since what it prints is read. Put anything more in a script"
        ) from None
    return [_HELD.sub(lambda match: bytes.fromhex(match[1]).decode(), word) for word in words]
