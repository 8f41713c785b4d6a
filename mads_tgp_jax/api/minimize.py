"""`minimize`: the ask/tell core, with a loop around it."""

import inspect
import os
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from mads_tgp_jax._common.checks import positive_number
from mads_tgp_jax.api.options import check_options
from mads_tgp_jax.api.programs import prepared
from mads_tgp_jax.api.result import Result, result_of, with_intervals
from mads_tgp_jax.blackbox.decks.deck import Deck
from mads_tgp_jax.blackbox.function import Blackbox
from mads_tgp_jax.blackbox.workers import Workers
from mads_tgp_jax.engine.opening import open_study
from mads_tgp_jax.engine.options import Options
from mads_tgp_jax.engine.scheduler import Scheduler
from mads_tgp_jax.engine.study import Status, Study
from mads_tgp_jax.io.journal import Journal
from mads_tgp_jax.search.methods import DEFAULT_METHOD
from mads_tgp_jax.search.user import Search, SearchState
from mads_tgp_jax.variables.kinds import Choice, Integer, Real

if TYPE_CHECKING:
    from mads_tgp_jax.tgp.model import TreedGP

Variable: TypeAlias = tuple[float | None, float | None] | Real | Integer | Choice
BoundsLike: TypeAlias = Sequence[Variable] | Mapping[str, Variable] | Bounds | None


def minimize(
    fun: Blackbox,
    x0: Any = None,
    bounds: BoundsLike = None,
    *,
    candidates: Any = None,
    objectives: str | Sequence[Any] | Mapping[str, str] | None = None,
    constraints: Sequence[str] = (),
    cases: Any = None,
    fit: Mapping[str, Any] | None = None,
    method: str = DEFAULT_METHOD,
    max_evals: int = 1000,
    n_initial: int | None = None,
    unrelaxable: Iterable[int | str] = (),
    constraint_tolerance: ArrayLike | Mapping[str, float] = 0.0,
    equalities: Iterable[int] = (),
    equality_tolerance: ArrayLike | Mapping[str, float] | None = None,
    n_objectives: int = 1,
    noisy: bool = False,
    seed: int | None = 0,
    progress: bool = False,
    callback: Callable[[OptimizeResult], Any] | None = None,
    granularity: ArrayLike | Mapping[str, float] | None = None,
    known: Any = None,
    known_constraints: Any = None,
    journal: str | os.PathLike[str] | None = None,
    same_deck: bool = False,
    workers: int | None = None,
    executor: Executor | None = None,
    target: float | None = None,
    max_time: float | None = None,
    patience: int | None = None,
    timeout: float | None = None,
    cheap: Blackbox | None = None,
    cheap_cost: float | None = None,
    surrogate: "TreedGP | None" = None,
    acquisition: Callable[..., Any] | None = None,
    searches: Sequence[Search | Callable[[SearchState], Any]] = (),
    search_points: int = 10,
    initial_frame: ArrayLike | Mapping[str, float] | None = None,
    min_mesh_size: float = 1e-13,
) -> OptimizeResult:
    """Minimize a blackbox under bounds and constraints.

    Args:
        fun: Gets a fresh float64 vector, or a dict if `bounds` is one. If `objectives` names
            outputs, it returns a dict of numbers or vectors; else `f`, or `(f, c)` with `c <= 0`
            feasible. An exception, None or a bare NaN is a failed evaluation. An output that is
            absent, NaN or infinite is missing, unless its infinity satisfies its limit. In `f` and
            `c`, as in NOMAD's protocol, a size of 1e20 or more counts as infinite.
        x0: A starting point, or a list of them. Needed if any bound is infinite.
        bounds: For each variable a `(lower, upper)` pair, a `Real`, an `Integer` or a `Choice`:
            in a dict by name, or in a list. A vector holds a label's index. None or infinity is
            no bound, and equal bounds fix the variable. One over 1e12 times the size of `x0`
            holds, but does not set the size of the steps.
        candidates: In place of `bounds`, a data frame or a sheet's path. Only its rows are
            evaluated, and `fun` gets one as a dict. Columns of numbers are descriptors, text is a
            label, and a column of unique text names the rows.
        objectives: The outputs to optimize, or expressions of outputs and variables, as in
            `{"lift / drag": "max", "mass": "min"}`. A bare one, or one in a list, is minimized.
            Several give a front.
        constraints: Limits such as "max(stress) <= 250", "0.4 <= ratio <= 0.6" or "balance == 0".
            One on a vector holds for every entry. One on the variables alone is never broken.
            They and the objectives may change when a journal is resumed.
        cases: Lists of one length, by name, as in `{"temperature": [-40, 27, 125]}`. `fun` is
            called for each entry, with its values beside the variables. Each output is then a
            vector over the cases, and `max_evals` counts designs.
        fit: In place of `objectives`, the keys of a problem file's `[fit]`: "data" (a sheet's path
            or a frame), "output", and optionally "along", "sigma" and "log".
        method: "hybrid" (treed GPs and trust-region local searches), "tgp" (the paper's
            MADS-TGP), "quadratic", or "mads" (no model).
        max_evals: The budget of calls to `fun`, failed and journaled ones included.
        n_initial: The size of the initial Latin hypercube, beside `x0`. None takes 2n + 2 for n
            variables, and at most 6 under "hybrid"; less the known points, and at most half of
            the budget. A fit under "hybrid" starts from `x0` alone, or else from the centre.
        unrelaxable: Indices into `c`, or names of outputs. A point that breaks one of these is
            never the incumbent once a point satisfies them all.
        constraint_tolerance: A constraint holds where `c` is at most this. Give one number for
            all, one each, or a dict by name. The history and `maxcv` keep the values that `fun`
            gave.
        equalities: Indices into `c` of values that must be 0. They need the method "hybrid".
        equality_tolerance: How far from 0 they may be. Give one number for all, one for each
            entry of `equalities`, or a dict by name. None is 1e-6, but from a billionth to a
            hundred-thousandth of the quantity's size: its limit, or if that is 0, its first values.
        n_objectives: From 2 to 4, `f` is a sequence of so many values. The result's `front` then
            has the feasible points that nothing dominates. `x` and `fun` are the one nearest to
            the ideal point, with each objective scaled by its range on the front.
        noisy: The outputs differ from call to call. A point may then be evaluated again, and the
            answer is the best by a surrogate's estimate. `fun` is that estimate, with the
            deviation `fun_std`, and `feasible_probability` is at least 0.95 in a success.
        seed: With one worker, the same seed gives the same history. None takes a fresh one.
        progress: Show a progress bar with the best value so far.
        callback: Gets the result so far after each evaluation. Returning True or raising
            `StopIteration` ends the run.
        granularity: Each variable is a multiple of this: 1 for an integer, and 0 or None for a
            real. It limits what is suggested, and not what is known or told. One
            number serves all, and a dict serves those that it names.
        known: Points evaluated elsewhere, which cost no budget: an earlier result or its history,
            the path of another run's journal or of a sheet, a data frame, a list of dicts,
            `(X, f)`, `(X, f, c)` or `(X, outputs)`. A journal keeps them.
        known_constraints: Constraints that cost no evaluation, outside which `fun` is never
            called: a cheap function of `x` with values `<= 0` where it is allowed, one of SciPy's
            constraints, or a list of those. A `LinearConstraint` may hold equalities, and it
            weighs the labels of a `Choice` of numbers, not their indices.
        journal: A file that gets each evaluation before the run goes on. If it exists, the run
            resumes from it, also under other bounds, steps or labels.
        same_deck: The last edit to the `Deck` changed no output, so the journal's results from
            before it still count.
        workers: How many evaluations to keep in flight. None is one, or all of the executor's.
        executor: A `concurrent.futures` executor or a Dask client to run them on. Without one,
            workers are local processes.
        target: End the run once a feasible point has `f` at or below this; or at or above, if it
            is maximized.
        max_time: Start no evaluation later than this many seconds after the call.
        patience: End the run after so many evaluations without a gain, the design's aside. A gain
            is over a millionth of the way from the first feasible values to the best.
        timeout: Seconds after which a call is ended, with its child programs, and has failed. A
            Python function then runs in another process.
        cheap: A cheaper simulator with the outputs of `fun`. The run learns where to trust it, and
            the answer is always a true evaluation.
        cheap_cost: What a call of `cheap` costs, as a share of a true one. `max_evals` is then the
            total cost.
        surrogate: The `TreedGP` that "hybrid" or "tgp" fits.
        acquisition: A JAX function `f(mean, deviation)` that scores one point, higher being better,
            in place of expected improvement. Each argument is a vector: the objectives, then the
            constraints. An argument named `best` gets the least feasible value of each objective.
        searches: Your own ways to propose points, beside the method's; see `Search`.
        search_points: The most points that the search of "tgp", or one of yours, gives at a time.
        initial_frame: The size of each variable's first steps. 0 or None is a tenth of its range.
        min_mesh_size: The poll ends when every variable's mesh is finer than this, and the run
            with it. "hybrid" then goes on looking for a better basin.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `maxcv`, `success`, `status`, `message`, `nfev`,
        `nit`, `converged`, `history` and the methods `surrogate()` and `report()`. With names,
        `params` is `x` as a dict, and `outputs` has every output there. With a `Deck`, `folder` is
        where it ran. With `cheap`, `cost` is what was spent, and `nfev` counts the true calls.
        Ctrl-C returns it too. An error raised after the run has begun
        carries it as its `result` attribute.

    Raises:
        OutageError: If the simulator fails again and again, even where it has worked.
        SystemExit: After SIGTERM or SIGHUP, once the evaluations are saved.
        SurrogateError: If the treed GP of "hybrid" or "tgp" has never worked. It is tried on test
            data before the first evaluation.

    Examples:
        >>> def simulate(p):
        ...     return {"area": p["width"] * p["height"], "fence": p["width"] + 2 * p["height"]}
        >>> found = mt.minimize(
        ...     simulate,
        ...     bounds={"width": (0, 20), "height": (0, 20)},
        ...     objectives={"area": "max"},
        ...     constraints=["fence <= 20"],
        ...     method="quadratic",
        ...     max_evals=300,
        ... )
        >>> round(found.fun)
        50
    """
    given = SimpleNamespace(**locals())
    if not callable(fun):
        raise TypeError(f"fun must be callable, not {fun!r}; wrap a program in Executable")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r}")
    if cheap is not None and not callable(cheap):
        raise TypeError(f"cheap must be callable, not {cheap!r}; wrap a program in Executable")
    if (cheap is None) != (cheap_cost is None):
        raise ValueError("give both cheap and cheap_cost, its share of a true call's cost")
    options = check_options(given)
    timeout = None if timeout is None else positive_number("timeout", timeout)
    problem = options.problem
    fun, cheap = prepared(fun, problem, timeout), prepared(cheap, problem, timeout, is_cheap=True)
    pool = Workers(fun, workers, executor, problem, cheap=cheap, timeout=timeout)
    study = open_study(options, deck=fun.fingerprint() if isinstance(fun, Deck) else None)

    def asks_to_stop() -> bool:
        try:
            answer = None if callback is None else callback(result_of(study))
        except StopIteration:
            return True
        # Only a boolean: a callback such as `lambda r: log.write(...)` returns a count.
        return isinstance(answer, bool | np.bool_) and bool(answer)

    return run_to_the_end(study, pool, asks_to_stop, progress)


DEFAULTS = {name: kind.default for name, kind in inspect.signature(minimize).parameters.items()}


def options_from(arguments: Mapping[str, Any]) -> Options:
    """Of some arguments of `minimize`, with its defaults for the others."""
    if unknown := arguments.keys() - DEFAULTS.keys():
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    return check_options(SimpleNamespace(**DEFAULTS | dict(arguments)))


def run_to_the_end(
    study: Study, workers: Workers, asks_to_stop: Callable[[], bool], progress: bool
) -> Result:
    """An error that ends the run carries the result so far."""
    error = Scheduler(study, workers, asks_to_stop, progress).run()
    result = result_of(study)
    if isinstance(error, SystemExit) and study.status is Status.INTERRUPTED and not study.journal:
        _rescue(study)
    if error is not None:
        vars(error)["result"] = result
        error.add_note("The evaluations so far are in this exception's `result` attribute.")
        raise error
    return with_intervals(result)


def _rescue(study: Study) -> None:
    """The process is about to end, so the evaluations of a run without a journal get one."""
    if not study.records:
        return
    path, problem = os.path.abspath(f"stopped-{os.getpid()}.journal.jsonl"), study.problem
    with closing(Journal(path, problem)) as journal:
        journal.add_known(study.ledger.known)
        for record in study.records:
            journal.add_result(record)
    print(f"The run was stopped. To go on, give it journal={path!r}.", file=sys.stderr)
