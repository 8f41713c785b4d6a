"""How a run ended, in a status and in words."""

from itertools import compress

import numpy as np

from mads_tgp_jax.engine.history import History, outputs_at, recent_gain
from mads_tgp_jax.engine.study import Status, Study
from mads_tgp_jax.engine.unbounded import runs_away
from mads_tgp_jax.problem.evaluation import Answer, Record

_MOST_LISTED = 8  # of the limits that a point misses
_LIMITS = (Status.BUDGET_SPENT, Status.TIME_SPENT, Status.STALLED)
_FINISHED = (Status.CONVERGED, Status.TARGET_REACHED, *_LIMITS)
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
    Status.NOISY: "{name} is noisy: one point gave {0}, and then {1}. So the best value is a lucky "
    "one. Give noisy=True, with the same journal or with known=result.history.",
    Status.UNBOUNDED: "The problem looks unbounded: {name} kept {way} as the variables ran off, or "
    "reached a size of {size:g}, beyond which it counts as missing. Check its sign, and add any "
    "missing bounds or constraints. If the optimum does lie that far out, rescale.",
}


def verdict(study: Study, answer: Answer) -> dict[str, bool | int | str]:
    """The result's fields `success`, `status`, `message` and `converged`."""
    problem, stop, best = study.problem, study.status, answer.record
    goal, frame = problem.goal, study.options.space.frame(study.mads.state.mesh.first_frame)
    has_ended = stop in (Status.CONVERGED, *_LIMITS)
    if has_ended and study.best and runs_away(study.best, study.ledger.true, problem, frame):
        stop = Status.UNBOUNDED
    elif stop in _FINISHED and study.ledger.outliers.noise and not problem.noisy:
        stop = Status.NOISY
    feasible = best is not None and answer.is_sure and bool(goal.feasible(best.outcome.c))
    status, way = stop, "falling" if goal.signs[0] > 0 else "rising"
    values = [f"{goal.signs[0] * value:.6g}" for value in study.ledger.outliers.noise or ()]
    sentences = [
        _MESSAGES[stop].format(*values, name=goal.objectives[0], way=way, size=goal.missing_size)
    ]
    if stop is Status.CONVERGED and problem.variables.box.rows:
        sentences = ["Every row of the candidates that could be the answer has been run."]
    if stop in (Status.BUDGET_SPENT, Status.TIME_SPENT) and not (problem.noisy or study.suspects):
        sentences.append(recent_gain(History(problem, study.records)))
    if not feasible:
        failure, advice = _without_feasible_point(study, best)
        status, sentences = (
            (failure, [advice]) if stop in _FINISHED else (stop, [*sentences, advice])
        )
    elif stop not in (*_FINISHED, Status.RUNNING, Status.UNBOUNDED, Status.NOISY):
        sentences.append(GO_ON)
    if problem.noisy and best is not None and np.isnan(answer.deviation).any():
        sentences.append("No model could be fitted, so fun and maxcv are single noisy values.")
    elif not answer.is_sure:
        sentences.append(f"The chance that x is feasible is {answer.chance:.2f}.")
    if feasible and goal.n_objectives > 1:
        sentences.append("x is the point of the front that is nearest to the ideal one.")
    success = feasible and stop in (*_FINISHED, Status.STOPPED_BY_CALLBACK)
    # A method that searches on for a better basin ends on its budget, converged or not.
    converged = success and study.mads.has_converged and not problem.noisy
    sentences += [study.ledger.outage(), _CONVERGED_BEFORE * (converged and stop in _LIMITS)]
    sentences += [_unconfirmed(study, record) for record in study.suspects]
    message = " ".join(filter(None, sentences))
    return {"success": success, "status": int(status), "message": message, "converged": converged}


def _unconfirmed(study: Study, suspect: Record) -> str:
    """What to say of a result that may be garbage, and that has had no control."""
    problem, is_withheld = study.problem, suspect in study.withheld
    given = outputs_at(problem, suspect).items()
    outputs = ", ".join(f"{name} = {value}" for name, value in given if not np.ndim(value))
    return (
        f"One call gave {outputs} at {problem.variables.stated(suspect.x)}, which may be garbage"
        f"{', and is not taken as an answer' * is_withheld}. The run's next call would repeat it."
    )


def _without_feasible_point(study: Study, best: Record | None) -> tuple[Status, str]:
    if best is None and study.records and study.records[-1].outside:
        return Status.NOT_FEASIBLE, "No result so far lies within the bounds: raise max_evals."
    if best is None:
        last = f" (the last: {study.records[-1].outcome.error})" if study.records else ""
        return Status.ALL_FAILED, (
            f"No feasible point found: no evaluation gave all of its outputs{last}. "
            "Read result.history.error, then try an x0 that is known to work, or tighter bounds."
        )
    goal, c = study.problem.goal, best.outcome.c
    has_converged = study.status is Status.CONVERGED
    more = "another seed, a larger n_initial" if has_converged else "a larger max_evals"
    more = "a larger equality_tolerance, " * bool(goal.equalities) + more
    values = study.problem.variables.params(best.x) | outputs_at(study.problem, best)
    broken = list(compress(goal.limits_of(len(c)), goal.violated(c)))
    values |= goal.quantities(best.outcome, values)[0]
    worst = {limit: limit.worst(np.ravel(values[limit.name])) for limit in broken[:_MOST_LISTED]}
    misses = [
        f"{limit} ({limit.name if limit.written else 'it'} is {value:.6g})"
        for limit, value in worst.items()
    ]
    misses += ["and others"] * (len(broken) > _MOST_LISTED)
    nearest = f"misses {', '.join(misses)}" if misses else "may miss a limit"
    return Status.NOT_FEASIBLE, (
        f"No feasible point found; the nearest {nearest}. Check or ease the limits, or try {more} "
        "or a feasible x0."
    )
