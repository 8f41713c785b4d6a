"""What a run hands back."""

import contextlib
import os
from dataclasses import replace
from enum import IntEnum
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import cloudpickle
import numpy as np
from scipy.optimize import OptimizeResult

from mads_tgp_jax._common.arrays import MISSING_SIZE
from mads_tgp_jax._common.checks import did_you_mean, whole_number
from mads_tgp_jax.engine.history import History, Log, spec_of
from mads_tgp_jax.problem.evaluation import Answer, Record
from mads_tgp_jax.problem.goal import Goal
from mads_tgp_jax.variables.box import widened
from mads_tgp_jax.variables.levels import decode
from mads_tgp_jax.variables.naming import Naming
from mads_tgp_jax.variables.tables import Condition, Table

if TYPE_CHECKING:
    from mads_tgp_jax.tgp.model import TreedGP
    from mads_tgp_jax.tgp.posterior import Posterior


class Context(NamedTuple):
    """What a report needs of a run, beside the fields of its result."""

    problem: dict[str, Any]  # as in a journal's header
    records: list[Record]  # the known points, and then the history's
    answer: Answer
    noisy: bool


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
        """A fit of the objective, or of `c[constraint]`, to the run's points that gave it.

        With named outputs, give any one's name, as in `surrogate("stress")`; known points are
        then fitted too. Of several objectives, `objective` is the index of one. `model` is by
        default the run's `surrogate`, or else `TreedGP()`. It takes points as `fun` does, such as
        `result.params`.
        """
        from mads_tgp_jax.tgp.model import TreedGP

        history = self.history
        x, y = history.x, np.where(history.cheap, np.nan, _output(history, constraint, objective))
        if history.goal is not None and len(known := known_of(self)):
            with contextlib.suppress(ValueError):  # The known points may lack a recorded output.
                y = np.append(y, _output(known, constraint, objective))
                x = np.vstack([x, known.x])
        if not (given := np.isfinite(y)).any():
            raise ValueError("no evaluation gave this output, so there is nothing to fit")
        model = model or vars(self).get("_model") or TreedGP()
        table = _table(x[given], history.naming)
        return model.fit(table, y[given], seed, log=history.naming.logs)

    def __repr__(self) -> str:
        """SciPy's formatter takes a dict within for a result, and fails on a label in it."""
        fields = {
            name: repr(own) if name in ("params", "outputs") else own for name, own in self.items()
        }
        return repr(OptimizeResult(fields))

    def note_convergence(self, converged: bool) -> None:
        """A method that searches on for a better basin ends on its budget, converged or not."""
        self["converged"] = bool(converged and self.success)
        if self.converged and self.status in (
            Status.BUDGET_SPENT,
            Status.TIME_SPENT,
            Status.STALLED,
        ):
            self["message"] += f" {_CONVERGED_BEFORE}"

    def with_context(self, context: Context, model: "TreedGP | None", free: np.ndarray) -> Self:
        """These are kept out of the fields, which are SciPy's."""
        if model is not None and isinstance(weights := model.input_weights, tuple):
            model = replace(model, input_weights=widened(np.array(weights), free, 0.0).tolist())
        self.__dict__.update(_model=model and replace(model, device=None), _context=context)
        return self

    def __getstate__(self) -> bytes:
        kept = {name: vars(self).get(name) for name in ("_model", "_context")}
        return cloudpickle.dumps(kept)  # The model may hold a lambda.

    def __setstate__(self, state: Any) -> None:
        kept = cloudpickle.loads(state)  # An earlier release kept the model alone.
        self.__dict__.update(kept if isinstance(kept, dict) else {"_model": kept})

    def report(self, path: str | os.PathLike[str] = "report.html") -> Path:
        """Write one self-contained HTML page about the run, and return its path.

        A notebook shows the same as the result's own display. It fits treed GPs, for some seconds.
        """
        from mads_tgp_jax.report import run_of_result, write_page

        return write_page(run_of_result(self), Path(path))

    def _repr_html_(self) -> str | None:
        from mads_tgp_jax.report import fragment, run_of_result

        if context_of(self) is not None and "_html" not in vars(self):
            self.__dict__["_html"] = fragment(run_of_result(self))
        return vars(self).get("_html")


def context_of(result: Any) -> Context | None:
    """None for what is not a result, or was pickled by an earlier release."""
    return vars(result).get("_context") if isinstance(result, Result) else None


def known_of(result: Result) -> History:
    """The points that the run was given."""
    context, history = context_of(result), result.history
    known = [record for record in (context.records if context else ()) if record.id < 0]
    return Log(history.x.shape[1], history.naming, spec_of(history), known).history()


def with_doubts(f: Any, deviation: Any, separator: str = ", ") -> str:
    """Each objective, and under noise its deviation."""
    if deviation is None:
        return separator.join(f"{value:.10g}" for value in np.ravel(f))
    pairs = zip(np.ravel(f), np.ravel(deviation), strict=True)
    return separator.join(f"{value:.6g} ± {doubt:.2g}" for value, doubt in pairs)


def _table(x: np.ndarray, naming: Naming) -> Table:
    """The points as `fun` got them: with labels if they have names, and otherwise with indices."""
    steps = dict(naming.grids) | {i: int(dict(naming.grids).get(i, 1)) for i in naming.integers}
    choices = {i: list(labels) for i, labels in naming.choices.items()}
    if naming.names is None:
        indices = {i: list(map(float, range(len(labels)))) for i, labels in choices.items()}
        return Table(list(x.T), declared=indices, steps=steps)
    columns = list(decode(x, choices).T)
    names, stand_ins = naming.names, naming.values(np.zeros(x.shape[1]) + naming.conditions.resting)
    conditions = [
        Condition(names[i], names[choice], [choices[choice][k] for k in labels], stand_ins[i])
        for i, choice, labels in naming.conditions.needs
    ]
    return Table(columns, list(names), choices, steps, choices, conditions)


def _output(history: History, constraint: Any, objective: Any) -> np.ndarray:
    if constraint is not None and objective is not None:
        raise ValueError("a surrogate is of one output: give constraint or objective")
    if isinstance(name := objective if constraint is None else constraint, str):
        return _named_output(history, name)
    if constraint is not None:
        if (j := whole_number("constraint", constraint, 0)) >= history.c.shape[1]:
            raise ValueError(f"there is no c[{j}] among {history.c.shape[1]} constraints")
        return history.c[:, j]
    k = spec_of(history).objectives
    i = whole_number("objective", objective, 0) if objective is not None else 0 if k == 1 else k
    if i >= k:
        raise ValueError(f"there are {k} objectives: give objective=0 to {k - 1}")
    return history.f.reshape(-1, k)[:, i]


def _named_output(history: History, name: str) -> np.ndarray:
    if history.goal is None:
        raise ValueError(f"this run's outputs have no names: give an index into c, not {name!r}")
    if (column := history.outputs.get(name)) is None:
        raise ValueError(f"there is no output {name!r}{did_you_mean(name, history.outputs)}")
    if column.dtype == object:
        raise ValueError(f"the output {name!r} holds text, which cannot be fitted")
    return np.where(np.abs(column) < MISSING_SIZE, column, np.nan)


class Status(IntEnum):
    """Why a run ended: `result.status`."""

    RUNNING = -1
    CONVERGED = 0
    BUDGET_SPENT = 1
    NOT_FEASIBLE = 2
    ALL_FAILED = 3
    INTERRUPTED = 4
    STOPPED_BY_CALLBACK = 5
    ERROR = 6
    TARGET_REACHED = 7
    TIME_SPENT = 8
    UNBOUNDED = 9
    STALLED = 10


_FINISHED = {Status.CONVERGED, Status.BUDGET_SPENT, Status.TARGET_REACHED, Status.TIME_SPENT}
_FINISHED |= {Status.STALLED}
GO_ON = "To go on, repeat the call if it has a journal, or add known=result.history."
_CONVERGED_BEFORE = (
    "The mesh had reached its minimum size, so x is a local optimum as far as the poll can tell, "
    "and the rest of the run found no better one."
)
_MESSAGES = {
    Status.RUNNING: "The run is under way.",
    Status.CONVERGED: "The mesh reached its minimum size. The point may be a local optimum: "
    "to look for a better one, try another seed or a larger n_initial.",
    Status.BUDGET_SPENT: "The budget was spent. A larger max_evals may find a better point.",
    Status.INTERRUPTED: "The run was interrupted.",
    Status.STOPPED_BY_CALLBACK: "The callback stopped the run.",
    Status.ERROR: "An error ended the run.",
    Status.TARGET_REACHED: "A feasible point reached the target.",
    Status.TIME_SPENT: "The time limit was reached.",
    Status.STALLED: "The run had stopped gaining. A larger patience may find a better point.",
    Status.UNBOUNDED: "The problem looks unbounded: f kept falling as x ran off, or reached the "
    "least value that can be told from a missing one, -1e20. Check the sign of f, and add any "
    "missing bounds or constraints. If the optimum does lie that far out, rescale.",
}


def make_result(
    history: History, answer: Answer, stop: Status, nit: int, remark: str, noisy: bool
) -> Result:
    """`stop` is why the run ended."""
    best = answer.record
    outputs, naming = spec_of(history), history.naming
    maxcv = np.nan if best is None else outputs.largest_violation(best.outcome.c)
    feasible = best is not None and answer.is_sure and bool(outputs.feasible(best.outcome.c))
    finished = stop in _FINISHED
    if feasible:
        status = stop
        can_go_on = not finished and stop not in (Status.RUNNING, Status.UNBOUNDED)
        message = _MESSAGES[stop] + (f" {GO_ON}" if can_go_on else "")
    else:
        status, advice = _without_feasible_point(history, best, stop)
        status, message = (status, advice) if finished else (stop, f"{_MESSAGES[stop]} {advice}")
    deviation = np.full(history.f.shape[1:], answer.deviation)
    estimates = {"fun_std": deviation if deviation.ndim else float(deviation)}
    estimates["feasible_probability"] = answer.chance
    if noisy and best is not None and np.isnan(answer.deviation).any():
        message += " No model could be fitted, so fun and maxcv are single noisy values."
    elif not answer.is_sure:
        message += f" The chance that x is feasible is {answer.chance:.2f}."
    fun = np.full(history.f.shape[1:], np.nan if best is None else outputs.signed(best.outcome.f))
    if feasible and fun.ndim:
        message += " x is the point of the front that is nearest to the ideal one."
    params = {"params": best and naming.stated(best.x)} if naming.names else {}
    named: dict[str, Any] = {}
    if outputs.goal is not None:
        named["outputs"] = best and dict(best.outcome.outputs or {})
        message = _in_the_goals_words(message, outputs.goal)
    if best is not None and best.outcome.folder and os.path.isdir(best.outcome.folder):
        named["folder"] = Path(best.outcome.folder)
    return Result(
        x=np.full(history.x.shape[1], np.nan) if best is None else best.x.copy(),
        **params,
        fun=fun if fun.ndim else float(fun),
        **named,
        **estimates if noisy else {},
        maxcv=maxcv,
        success=feasible and (finished or stop is Status.STOPPED_BY_CALLBACK),
        status=int(status),
        message=f"{message} {remark}".rstrip(),
        nfev=int((~history.cheap).sum()),
        nit=nit,
        history=history,
    )


def _in_the_goals_words(message: str, goal: Goal) -> str:
    name, way = goal.objectives[0], "falling" if goal.signs[0] > 0 else "rising"
    unbounded = (
        f"The problem looks unbounded: {name} kept {way} as the variables ran off, or reached a "
        "size of 1e20. Check whether it should be minimized or maximized, and add any missing "
        "bounds or limits."
    )
    return message.replace(_MESSAGES[Status.UNBOUNDED], unbounded)


def _without_feasible_point(
    history: History, best: Record | None, stop: Status
) -> tuple[Status, str]:
    if best is None:
        last = f" (the last: {history.error[-1]})" if len(history) else ""
        return Status.ALL_FAILED, (
            f"No feasible point found: no evaluation gave all of its outputs{last}. "
            "Read result.history.error, then try an x0 that is known to work, or tighter bounds."
        )
    more = "another seed, a larger n_initial" if stop is Status.CONVERGED else "a larger max_evals"
    more = "a larger equality_tolerance, " * bool(history.equalities) + more
    if (goal := history.goal) is not None:
        outputs = history.naming.params(best.x) | dict(best.outcome.outputs or {})
        broken = compress(goal.limits, spec_of(history).violated(best.outcome.c))
        misses = ", ".join(f"{own} (it is {outputs[own.name]:.6g})" for own in broken)
        nearest = f"misses {misses}" if misses else "may miss a limit"
        return Status.NOT_FEASIBLE, (
            f"No feasible point found; the nearest {nearest}. Ease a limit, or try {more} or a "
            "feasible x0."
        )
    return Status.NOT_FEASIBLE, (
        "No feasible point found; x is the least violating one. Check that c <= 0 means "
        f"feasible, then try {more} or a feasible x0."
    )
