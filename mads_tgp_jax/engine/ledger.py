"""A run's results, and all that follows from them alone: the best, the cost, and the failures."""

from dataclasses import replace

import numpy as np

from mads_tgp_jax.engine.absent import AbsentOutputs
from mads_tgp_jax.engine.corrections import count_of_residuals, padded
from mads_tgp_jax.engine.incumbents import Incumbents
from mads_tgp_jax.engine.options import Options
from mads_tgp_jax.engine.outliers import Outliers
from mads_tgp_jax.engine.patience import Patience
from mads_tgp_jax.mads.cache import key
from mads_tgp_jax.problem.composition import Composition
from mads_tgp_jax.problem.evaluation import CONTROL, Evaluation, Outcome, Record
from mads_tgp_jax.problem.feasibility import Standardizer

OUTAGE = 20  # After so many failures in a row, a mesh has shrunk without having converged.


class Ledger:
    """Results are only ever added. To correct one, fill a new ledger."""

    def __init__(self, options: Options, cheap_cost: float) -> None:
        self._options, self._goal, self.cheap_cost = options, options.problem.goal, cheap_cost
        self.known: list[Record] = []  # evaluated elsewhere
        self.outside: list[Record] = []  # the same, but outside the domain
        self.records: list[Record] = []  # this run's evaluations, cheap ones too
        self.true: list[Record] = []  # the same, without those
        self.incumbents, self.patience = Incumbents(self._goal), Patience(self._goal)
        self.told: set[bytes] = set()  # the keys of the points with a true result
        self.spent: float = 0  # in true calls
        self.failed_in_a_row = 0
        self.last_good: Record | None = None  # the latest point at which the simulator has worked
        self.outliers = Outliers(self._goal.n_objectives)
        # The cheap simulator's outputs may have other sizes, so it has other stand-ins.
        self._standard = {cheap: Standardizer(self._goal) for cheap in (False, True)}
        self._n_constraints: int | None = None
        # The first complete result shows what the goal reads. None if that is only plain numbers.
        self.composition: Composition | None = None
        self._awaits_example = self._goal.is_named
        self.residual_counts = {0}  # of the true results; see `padded`

    def add(self, record: Record) -> Evaluation:
        """Gives the record as MADS and the models see it."""
        options, outcome = self._options, record.outcome
        c = self._standard[record.cheap](outcome.c)
        objectives = np.full(self._goal.n_objectives, outcome.f, dtype=float)
        u, parts = options.space.inward(record.x), self._parts_of(record)
        evaluation = Evaluation(u, objectives, c, record.id, record.outside, parts)
        if not record.cheap:
            self.residual_counts.add(count_of_residuals(options.problem, outcome))
        if record.outside and record.id < 0:
            self.outside.append(record)
            return evaluation
        if record.id < 0:
            self.known.append(record)
        else:
            self.records.append(record)
            self.spent += self.cost_of(record) * outcome.counted
        if record.cheap:
            return evaluation
        if record.id >= 0:
            self.true.append(record)
            if record.outside:  # The bounds have changed since. It counts, but is no answer.
                return evaluation
            self.failed_in_a_row = self.failed_in_a_row + 1 if outcome.failed else 0
            self.last_good = self.last_good if outcome.failed else record
        self.outliers.add(record, evaluation.x)
        if record.step == CONTROL:
            return evaluation
        self.told.add(key(record.x))
        if options.patience < np.inf:
            self.patience.add(record)
        if evaluation.complete:
            self.incumbents.add(record)
        return evaluation

    def _parts_of(self, record: Record) -> np.ndarray:
        problem, space = self._options.problem, self._options.space
        if not (self._awaits_example or self.composition):
            return np.empty(0)
        outputs = self._goal.outputs_of(record.outcome)
        if not (record.outcome.error or record.cheap):
            if self.composition is None:
                made = Composition(self._goal, problem.variables, space, outputs)
                self.composition, self._awaits_example = None if made.is_plain else made, False
            elif not self.composition.suits(outputs):  # Only the totals can then be modelled.
                self.composition = None
        return self.composition.parts_of(outputs) if self.composition else np.empty(0)

    def mended(self) -> list[Record]:
        """The results with fewer residuals than a later one, with the missing ones marked."""
        problem, counts = self._options.problem, self.residual_counts
        records = self.known + self.outside + self.true if len(counts) > 2 else []
        outcomes = {r: padded(problem, r.outcome, max(counts)) for r in records}
        short = {r: outcome for r, outcome in outcomes.items() if outcome is not r.outcome}
        return [replace(r, outcome=problem.judge(r.x, outcome)) for r, outcome in short.items()]

    def cost_of(self, record: Record) -> float:
        return self.cheap_cost if record.cheap else 1

    def absent_outputs(self) -> AbsentOutputs:
        """Those of the goal that no result of the true simulator has had."""
        absent = AbsentOutputs(self._options.problem)
        return absent.see(record.outcome for record in self.known + self.true)

    def outage(self) -> str:
        """What to say if the latest results have all been failures."""
        if not self.incumbents.best or (count := self.failed_in_a_row) < OUTAGE:
            return ""
        return f"The last {count} evaluations all failed (the last: {self.true[-1].outcome.error})."

    def misfit(self, outcome: Outcome) -> str | None:
        """Why `outcome` cannot be this problem's, if so. The first sets the constraints' count."""
        if outcome.failed:
            return None
        count, k = len(outcome.c), self._goal.n_objectives
        if np.size(outcome.f) != k:
            return f"there are {np.size(outcome.f)} objectives, but n_objectives is {k}"
        if self._n_constraints not in (None, count):
            return (
                f"the number of constraints changed: there are {count} after "
                f"{self._n_constraints} in earlier evaluations; use NaN for a missing value"
            )
        if misfit := self._goal.misfit(count):
            return misfit
        self._n_constraints = count
        return None
