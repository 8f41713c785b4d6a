"""Reading, replacing and extending files, so that none of the user's is lost."""

import contextlib
import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

MOST_BYTES = 2**26


def bytes_of(path: Path) -> bytes:
    """All of a sheet's file, unless it is too large to be one."""
    with path.open("rb") as file:
        data = file.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise ValueError(f"{path} has over {MOST_BYTES >> 20} MB, which is too much for a sheet")
    return data


@contextlib.contextmanager
def writing_atomically(path: Path) -> Iterator[Any]:
    """A file that takes the place of `path` once it is whole and on disk.

    An error or a kill leaves the old file as it was. The new one gets the old one's permissions.
    """
    import safer

    folder = path.resolve().parent
    # A draft that the library named would make a new file private to its owner.
    with safer.open(path, "wb", temp_file=folder / f".{uuid.uuid4().hex}.tmp") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())  # type: ignore[attr-defined]
    sync_folder(folder)


def require_replaceable(path: Path, kind: str, signature: bytes) -> None:
    """Raise unless the file is new, empty, or of the `kind` whose start matches that pattern."""
    if path.is_file():
        with path.open("rb") as file:
            if (start := file.read(2**20)) and not re.match(signature, start, re.DOTALL):
                raise FileExistsError(f"{path} is not {kind}: give another name, or delete it")


def append_to(path: Path, before: bytes, addition: bytes) -> None:
    """Add to a sheet in one write, unless it is no longer as it was `before`.

    The file stays the same file, with its owner and its links, and no old byte is touched.
    """
    with path.open("ab", buffering=0) as file:
        if bytes_of(path) != before:
            raise ValueError(f"{path} changed meanwhile, so nothing was added: try again")
        try:
            if file.write(addition) != len(addition):
                raise OSError(f"there is no space to add to {path}")
            os.fsync(file.fileno())
        except BaseException:
            file.truncate(len(before))
            raise


def sync_folder(folder: Path) -> None:
    """So that a new file's name survives a power cut too. Not every system allows it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
