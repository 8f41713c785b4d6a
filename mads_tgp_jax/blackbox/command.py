"""A user's command as the words that start a program. It never goes through a shell."""

import codecs
import os
import re
import shlex
import shutil
from collections.abc import Sequence

Word = str | os.PathLike[str]

NOT_SHELL_SCRIPTS = (".bat", ".jl", ".js", ".m", ".pl", ".ps1", ".py", ".r", ".rb")
_QUOTED = re.compile(r"""\\.|'[^']*'|"(?:\\.|[^"\\])*\"""")
_SHELL_SYNTAX = {
    "<>": "a redirection",
    "|&;": "a pipe or a second command",
    "'\"": "a quote left open",
}


def split(text: str) -> list[str]:
    """The words that a shell would make of the text.

    Raises:
        ValueError: It has something that only a shell could carry out. The message is the name
            of that, such as "a redirection", for the caller to put in a sentence.
    """
    for signs, syntax in _SHELL_SYNTAX.items():
        if set(signs) & set(_QUOTED.sub("", text)):
            raise ValueError(syntax)
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    lexer.escape = "" if os.name == "nt" else "\\"  # On Windows, it is part of a path.
    return list(lexer)


def listed(given: Word | Sequence[Word]) -> list[str]:
    """One path, or several words, as a list."""
    words = [given] if isinstance(given, str | os.PathLike) else given
    return [os.fspath(word) for word in words]


def resolve(words: list[str]) -> list[str]:
    """The command with its program's full path. Raises if that cannot be run."""
    if not words:
        raise ValueError("command is empty")
    program, *arguments = words
    found = shutil.which(program) or shutil.which(os.path.abspath(program))
    if found is None and os.path.isfile(program):
        raise PermissionError(
            f"{program!r} is not executable: chmod +x it, or put its interpreter before it"
        )
    if found is None:
        hint = "; give arguments as a list, as in ['python3', 'bb.py']" if " " in program else ""
        raise FileNotFoundError(f"no program {program!r} was found{hint}")
    return [*shell_for(found), os.path.abspath(found), *arguments]


def shell_for(program: str) -> list[str]:
    """A script without a #! line runs under sh, as a shell would run it. Others need nothing."""
    if os.name != "posix" or not os.access(program, os.R_OK):
        return []
    with open(program, "rb") as file:
        start = file.read(256)
    if start.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise ValueError(f"{program!r} starts with a byte order mark: save it as plain UTF-8")
    has_interpreter = start.startswith(b"#!")
    if not has_interpreter and b"\0" in start:  # compiled
        return []
    if not has_interpreter and program.lower().endswith(NOT_SHELL_SCRIPTS):
        raise ValueError(
            f"{program!r} is a script without a #! line: add one, or name its interpreter"
        )
    if start.split(b"\n")[0].endswith(b"\r"):
        raise ValueError(f"{program!r} has Windows line ends, with which a script cannot run")
    return [] if has_interpreter else ["/bin/sh"]
