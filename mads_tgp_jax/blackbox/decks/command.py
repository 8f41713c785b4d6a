"""A deck's command, as words. It never goes through a shell."""

import os
import re
import shlex
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from mads_tgp_jax.blackbox.decks.templates import PLACEHOLDER, Template
from mads_tgp_jax.blackbox.program import NOT_SHELL_SCRIPTS, Word, resolve, shell_for

_SHELL_WORD = re.compile(r"\d?[<>].*|[|&;]+")
_HELD = re.compile("\0(\\d+)\0")  # stands for a placeholder while the text is split


class Command(NamedTuple):
    text: str  # as it was given
    words: list[Template]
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
    if isinstance(command, os.PathLike):
        command = [command]
    words = _split(command) if isinstance(command, str) else [os.fspath(own) for own in command]
    if not words:
        raise ValueError("command is empty")
    program, *arguments = words
    if PLACEHOLDER.search(program):
        raise ValueError(f"the program itself cannot be a placeholder: {program!r}")

    def is_there(word: str) -> bool:
        path = Path(os.path.normpath(word))
        return any(path.is_relative_to(name) for name in (*copied, *written))

    def is_ours(word: str) -> bool:
        return os.path.isfile(folder / word)

    start = resolve(folder / program if is_ours(program) or os.sep in program else program)
    if is_there(program):
        start = [*shell_for(str(folder / program)), os.path.join(".", program)]
    named = {word: folder / word for word in words if is_ours(word) and not is_there(word)}
    in_place = {
        word: path
        for word, path in named.items()
        if word == program or _is_script(path) or not _lies_below(word)
    }
    arguments = [str(in_place.get(word, word)) for word in arguments]
    to_copy = {os.path.normpath(w): path for w, path in named.items() if w not in in_place}
    templates = [Template(word, "the command") for word in start + arguments]
    # An absolute path is of something installed, such as an interpreter, and no part of the deck.
    beside = {word: path for word, path in in_place.items() if not os.path.isabs(word)}
    return Command(shlex.join(words), templates, to_copy, beside)


def _lies_below(word: str) -> bool:
    return not os.path.isabs(word) and os.pardir not in Path(word).parts


def _is_script(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix.lower() in (".sh", ".jar", *NOT_SHELL_SCRIPTS) or file.read(2) == b"#!"


def _split(command: str) -> list[str]:
    """As a shell would, but a placeholder stays whole even if its name has a space."""
    held = [match[0] for match in PLACEHOLDER.finditer(command)]
    numbers = iter(range(len(held)))
    text = PLACEHOLDER.sub(lambda _: f"\0{next(numbers)}\0", command)
    try:
        words, with_quotes = shlex.split(text), shlex.split(text, posix=False)
    except ValueError as error:
        raise ValueError(f"the command {command!r} cannot be split into words: {error}") from None
    if shell := next(filter(_SHELL_WORD.fullmatch, with_quotes), None):
        raise ValueError(
            f"the command has {shell!r}, but it runs without a shell: give stdin for '<', and "
            "drop '>', since what it prints is read. Put anything more in a script"
        )
    return [_HELD.sub(lambda match: held[int(match[1])], word) for word in words]
