"""Hock and Schittkowski's problems with equalities and at most 10 variables, from S2MPJ."""

import numpy as np
from scipy import optimize

from benchmarks.problems.problem import Problem, reference

_NUMBERS = [6, 7, 8, 9, 14, 26, 27, 28, 32, 39, 40, 41, 42, 46, 47, 48, 49, 50, 51, 52, 53, 54, 55]
_NUMBERS += [56, 60, 61, 62, 63, 68, 69, 71, 73, 74, 75, 77, 78, 79, 80, 81, 87, 99, 107, 109, 111]
_NUMBERS += [112, 114]
NAMES = [f"equal HS{number}" for number in _NUMBERS]
FEASIBLE = 1e-6


def load(name):
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    source = s2mpj_load(name.split()[1])
    x0, bounds = np.clip(source.x0, source.xl, source.xu), np.transpose([source.xl, source.xu])

    def equal(x):
        return np.append(source.aeq @ x - source.beq, source.ceq(x))

    def below(x):
        return np.append(source.aub @ x - source.bub, source.cub(x))

    def fun(x):
        with np.errstate(all="ignore"):
            return source.fun(x), np.append(equal(x), below(x))

    def least():
        """By SLSQP with derivatives; minus infinity if it ends at no feasible point."""
        scale = max(abs(source.fun(x0)), 1)
        x = optimize.minimize(
            lambda x: source.fun(x) / scale,
            x0,
            jac=lambda x: source.grad(x) / scale,
            method="SLSQP",
            bounds=bounds,
            constraints=[
                {"type": "eq", "fun": equal},
                {"type": "ineq", "fun": lambda x: -below(x)},
            ],
            tol=1e-12,
            options={"maxiter": 300},
        ).x
        is_feasible = (np.append(np.abs(equal(x)), below(x)) <= FEASIBLE).all()
        return float(source.fun(x)) if is_feasible else -np.inf

    best = reference(name, least)
    return Problem(
        fun,
        list(map(tuple, bounds)),
        len(fun(x0)[1]),
        x0,
        best_known=best,
        equalities=len(equal(x0)),
        usual_gap=max(1.0, abs(best)) if np.isfinite(best) else None,
    )
