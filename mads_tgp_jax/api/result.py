"""What a run hands back."""

import os
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import cloudpickle
import numpy as np
from scipy.optimize import OptimizeResult

from mads_tgp_jax.api.surrogate import fitted
from mads_tgp_jax.api.verdict import verdict
from mads_tgp_jax.engine.history import History, outputs_at
from mads_tgp_jax.engine.study import Study
from mads_tgp_jax.problem.evaluation import Answer, Record
from mads_tgp_jax.report import Run, fragment, write_page
from mads_tgp_jax.variables.box import widened

if TYPE_CHECKING:
    from mads_tgp_jax.tgp.model import TreedGP
    from mads_tgp_jax.tgp.posterior import Posterior


class _Context(NamedTuple):
    """What a result's methods need. It is kept out of the fields, which are SciPy's."""

    known: list[Record]
    answer: Answer
    model: "TreedGP | None"


class Result(OptimizeResult):
    """SciPy's result, which a notebook shows as a report."""

    def surrogate(
        self,
        constraint: int | str | None = None,
        *,
        objective: int | str | None = None,
        model: "TreedGP | None" = None,
        seed: int | None = 0,
    ) -> "Posterior":
        """Fit a treed GP to the objective, or to `c[constraint]`, at the run's points that gave it.

        With named outputs, give any one's name, or a vector's entry as "y[0]". Known points are
        then fitted too, and a catalogue's column of names is left out. Of several
        objectives, `objective` is the index of one. `model` is by default the run's `surrogate`, or
        else `TreedGP()`. The posterior takes points as `fun` does, such as `result.params`.

        Examples:
            >>> mean, variance = result.surrogate("stress").predict(result.params)
            >>> mean.shape
            (1,)
        """
        from mads_tgp_jax.tgp.model import TreedGP

        history, context = self.history, _context_of(self)
        if history.problem.goal.is_named:
            history = History(history.problem, [*history.records, *context.known])
        return fitted(model or context.model or TreedGP(), history, constraint, objective, seed)

    def report(
        self, path: str | os.PathLike[str] = "report.html", units: Mapping[str, str] | None = None
    ) -> Path:
        """Write one self-contained HTML page about the run, and return its path.

        A notebook shows the same as the result's display. It fits treed GPs, for some seconds.
        `units` has the unit of any variable or output, by its name.

        Examples:
            >>> result.report("wing.html").name
            'wing.html'
        """
        return write_page(replace(run_of_result(self), units=units or {}), Path(path))

    def _repr_html_(self) -> str:
        if "_html" not in vars(self):
            self.__dict__["_html"] = fragment(run_of_result(self))
        return self.__dict__["_html"]

    def __repr__(self) -> str:
        """SciPy's formatter takes a dict within for a result, and fails on a label in it."""
        nested = {
            name: repr(self[name]) for name in ("params", "outputs", "intervals") if name in self
        }
        return repr(OptimizeResult(self | nested))

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(_context_of(self))  # The model may hold a lambda.

    def __setstate__(self, state: bytes) -> None:
        self.__dict__["_context"] = cloudpickle.loads(state)


def result_of(study: Study) -> Result:
    """The run so far."""
    problem, ledger, answer = study.problem, study.ledger, study.answer()
    variables, goal, best = problem.variables, problem.goal, answer.record

    def of_each_objective(values: Any) -> Any:
        return np.full(goal.n_objectives, values) if goal.n_objectives > 1 else float(values)

    result = Result(x=np.full(len(variables), np.nan) if best is None else best.x.copy())
    if variables.is_named:
        result["params"] = best and variables.params(best.x)
    result["fun"] = of_each_objective(np.nan if best is None else goal.signed(best.outcome.f))
    if goal.is_named:
        result["outputs"] = best and deepcopy(outputs_at(problem, best))
    if best is not None and best.outcome.folder and os.path.isdir(best.outcome.folder):
        result["folder"] = Path(best.outcome.folder)
    if problem.noisy:
        result.update(
            fun_std=of_each_objective(answer.deviation), feasible_probability=answer.chance
        )
    result["maxcv"] = np.nan if best is None else goal.largest_violation(best.outcome.c)
    result.update(verdict(study, answer), nfev=len(ledger.true), nit=study.mads.state.iteration)
    result["history"] = history = History(problem, study.records)
    if goal.n_objectives > 1:  # A known point may be on the front, though it is not in the history.
        places = {record.id: row for row, record in enumerate(study.records)}
        rows = np.array([places.get(record.id, -1) for record in answer.front])
        result["front"] = (History(problem, answer.front, rows) if answer.front else history).front
    if ledger.cheap_cost:
        result["cost"] = float(ledger.spent)
    if (model := study.options.surrogate) is not None and isinstance(model.input_weights, tuple):
        weights = widened(np.array(model.input_weights), study.options.space.free, 0.0)
        model = replace(model, input_weights=weights.tolist())
    model = model and replace(model, device=None)
    result.__dict__["_context"] = _Context(list(ledger.known), answer, model)
    return result


def with_intervals(result: Result) -> Result:
    """For a fit that has an answer, add how well the data fix its parameters."""
    if result.history.problem.goal.is_fit and (run := run_of_result(result)).answer.record:
        from mads_tgp_jax.report.uncertainty import uncertainty_of  # It loads SciPy's statistics.

        found = uncertainty_of(run)
        result.update(found.fields(run.problem.variables.is_named))
        result["message"] = " ".join([result.message, *found.remarks])
    return result


def known_of(result: Result) -> list[Record]:
    """The points that the run was given."""
    return _context_of(result).known


def run_of_result(result: Result) -> Run:
    """The run, for its report."""
    history, (known, answer, _) = result.history, _context_of(result)
    return Run("Report", result.message, history.problem, [*known, *history.records], answer)


def _context_of(result: Result) -> _Context:
    return result.__dict__["_context"]
