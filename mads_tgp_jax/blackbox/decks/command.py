"""A deck's command, as words. It never goes through a shell."""

import os
import re
import shlex
from collections.abc import Collection, Sequence
from pathlib import Path

from mads_tgp_jax.blackbox.decks.templates import PLACEHOLDER, Template
from mads_tgp_jax.blackbox.program import Word, resolve, shell_for

_SHELL_WORD = re.compile(r"\d?[<>].*|[|&;]+")
_HELD = re.compile("\0(\\d+)\0")  # stands for a placeholder while the text is split


def command_words(
    command: Word | Sequence[Word], folder: Path, copied: dict[str, Path], written: Collection[str]
) -> list[Template]:
    """A word that names a file of `folder` becomes its full path, as the program runs elsewhere.

    That is not so for those that are `copied` there, by their new names, or `written` there.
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
    arguments = [str(folder / w) if is_ours(w) and not is_there(w) else w for w in arguments]
    return [Template(word, "the command") for word in start + arguments]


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
