"""What a run hands back."""

from dataclasses import replace
from enum import IntEnum
from typing import TYPE_CHECKING, Any, Self

import cloudpickle
import numpy as np
from scipy.optimize import OptimizeResult

from mads_tgp_jax._common import markup
from mads_tgp_jax._common.checks import whole_number
from mads_tgp_jax._common.levels import decode
from mads_tgp_jax._common.tables import Table
from mads_tgp_jax.engine.history import History, spec_of
from mads_tgp_jax.spec.box import widened
from mads_tgp_jax.spec.evaluation import Answer, Record
from mads_tgp_jax.spec.naming import Naming, shown

if TYPE_CHECKING:
    from mads_tgp_jax.tgp.model import TreedGP
    from mads_tgp_jax.tgp.posterior import Posterior


class Result(OptimizeResult):
    """SciPy's result, which a notebook shows as a table."""

    def surrogate(
        self,
        constraint: int | None = None,
        *,
        objective: int | None = None,
        model: "TreedGP | None" = None,
        seed: int | None = 0,
    ) -> "Posterior":
        """A fit of the objective, or of `c[constraint]`, to the run's points that gave it.

        Of several objectives, `objective` is the index of one. `model` is by default the run's
        `surrogate`, or else `TreedGP()`. It takes points as `fun` does, such as `result.params`.
        """
        from mads_tgp_jax.tgp.model import TreedGP

        history = self.history
        y = _output(history, constraint, objective)
        if not (given := np.isfinite(y)).any():
            raise ValueError("no evaluation gave this output, so there is nothing to fit")
        model = model or vars(self).get("_model") or TreedGP()
        table = _table(history.x[given], history.naming)
        return model.fit(table, y[given], seed, log=history.naming.logs)

    def __repr__(self) -> str:
        """SciPy's formatter takes a dict within for a result, and fails on a label in it."""
        fields = {name: repr(own) if name == "params" else own for name, own in self.items()}
        return repr(OptimizeResult(fields))

    def note_convergence(self, converged: bool) -> None:
        """A method that searches on for a better basin ends on its budget, converged or not."""
        self["converged"] = bool(converged and self.success)
        if self.converged and self.status in (Status.BUDGET_SPENT, Status.TIME_SPENT):
            self["message"] += f" {_CONVERGED_BEFORE}"

    def with_model(self, model: "TreedGP | None", free: np.ndarray) -> Self:
        """The run's model is kept out of the fields, which are SciPy's."""
        if model is not None and isinstance(weights := model.input_weights, tuple):
            model = replace(model, input_weights=widened(np.array(weights), free, 0.0).tolist())
        object.__setattr__(self, "_model", model and replace(model, device=None))
        return self

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self).get("_model"))  # The model may hold a lambda.

    def __setstate__(self, state: Any) -> None:
        object.__setattr__(self, "_model", cloudpickle.loads(state))

    def _repr_html_(self) -> str:
        x = np.array2string(self.x, precision=6, separator=", ", threshold=40)
        named = [(name, shown(value)) for name, value in (self.get("params") or {}).items()]
        rows = [
            ("fun", with_doubts(self.fun, self.get("fun_std"))),
            *(named or [("x", x)]),
            *([("front", f"{len(self.front)} points")] if "front" in self else []),
            ("maxcv", f"{self.maxcv:g}"),
            ("success", self.success),
            ("message", self.message),
            ("history", repr(self.history).strip("<>").removeprefix("History of ")),
        ]
        return markup.table(rows)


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
    return Table(columns, list(naming.names), declared=choices, steps=steps, choices=choices)


def _output(history: History, constraint: Any, objective: Any) -> np.ndarray:
    if constraint is not None and objective is not None:
        raise ValueError("a surrogate is of one output: give constraint or objective")
    if constraint is not None:
        if (j := whole_number("constraint", constraint, 0)) >= history.c.shape[1]:
            raise ValueError(f"there is no c[{j}] among {history.c.shape[1]} constraints")
        return history.c[:, j]
    k = spec_of(history).objectives
    i = whole_number("objective", objective, 0) if objective is not None else 0 if k == 1 else k
    if i >= k:
        raise ValueError(f"there are {k} objectives: give objective=0 to {k - 1}")
    return history.f.reshape(-1, k)[:, i]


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


_FINISHED = (Status.CONVERGED, Status.BUDGET_SPENT, Status.TARGET_REACHED, Status.TIME_SPENT)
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
    fun = np.full(history.f.shape[1:], np.nan if best is None else best.outcome.f)
    if feasible and fun.ndim:
        message += " x is the point of the front that is nearest to the ideal one."
    params = {"params": best and naming.stated(best.x)} if naming.names else {}
    return Result(
        x=np.full(history.x.shape[1], np.nan) if best is None else best.x.copy(),
        **params,
        fun=fun if fun.ndim else float(fun),
        **estimates if noisy else {},
        maxcv=maxcv,
        success=feasible and (finished or stop is Status.STOPPED_BY_CALLBACK),
        status=int(status),
        message=f"{message} {remark}".rstrip(),
        nfev=len(history),
        nit=nit,
        history=history,
    )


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
    return Status.NOT_FEASIBLE, (
        "No feasible point found; x is the least violating one. Check that c <= 0 means "
        f"feasible, then try {more} or a feasible x0."
    )
