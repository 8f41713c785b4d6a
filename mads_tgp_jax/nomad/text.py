"""NOMAD's text files as people save them, and the paths that they name."""

import os
import re
import unicodedata
from pathlib import Path

from mads_tgp_jax._common.text import text_of

# Curly quotes and dashes become plain ones, and invisible characters are dropped.
_TYPOGRAPHY = str.maketrans("“”‘’−–", "\"\"''--", "\ufeff\u200b\x1a\0")
_SPREADSHEET_ERROR = re.compile(r"#(?:(?i:N/[ABD]|NV)\b|¡?[A-ZÀ-Ý][A-ZÀ-Ý/0_]+[!?])")


def read_text(path: Path) -> str:
    """The file's text, with each line ended by a line feed alone."""
    return re.sub("\r+\n|\r", "\n", text_of(path.read_bytes()))


def refuse_spreadsheet_error(place: str, comment: str) -> None:
    """A cell such as `#N/A` looks like a comment, and would hide the rest of its line."""
    if match := _SPREADSHEET_ERROR.match(comment):
        raise ValueError(
            f"{place} has a spreadsheet's {match[0]} where a number belongs: give the value, "
            "or put a space after the # of a comment"
        )


def locate(name: str, folder: Path) -> Path | None:
    """The file that a parameter file in `folder` names, if there is one.

    Some, like STYRENE's, give paths from the top of their project. So after `folder` come the
    working folder and, for a path with a folder in it, the two above.
    """
    spellings = [name, name.replace("\\", "/")]
    spellings += [unicodedata.normalize(form, s) for form in ("NFC", "NFD") for s in spellings]
    above = list(folder.parents)[:2] if len(Path(spellings[1]).parts) > 1 else []
    for base in [folder, Path.cwd(), *above]:
        for spelling in spellings:
            if os.path.isfile(path := base / os.path.expanduser(spelling)):
                return path
    return None


def untypeset(text: str) -> str:
    """The text with plain quotes and minus signs in place of a word processor's.

    A dash or an apostrophe between letters is left alone, since it belongs to a file's name.
    """
    parts = re.split(r"((?<=\w)[’–](?=[^\W\d])|(?<= )–(?= [^\W\d]))", text)
    return "".join(part if i % 2 else part.translate(_TYPOGRAPHY) for i, part in enumerate(parts))
