"""`least_squares`: `minimize` with a sum of squares for its goal, and SciPy's fields."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from mads_tgp_jax.api.minimize import DEFAULTS, minimize
from mads_tgp_jax.problem.fit import RESIDUALS, SQUARES
from mads_tgp_jax.variables.kinds import Choice, Integer, Real


def least_squares(
    fun: Callable[..., Any], x0: Any = None, bounds: Any = None, **options: Any
) -> OptimizeResult:
    """Fit parameters to data: minimize the sum of the squared residuals of a blackbox.

    The default method models each residual, and so needs far fewer calls than it would for the sum.

    Args:
        fun: Gets the parameters as in `minimize`, and returns the vector of residuals. Divide each
            by its standard deviation, if those differ. For `constraints`, return a dict with
            "residuals" and the other outputs. An exception, None or any NaN is a failed call.
        x0: A starting point, or a list of them. Needed if any bound is infinite.
        bounds: As in `minimize`, with an entry for each parameter, or SciPy's `Bounds`. SciPy's
            tuple `(lower, upper)` serves too, unless it could be the ranges of two parameters.
        **options: Those of `minimize`, but for `objectives`. The history's `f`, and `target`, are
            the sum of squares.

    Returns:
        The result of `minimize`. As in SciPy, `fun` is the residuals at `x`, and `cost` is half of
        their sum of squares. `intervals`, `x_std`, `correlations` and `unfixed` say how well
        the data fix the parameters. With `noisy`, `cost` is an estimate, and `fun` is as observed.
        With `cheap`, `spent` is the cost of the calls.

    Examples:
        >>> time, measured = np.array([0.0, 1, 2, 4]), np.array([2.01, 1.20, 0.74, 0.27])
        >>> fit = mt.least_squares(
        ...     lambda p: p["start"] * np.exp(-p["rate"] * time) - measured,
        ...     bounds={"start": (0, 5), "rate": (0, 2)},
        ...     max_evals=20,
        ... )
        >>> fit.x.round(1)
        array([2. , 0.5])
    """
    if unknown := options.keys() - (DEFAULTS.keys() - {"objectives", "n_objectives"}):
        raise TypeError(
            f"least_squares takes no {min(unknown)!r}: it has the options of minimize, but for the "
            "objectives. To pass data to fun, use a lambda or functools.partial"
        )
    is_pair = isinstance(bounds, tuple) and len(bounds) == 2
    if is_pair and not any(isinstance(entry, Real | Integer | Choice) for entry in bounds):
        if all(np.shape(entry) == (2,) for entry in bounds):
            raise ValueError(
                "bounds could be SciPy's (lower, upper), or the ranges of two parameters: give "
                "scipy.optimize.Bounds(lower, upper), or a list with each parameter's range"
            )
        bounds = Bounds(*bounds)
    if callable(callback := options.get("callback")):
        options["callback"] = lambda result: callback(_as_a_fit(result))
    try:
        return _as_a_fit(minimize(fun, x0, bounds, objectives=SQUARES, **options))
    except BaseException as error:
        if (result := vars(error).get("result")) is not None:
            _as_a_fit(result)
        raise


def _as_a_fit(result: OptimizeResult) -> OptimizeResult:
    if "cost" in result:
        result["spent"] = result["cost"]
    residuals = np.atleast_1d((result.outputs or {}).get(RESIDUALS, np.nan))
    result.update(cost=result.fun / 2, fun=residuals.copy())
    return result
