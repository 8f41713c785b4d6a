"""What the failure of a model means for a run.

The poll can go on without a model that fails now and then. A treed GP that has never worked ends
the run, which would otherwise spend its budget on a weaker method than the one that was asked for.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from mads_tgp_jax.mads.state import State
from mads_tgp_jax.variables.box import Box

_REHEARSALS = 2  # Even easy data can meet a numerical failure once.
_FIRST_FAILURES = 3  # on as many different sets of evaluations


class SurrogateError(RuntimeError):
    """The treed GP of "hybrid" or "tgp" has never worked. Its `__cause__` is the latest failure.

    From `minimize`, it has the evaluations so far in its `result` attribute. An `Optimizer` keeps
    them, and still takes results.
    """


class Probation:
    """Watches a treed GP until it has worked on the run's own data."""

    def __init__(self, rehearsal: Callable[[Box, np.random.Generator], None]) -> None:
        """`rehearsal` fits and predicts easy data within the bounds, and leaves no trace."""
        self._rehearsal = rehearsal
        self.is_over = self._has_rehearsed = False
        self._failed_at: set[int] = set()  # the numbers of evaluations

    def rehearse(self, bounds: Box) -> None:
        """A failure on easy data is the fault of the model or the installation."""
        if self._has_rehearsed:
            return
        for seed in range(_REHEARSALS):
            try:
                self._rehearsal(bounds, np.random.default_rng(seed))
            except Exception as error:
                cause = error
            else:
                self._has_rehearsed = True
                return
        raise _never_worked("fails even on easy test data", cause) from cause

    @contextmanager
    def attempt(self, state: State) -> Iterator[None]:
        """An error in the block passes on as it is, unless it shows that the model is of no use."""
        try:
            yield
        except Exception as error:
            if not self.is_over:
                self.rehearse(state.mesh.bounds)  # A resumed run has had no rehearsal.
                self._failed_at.add(len(state.cache))
                if (count := len(self._failed_at)) >= _FIRST_FAILURES:
                    what = f"has failed on each of this run's first {count} sets of data"
                    raise _never_worked(what, error) from error
            raise


def _never_worked(what: str, cause: Exception) -> SurrogateError:
    return SurrogateError(
        f"the surrogate {what} ({type(cause).__name__}: {cause}); mend that, or choose the method "
        "'quadratic', which needs no treed GP"
    )


class Guard:
    """Turns the errors of one model into a single warning."""

    def __init__(self, name: str = "the surrogate") -> None:
        self._name = name
        self.tripped = False  # whether the latest block raised
        self._warned = False

    @contextmanager
    def errors(self) -> Iterator[None]:
        """Suppress any error in the block but a `SurrogateError`, and warn if it is the first."""
        self.tripped = False
        try:
            yield
        except SurrogateError:
            self.tripped = True
            raise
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
