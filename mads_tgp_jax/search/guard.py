"""A model that fails must not end a run: the poll can go on without it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class Guard:
    """Turns the errors of one model into a single warning."""

    def __init__(self, name: str = "the surrogate") -> None:
        self._name = name
        self.tripped = False  # whether the latest block raised
        self._warned = False

    @contextmanager
    def errors(self) -> Iterator[None]:
        """Suppress any error in the block, and warn if it is the first."""
        self.tripped = False
        try:
            yield
        except Exception as error:
            self.tripped = True
            if not self._warned:
                self._warned = True
                warnings.warn(
                    f"{self._name} failed ({type(error).__name__}: {error}); its search is "
                    "skipped whenever that happens, and the poll goes on",
                    RuntimeWarning,
                    stacklevel=1,
                )
