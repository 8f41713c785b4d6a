"""Reading and replacing whole files."""

import contextlib
import os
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


def replace_file(path: Path, before: bytes, after: bytes) -> None:
    """Replace a sheet atomically, unless it is no longer as it was `before`."""
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"{path} is read-only")
    with writing_atomically(path) as file:
        file.write(after)
        if (bytes_of(path) if path.exists() else b"") != before:
            raise ValueError(f"{path} changed meanwhile, so nothing was added: try again")


def sync_folder(folder: Path) -> None:
    """So that a new file's name survives a power cut too. Not every system allows it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
