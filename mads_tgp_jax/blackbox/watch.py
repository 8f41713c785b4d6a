"""Watching a run's calls of a program for signs that its output is misread."""

import warnings
from collections.abc import Sequence

import numpy as np

from mads_tgp_jax.blackbox.function import AmbiguousOutputError
from mads_tgp_jax.problem.evaluation import Outcome

_FIRST_CALLS = 5


class OutputWatch:
    """Looks at each call in the main process, since a worker's warning would not be seen."""

    def __init__(self, has_worked: bool, names: Sequence[str]) -> None:
        """`has_worked`: an earlier part of this run read outputs. `names` are those of the goal."""
        self._names = names
        self._units: dict[tuple[bool, str], str] = {}  # by whether it is cheap, and by name
        self._has_warned = False
        self._calls_left = 0 if has_worked else _FIRST_CALLS
        self._counts: set[int | None] = set()

    def screened(self, outcome: Outcome, is_cheap: bool) -> Outcome:
        """A deck's outcome, or an error in its place if an output has changed its unit."""
        for name in self._names if outcome.units is not None else ():
            unit = (outcome.units or {}).get(name.lower(), "")
            has_size = 0 < np.abs((outcome.outputs or {}).get(name, 0)).max() < np.inf
            if has_size and unit != (first := self._units.setdefault((is_cheap, name), unit)):
                error = AmbiguousOutputError(
                    f"{name!r} is printed in {first!r} by one call, and in {unit!r} by another. "
                    "Under [simulator.read], or in the Deck's read, give it a rule with the unit "
                    'of its limits, or with unit = "" if those words are no units'
                )
                folder = outcome.folder if is_cheap else None  # A true one stays, to be read anew.
                return Outcome(error=str(error), exception=error, folder=folder)
        return outcome

    def see(self, call: list[Outcome]) -> None:
        """Passes on the first warning. Raises if the first calls all print one wrong count."""
        warning = next((outcome.warning for outcome in call if outcome.warning), None)
        if warning and not self._has_warned:
            self._has_warned = True
            warnings.warn(warning, UserWarning, stacklevel=2)
        if not self._calls_left:
            return
        self._calls_left -= 1
        self._counts |= {outcome.wrong_count for outcome in call}
        if not self._calls_left and len(self._counts) == 1 and (count := self._counts.pop()):
            raise ValueError(
                f"the first {_FIRST_CALLS} calls of the program all ended well but printed "
                f"{count} number{'s' * (count > 1)}, so the run was stopped. The last: "
                f"{call[-1].error}. Make the program agree with n_constraints, or with "
                "BB_OUTPUT_TYPE in a parameter file. A journal or a cache file keeps these calls "
                "as failures: delete the journal, and their lines in the cache file."
            )
