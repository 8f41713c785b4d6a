"""A model that fails must not end a run: the poll can go on without it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class Guard:
    def __init__(self) -> None:
        self.tripped = False  # by the latest block
        self._warned = False

    @contextmanager
    def errors(self) -> Iterator[None]:
        """Swallows an error in its block, and warns of the first."""
        self.tripped = False
        try:
            yield
        except Exception as error:
            self.tripped = True
            if not self._warned:
                self._warned = True
                warnings.warn(
                    f"the surrogate failed ({type(error).__name__}: {error}); its search is "
                    "skipped whenever that happens, and the poll goes on",
                    RuntimeWarning,
                    stacklevel=1,
                )
