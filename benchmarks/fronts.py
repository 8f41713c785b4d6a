"""Several objectives, beside NOMAD's DMultiMads and pymoo's NSGA-II. Resumes.

The objectives are scaled to [0, 1] over the front of a long run of NSGA-II, and the hypervolume is
below 1.1 in each, as a share of that front's. All solvers share a start drawn from the seed.
"""

import contextlib
import itertools
import time
import warnings

import moocore
import numpy as np
import runs
from resume import Results
from solvers import FEASIBLE, Finished, run_nomad, whole

import mads_tgp_jax as mt

# Every third of each was set aside before any run. The designs are pymoo's.
FAMILIES = {
    "bbob-biobj": [f"biobj {k} {(2, 3, 5, 3)[i % 4]}" for i, k in enumerate(range(1, 56, 4))],
    "designs": ["bnh", "tnk", "osy", "truss2d", "welded_beam", "srn", "carside", "ctp1", "c3dtlz4"],
}
BUDGET, _LONG, _POPULATION = 400, 20_000, 20


class Problem:
    """Calling it returns the k objectives and then the constraints, and records feasible points."""

    def __init__(self, name, seed, budget):
        if name.startswith("biobj"):
            import cocoex

            function, n = map(int, name.split()[1:])
            self._suite = cocoex.Suite("bbob-biobj", "instances: 1", f"dimensions: {n}")
            self._fun = self._suite.get_problem_by_function_dimension_instance(function, n, 1)
            self.bounds, self.k, self.m = [(-5.0, 5.0)] * n, 2, 0
        else:
            from pymoo.problems import get_problem

            own = get_problem(name)
            self._fun = lambda x: np.append(*own.evaluate(x, return_values_of=["F", "G"]))
            self.bounds = list(zip(own.xl.astype(float), own.xu.astype(float), strict=True))
            self.k, self.m = own.n_obj, own.n_ieq_constr
        self.x0 = np.random.default_rng(seed).uniform(*np.transpose(self.bounds))
        self.budget, self.count, self.feasible = budget, 0, []

    def __call__(self, x):
        if self.count >= self.budget:
            raise Finished
        self.count += 1
        values = np.nan_to_num(self._fun(np.array(x, dtype=float)), nan=1e20).clip(-1e20, 1e20)
        if (values[self.k :] <= FEASIBLE).all():
            self.feasible.append([self.count, *values[: self.k].tolist()])
        return values


def _ours(problem, seed, method="hybrid"):
    options = {"n_objectives": problem.k, "max_evals": problem.budget, "method": method}
    fun = lambda x: tuple(np.split(problem(x), [problem.k]))  # noqa: E731
    whole(mt.minimize(fun, problem.x0, problem.bounds, seed=seed, **options))


def _nomad(problem, seed):
    lines = [f"BB_OUTPUT_TYPE {'OBJ ' * problem.k}{'PB ' * problem.m}"]
    lines += ["DMULTIMADS_OPTIMIZATION yes", "DIRECTION_TYPE ORTHO 2N"]
    run_nomad(problem, problem.x0, problem.bounds, problem.budget, seed, lines)


def _nsga2(problem, seed):
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import ElementwiseProblem
    from pymoo.optimize import minimize

    class Wrapped(ElementwiseProblem):
        def _evaluate(self, x, out):
            out["F"], out["G"] = np.split(problem(x), [problem.k])

    (lower, upper), size = (
        np.transpose(problem.bounds),
        100 if problem.budget == _LONG else _POPULATION,
    )
    first = np.random.default_rng(seed).uniform(lower, upper, (size, len(lower)))  # x0 leads
    wrapped = Wrapped(n_var=len(lower), n_obj=problem.k, n_ieq_constr=problem.m, xl=lower, xu=upper)
    minimize(wrapped, NSGA2(size, sampling=first), ("n_eval", problem.budget), seed=seed)


SOLVERS = {"nomad": _nomad, "nsga2": _nsga2}


def measure(name, solver, seed, budget):
    """A `solver` that is no peer is one of our methods."""
    problem, start = Problem(name, seed, budget), time.perf_counter()
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(Finished):
        SOLVERS.get(solver, lambda *given: _ours(*given, solver))(problem, seed)
    rows = np.reshape(problem.feasible, (-1, 1 + problem.k))
    rows = rows[moocore.is_nondominated(rows[:, 1:])] if budget == _LONG else rows
    return {
        "feasible": rows.tolist(),
        "count": problem.count,
        "seconds": time.perf_counter() - start,
    }


def hypervolumes(recorded, name, result, marks=(100, 200, BUDGET)):
    front = np.array(recorded(name, "nsga2", 0, _LONG)["feasible"])[:, 1:]
    rows, low, span = (
        np.reshape(result["feasible"], (-1, 1 + front.shape[1])),
        front.min(0),
        np.ptp(front, axis=0),
    )
    reference, *own = (
        moocore.hypervolume((f - low) / span, ref=np.full(len(low), 1.1)) if len(f) else 0.0
        for f in (front, *(rows[rows[:, 0] <= mark, 1:] for mark in marks))
    )
    return np.divide(own, reference)


def names_of(family, kind):
    return [name for i, name in enumerate(FAMILIES[family]) if (i % 3 == 2) == (kind == "held out")]


def main():
    parser = runs.parser(__doc__)
    parser.add_argument("--solvers", nargs="+", default=["hybrid", *SOLVERS])
    parser.add_argument("--sets", nargs="+", default=["held out", "tuning"])
    parser.add_argument("--seeds", type=int, nargs="+", default=range(3))
    args = parser.parse_args()
    recorded = Results(args.file.with_name("fronts.jsonl"), measure)
    for kind, family in itertools.product(args.sets, FAMILIES):
        rows = []
        for name in names_of(family, kind):
            rows.append([name])
            for solver in args.solvers:
                results = [recorded(name, solver, seed, BUDGET) for seed in args.seeds]
                shares = np.median([hypervolumes(recorded, name, own) for own in results], axis=0)
                rows[-1].append(" ".join(f"{share:.3f}" for share in shares))
        runs.table([f"{family}, {kind}: medians at 100, 200 and 400", *args.solvers], rows)


if __name__ == "__main__":
    main()
