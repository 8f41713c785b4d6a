"""Telling a misspelt output from one that is only missing at some points."""

import math
import re
import warnings
from collections.abc import Iterable

import numpy as np

from mads_tgp_jax._common.checks import MOST_LISTED, nearest_name
from mads_tgp_jax.problem.evaluation import Outcome
from mads_tgp_jax.problem.expressions import parse
from mads_tgp_jax.problem.goal import NOT_ONE_NUMBER
from mads_tgp_jax.problem.problem import Problem

# So many results must lack a name. A simulator may well omit an output at the first few points.
RESULTS_IF_MISSPELT = 3
RESULTS_OTHERWISE = 20


class AbsentOutputs:
    """Keeps the goal's names that no result has had."""

    def __init__(self, problem: Problem) -> None:
        self._goal, self._variables = problem.goal, problem.variables.names
        self._wanted, self.absent = problem.goal.names, problem.outputs
        self.fault: str | None = None  # of the vectors' lengths, if all results so far have one
        self.has_suited = not problem.goal.is_named  # whether a result has had no such fault
        self._others: dict[str, None] = {}  # the names that results do have
        self._results = 0

    def see(self, outcomes: Iterable[Outcome]) -> "AbsentOutputs":
        for outcome in outcomes:
            if outcome.outputs:
                self._others |= dict.fromkeys(outcome.outputs)
                if self.absent:
                    needed = self._goal.needs(self._variables, self._others)
                    self.absent = [n for n in self.absent if n in needed and n not in self._others]
                if not (self.has_suited or self.absent):
                    values, faults = self._goal.quantities(
                        outcome, dict.fromkeys(self._variables, 1)
                    )
                    self.fault = next(iter(faults.values()), None)
                    self.has_suited = not any(np.isnan(v).any() for v in values.values())
                self._results += 1
        return self

    def check(
        self, if_misspelt: float = RESULTS_IF_MISSPELT, otherwise: float = RESULTS_OTHERWISE
    ) -> None:
        """Raises for a name that enough results have lacked, or for vectors that never suit."""
        if self.fault and (self._results >= if_misspelt or NOT_ONE_NUMBER in self.fault):
            raise ValueError(self.fault)
        for name in self.absent:
            slip = self._misspelling(name, self._others)
            mistake = self._mistake_in(name)
            if self._results >= (if_misspelt if slip or mistake else otherwise):
                hint = f"the nearest name is {slip!r}, among" if slip else "they have"
                listed = ", ".join(map(repr, list(self._others)[:MOST_LISTED]))
                raise ValueError(
                    f"no result has the output {name!r}: {hint} {listed}. Mend the "
                    "name, or start from an x0 at which the simulator gives it" + mistake
                )

    def check_journaled(self) -> None:
        """A name that old results lack may be of an output that the simulator has since gained."""
        if NOT_ONE_NUMBER not in (self.fault or ""):  # Its vectors may have been mended too.
            self.fault = None
        self.check(otherwise=math.inf)
        if self.absent and self._results >= RESULTS_IF_MISSPELT:
            message = (
                f"none of the journal's {self._results} results has "
                f"{' or '.join(map(repr, self.absent))}, so none of them can be the answer"
            )
            warnings.warn(message, UserWarning, stacklevel=5)

    def check_new(self, outcomes: list[Outcome]) -> None:
        """Of results that the user still holds, so that the first slip can be refused."""
        for outputs in (outcome.outputs or {} for outcome in outcomes):
            new = [name for name in outputs if name not in self._others]
            for name in self._goal.needs(self._variables, [*self._others, *outputs]):
                if name not in outputs and (slip := self._misspelling(name, new)):
                    raise ValueError(
                        f"a result lacks {name!r}, and the nearest name is {slip!r}: mend it, or "
                        f"if both are meant, give {name!r} as NaN"
                    )
        self.see(outcomes).check()

    def _mistake_in(self, name: str) -> str:
        """If the name was taken as one only because it is a bad expression, the mistake in that."""
        try:
            if not set(re.findall(r"\w+", name)).isdisjoint([*self._variables, *self._others]):
                parse(name)
        except ValueError as error:
            return f". Or if it is no name: {error}" * bool(re.search(r"[-+*/%(\[]", name))
        return ""

    def _misspelling(self, name: str, given: Iterable[str]) -> str | None:
        # gain1 and gain2 are two outputs, and not one that is misspelt.
        unused = (other for other in given if other not in self._wanted)
        return nearest_name(name, [other for other in unused if _letters(other) != _letters(name)])


def _letters(name: str) -> str:
    return "".join(character for character in name if not character.isdigit())
