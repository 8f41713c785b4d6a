"""Turning bytes into text, and taking a machine's paths out of text."""

import codecs
import locale
import re

_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
_WESTERN = "cp1252"
_WINDOWS = [f"cp{number}" for number in (*range(1250, 1259), 932, 936, 949, 950)]
_ROOT = r"(?:(?:file://|\b[A-Za-z]:|(?<![\w.)\]<>/\\…~%°])|(?<=\s-[IL]))(?<!:(?=//))[/\\]+)"
# The folders of an absolute path. Their names may hold a space, or after a quote or "see", several.
_FOLDERS = re.compile(
    rf"""(?:(?<=['"])|(?<=see )){_ROOT}(?:[^/\\'":;\n]+[/\\]+)+"""
    rf"""|{_ROOT}(?:[^/\\'":;\s]+(?: [^/\\'":;\s]+)?[/\\]+)+"""
)


def encoding_of(data: bytes, words: str = "") -> str:
    """The encoding in which to read the data, and to write more text after it.

    A byte-order mark is read as a first character, and is never written.

    The candidates are Unicode, the western code page of Windows, and this machine's, which is the
    one that its spreadsheets save in. A short file does not tell many code pages apart: given all
    those of Windows, the detector misreads about a third of the western headers with °, µ or ö.
    If the text is expected to hold `words` that are not western, the code pages are those that can.
    """
    import chardet

    pages = [page for page in _WINDOWS if words.encode(page, "ignore").decode(page) == words]
    pages = [_WESTERN] if _WESTERN in pages or not pages else pages
    name = chardet.detect(
        data,
        max_bytes=len(data) + 1,
        include_encodings=[*_UNICODE, *pages, locale.getencoding()],
        compat_names=False,
    )["encoding"]
    if name in ("utf-16", "utf-32"):  # Python's codecs of these names write a mark each time.
        return name + ("-le" if data.startswith(codecs.BOM_UTF16_LE) else "-be")
    # Text with many control characters, such as colours, gets no name.
    return "utf-8" if name in ("ascii", "utf-8-sig") else name or _WESTERN


def without_folders(text: str) -> str:
    """With each absolute path cut to its last name, as in …/mesh.log."""
    return _FOLDERS.sub("…/", text)


def text_of(data: bytes) -> str:
    """The text without its byte-order mark. A byte that cannot be read becomes U+FFFD."""
    return data.decode(encoding_of(data), "replace").removeprefix("\ufeff")
