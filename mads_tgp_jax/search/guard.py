"""What the failure of a surrogate means for a run.

The poll can go on without a surrogate that fails now and then. A treed GP that has never worked
ends the run, which would otherwise spend its budget on a weaker method than the one asked for.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from mads_tgp_jax.mads.state import State
from mads_tgp_jax.variables.box import Box

_SELF_TESTS = 2  # Even easy data can meet a numerical failure once.
_FIRST_FAILURES = 3  # Failures on so many different sets of evaluations end the run.


class SurrogateError(RuntimeError):
    """The treed GP of the method "hybrid" or "tgp" has never worked, so the run has stopped.

    It is raised if the surrogate fails on easy test data, or on each of the run's first three sets
    of data. Its `__cause__` is the latest failure. A surrogate that has worked once causes only a
    warning when it fails.

    From `minimize`, the error has the evaluations so far in its `result` attribute. An `Optimizer`
    keeps them, and still takes results.

    Examples:
        Fall back on a method without a treed GP. With a journal, no evaluation is lost.

        >>> broken = mt.TreedGP(kernel=lambda u, v: np.nan * u.sum(), max_leaves=1)
        >>> options = {"bounds": [(-1, 1)], "max_evals": 20, "journal": "fallback.jsonl"}
        >>> try:
        ...     result = mt.minimize(lambda x: x @ x, surrogate=broken, **options)
        ... except mt.SurrogateError:
        ...     result = mt.minimize(lambda x: x @ x, method="quadratic", **options)
        >>> round(result.fun, 3)
        0.0
    """


class StartupCheck:
    """Watches a treed GP until it has worked on the run's data. Its user then sets `has_worked`."""

    def __init__(self, fit_easy_data: Callable[[Box, np.random.Generator], None]) -> None:
        """`fit_easy_data` fits and predicts within the bounds, without any effect on the run."""
        self._fit_easy_data = fit_easy_data
        self.has_worked = self._has_passed = False
        self._failed_at: set[int] = set()  # the number of evaluations at each failure

    def self_test(self, bounds: Box) -> None:
        """Raise if the surrogate fails on easy data: a fault of the model or the installation."""
        if self._has_passed:
            return
        for seed in range(_SELF_TESTS):
            try:
                self._fit_easy_data(bounds, np.random.default_rng(seed))
            except Exception as error:
                cause = error
            else:
                self._has_passed = True
                return
        raise _never_worked("fails even on easy test data", cause) from cause

    @contextmanager
    def attempt(self, state: State) -> Iterator[None]:
        """An error in the block passes on as it is, unless it shows that the model is of no use."""
        try:
            yield
        except Exception as error:
            if not self.has_worked:
                self.self_test(state.mesh.bounds)  # A resumed run has not had one yet.
                self._failed_at.add(len(state.cache))
                if (count := len(self._failed_at)) >= _FIRST_FAILURES:
                    what = f"has failed on each of this run's first {count} sets of data"
                    raise _never_worked(what, error) from error
            raise


def _never_worked(what: str, cause: Exception) -> SurrogateError:
    return SurrogateError(
        f"the surrogate {what} ({type(cause).__name__}: {cause}); fix that, or choose the method "
        "'quadratic', which needs no treed GP"
    )


def require_finite(prediction: np.ndarray) -> np.ndarray:
    """Return `prediction`, or raise if it holds NaN or infinity."""
    if not np.isfinite(prediction).all():
        raise FloatingPointError("the surrogate predicted a value that is not finite")
    return prediction


class Guard:
    """Turns the errors of one search into a single warning."""

    def __init__(self, name: str = "the surrogate") -> None:
        self._name, self._warned = name, False

    @contextmanager
    def errors(self) -> Iterator[None]:
        """Suppress any error in the block but a `SurrogateError`, and warn if it is the first."""
        try:
            yield
        except SurrogateError:
            raise
        except Exception as error:
            if not self._warned:
                self._warned = True
                message = (
                    f"{self._name} failed ({type(error).__name__}: {error}); its search is "
                    "skipped whenever that happens, and the poll goes on"
                )
                warnings.warn(message, RuntimeWarning, stacklevel=1)
