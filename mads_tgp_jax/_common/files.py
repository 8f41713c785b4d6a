"""Reading and replacing whole files."""

import contextlib
import os
import shutil
import tempfile
from pathlib import Path

MOST_BYTES = 2**24


def bytes_of(path: Path) -> bytes:
    with path.open("rb") as file:
        data = file.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise ValueError(f"{path} has over {MOST_BYTES >> 20} MB, which is too much for a sheet")
    return data


def replace_file(path: Path, before: bytes, after: bytes) -> None:
    """A kill leaves the one or the other. It raises if the file is no longer as it was `before`."""
    path = path.resolve()
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"{path} is read-only")
    descriptor, temporary = tempfile.mkstemp(".tmp", f".{path.name[:100]}.", path.parent)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(after)
            file.flush()
            os.fsync(file.fileno())
        path.touch()  # A new sheet gets the usual permissions. An empty one counts as none.
        shutil.copymode(path, temporary)
        if bytes_of(path) != before:
            raise ValueError(f"{path} changed meanwhile, so nothing was added: try again")
        os.replace(temporary, path)
        sync_folder(path.parent)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(temporary)


def sync_folder(folder: Path) -> None:
    """So that a new file's name survives a power cut too. Not every system allows it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
