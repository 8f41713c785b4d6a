"""When to run a good point again: to tell an outage from a region that fails, or to prove noise.

Such a *control* is the only evaluation that a run without noise repeats. `outliers.py` has the
third reason for one, and says what a control shows.
"""

import math

import numpy as np

from mads_tgp_jax.engine.noise import may_be_noisy
from mads_tgp_jax.engine.study import Study
from mads_tgp_jax.problem.evaluation import CONTROL, Record

_LEAST_STREAK = 5  # failures in a row
_CHANCE = 1e-4  # of so long a streak, if points fail independently at the run's rate
_NOISE_PERIOD = 5  # the fewest evaluations between two looks for noise


class OutageError(OSError):
    """The simulator is down: it fails even at a point where it has worked.

    The failures of the outage cost no budget. With a journal, the same call runs those points
    again. The attribute `result` holds the run so far.

    Examples:
        >>> calls = []
        >>> def simulate(x):
        ...     calls.append(x)
        ...     if len(calls) > 10:
        ...         raise ConnectionError("no licence")
        ...     return x @ x
        >>> try:
        ...     mt.minimize(simulate, bounds=[(-1, 2)] * 2, method="mads")
        ... except mt.OutageError as error:
        ...     print(error.result.nfev)
        10
    """


class Controls:
    """Decides on controls from the ledger alone, so a run that resumes takes up where it was."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._streak_of_outage: int | None = None  # where it begins among the true evaluations

    def due(self) -> Record | None:
        """The record to run again, if any."""
        study, ledger = self._study, self._study.ledger
        if ledger.last_good is None or not study.options.has_controls:
            return None
        if any(record.step == CONTROL for record in study.pending.values()):
            return None
        if ledger.failed_in_a_row >= _LEAST_STREAK:
            return ledger.last_good if ledger.failed_in_a_row >= self._long_streak() else None
        count, is_last = len(ledger.true), study.is_about_to_end
        is_time = not study.mads.designing and (
            is_last or count % max(_NOISE_PERIOD, count // 100) == 0
        )
        is_open = (
            ledger.outliers.noise is None
            and not (study.problem.noisy or study.suspects)
            and study.best
            and study.best.id >= 0
        )
        return study.best if is_time and is_open and may_be_noisy(study.mads.state) else None

    def check(self) -> None:
        """Raises `OutageError` once enough controls have failed. Call it after each result."""
        ledger = self._study.ledger
        if not ledger.failed_in_a_row or ledger.true[-1].step != CONTROL:
            return
        streak = ledger.true[-ledger.failed_in_a_row :]
        # A simulator that fails at random needs a longer streak, and so more controls too.
        long, controls = self._long_streak(), sum(record.step == CONTROL for record in streak)
        if len(streak) >= long and controls >= long // 2:
            self._streak_of_outage = len(ledger.true) - len(streak)
            raise OutageError(
                f"the simulator seems to be down: the last {len(streak)} calls failed, even at a "
                f"point where it had worked. The last: {streak[-1].outcome.error}. These calls "
                "cost no budget, and a run that resumes from its journal makes them again"
            )

    def lost_to_outage(self) -> list[Record]:
        """The failures since the outage began, if there is one."""
        if self._streak_of_outage is None:
            return []
        return [r for r in self._study.ledger.true[self._streak_of_outage :] if r.outcome.failed]

    def _long_streak(self) -> int:
        """It is twice as long after each streak that a control has shown to be no outage."""
        ledger = self._study.ledger
        before = ledger.true[: len(ledger.true) - ledger.failed_in_a_row]
        failed = np.array([record.outcome.failed for record in before], dtype=bool)
        rate = (failed.sum() + 1) / (len(before) + 2)  # Laplace's rule of succession
        is_control = np.array([record.step == CONTROL for record in before], dtype=bool)
        passed = int((is_control & ~failed)[1:][failed[:-1]].sum())
        return max(_LEAST_STREAK, math.ceil(math.log(_CHANCE) / math.log(rate))) * 2**passed
