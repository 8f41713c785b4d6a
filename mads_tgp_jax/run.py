"""`minimize`: a loop around the ask/tell core."""

import signal
import threading
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult
from tqdm.auto import tqdm

from mads_tgp_jax.arrays import Point
from mads_tgp_jax.blackbox.outcome import Blackbox, Outcome, call
from mads_tgp_jax.mads.cache import Evaluation
from mads_tgp_jax.optimizer import Optimizer
from mads_tgp_jax.options import check_options
from mads_tgp_jax.result import Status

if TYPE_CHECKING:
    from mads_tgp_jax.tgp.model import TreedGP

_PROBATION = 20  # If this many first evaluations all raise, fun has a bug.


def minimize(
    fun: Blackbox,
    x0: ArrayLike | None = None,
    bounds: Sequence[tuple[float | None, float | None]] | Bounds | None = None,
    *,
    method: str = "tgp",
    max_evals: int = 1000,
    n_initial: int | None = None,
    unrelaxable: Iterable[int] = (),
    seed: int | None = 0,
    progress: bool = False,
    callback: Callable[[OptimizeResult], Any] | None = None,
    surrogate: "TreedGP | None" = None,
    search_points: int = 10,
    min_mesh_size: float = 1e-13,
) -> OptimizeResult:
    """Minimize a blackbox under bounds and inequality constraints.

    Args:
        fun: Gets a float64 vector of its own, and returns `f`, or `(f, c)` with `c <= 0`
            feasible. An exception, None or a bare NaN is a failed evaluation. An output that is
            NaN, infinite or at least 1e20 in size is missing.
        x0: A starting point. Needed if any bound is infinite.
        bounds: A `(lower, upper)` pair for each variable. None or infinity is no bound, and
            equal bounds fix the variable.
        method: "tgp" (the paper's MADS-TGP), "quadratic", or "mads" (no model).
        max_evals: The budget of calls to `fun`, failed ones included.
        n_initial: The size of the initial Latin hypercube, beside `x0`. None takes 2n + 2 for n
            variables, or half of the budget if that is less.
        unrelaxable: Indices into `c`. A point that breaks one of these never leads the search
            once a point satisfies them all.
        seed: The same seed gives the same history. None takes a fresh one.
        progress: Show a progress bar with the best value so far.
        callback: Gets the result so far after each evaluation. Returning True or raising
            `StopIteration` ends the run.
        surrogate: The `TreedGP` that method "tgp" fits.
        search_points: The most points that the treed GP's search tries in one iteration.
        min_mesh_size: The run ends when every variable's mesh is finer than this.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `maxcv`, `success`, `status`, `message`, `nfev`,
        `nit` and `history`. Ctrl-C returns it too. An error raised after the run has begun
        carries it as its `result` attribute.
    """
    if not callable(fun):
        raise TypeError(f"fun must be callable, not {fun!r}; wrap a program in Executable")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r}")
    options = check_options(
        x0,
        bounds,
        method=method,
        max_evals=max_evals,
        n_initial=n_initial,
        unrelaxable=unrelaxable,
        seed=seed,
        surrogate=surrogate,
        search_points=search_points,
        min_mesh_size=min_mesh_size,
    )
    optimizer = Optimizer(options)
    probation = _Probation(min(_PROBATION, options.max_evals))
    try:
        with tqdm(total=options.max_evals, unit="eval", disable=not progress) as bar:
            while (x := _ask(optimizer)) is not None:
                outcome = _evaluate(optimizer, fun, x)
                bar.set_postfix_str(_describe(optimizer.best), refresh=False)
                bar.update()
                probation.watch(outcome)
                if callback is not None and _asks_to_stop(callback, optimizer.result()):
                    optimizer.status = Status.STOPPED_BY_CALLBACK
                    break
    except KeyboardInterrupt:
        optimizer.status = Status.INTERRUPTED
    except BaseException as error:  # also sys.exit, in fun or in a signal handler
        optimizer.status = Status.ERROR
        vars(error)["result"] = optimizer.result()
        error.add_note("The evaluations so far are in this exception's `result` attribute.")
        raise
    return optimizer.result()


def _ask(optimizer: Optimizer) -> Point | None:
    """A first Ctrl-C waits for the answer: Python crashes at exit if XLA is left compiling."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return optimizer.ask()
    # The handler removes itself, so a second Ctrl-C acts at once.
    signal.signal(
        signal.SIGINT, lambda *_: signal.signal(signal.SIGINT, signal.default_int_handler)
    )
    try:
        x = optimizer.ask()
    finally:
        last = signal.signal(signal.SIGINT, signal.default_int_handler)
    if last is signal.default_int_handler:
        raise KeyboardInterrupt
    return x


def _evaluate(optimizer: Optimizer, fun: Blackbox, x: Point) -> Outcome:
    try:
        outcome = call(fun, x)
    except TypeError as unreadable:
        optimizer.tell(Outcome(error=str(unreadable)))
        raise
    optimizer.tell(outcome)
    return outcome


class _Probation:
    """Watches the first evaluations for a `fun` that never works."""

    def __init__(self, length: int) -> None:
        self._length = length
        self._seen = self._failed = self._raised = 0

    def watch(self, outcome: Outcome) -> None:
        self._seen += 1
        self._failed += outcome.error is not None
        self._raised += outcome.exception is not None
        if not self._seen == self._failed == self._length:
            return
        if self._raised == self._length and outcome.exception is not None:
            outcome.exception.add_note(
                f"The first {self._length} evaluations all raised, which suggests a bug in fun. "
                "If these failures are expected, catch them and return None."
            )
            raise outcome.exception
        if self._length == _PROBATION:
            warnings.warn(
                f"the first {self._length} evaluations all failed or lacked an output "
                f"(the last: {outcome.error}); the run goes on",
                RuntimeWarning,
                stacklevel=3,
            )


def _asks_to_stop(callback: Callable[[OptimizeResult], Any], result: OptimizeResult) -> bool:
    try:
        answer = callback(result)
    except StopIteration:
        return True
    # Only a boolean: a callback such as `lambda r: log.write(...)` returns a count.
    return isinstance(answer, bool | np.bool_) and bool(answer)


def _describe(best: Evaluation | None) -> str:
    if best is None:
        return "no complete evaluation yet"
    if (worst := best.c.max(initial=0.0)) > 0:
        return f"none feasible, violation {worst:.3g}"
    return f"best {best.f:.10g}"
