"""Watching a run's calls of a program for signs that its output is misread."""

import warnings

from mads_tgp_jax.problem.evaluation import Outcome

_FIRST_CALLS = 5


class OutputWatch:
    """Looks at each call in the main process, since a worker's warning would not be seen."""

    def __init__(self, has_worked: bool) -> None:
        """`has_worked`: an earlier part of this run read outputs from the program."""
        self._has_warned = False
        self._calls_left = 0 if has_worked else _FIRST_CALLS
        self._counts: set[int | None] = set()

    def see(self, call: list[Outcome]) -> None:
        """Warns once of ambiguous output. Raises if the first calls all print one wrong count."""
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
