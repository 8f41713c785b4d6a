"""Problems with labels, beside Optuna's TPE and beside the same labels as integers. Resumes.

The integers of bbob-mixint count as labels. Each seed shuffles what every label means, and draws a
start that all solvers share. A run has solved its problem when it has closed all but 1e-3 of the
gap from the worst first feasible value to the least value.
"""

import contextlib
import functools
import itertools
import tempfile
import time
import warnings

import numpy as np
import runs
import suite
from mixed_designs import DESIGNS
from resume import Results
from scipy import optimize
from solvers import Counter, Finished, whole

import mads_tgp_jax as mt

# Every third of each was set aside before any run.
FAMILIES = {"bbob-mixint": [f"mixint {k}" for k in range(1, 25)], "designs": list(DESIGNS)}
MARKS = (10, 30)


def _mixint(function, seed):
    import cocoex

    every = cocoex.Suite("bbob-mixint", f"instances: {1 + seed}", "dimensions: 5")
    p = every.get_problem_by_function_dimension_instance(function, 5, 1 + seed)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        p._best_parameter("print")
        least = p(np.loadtxt("._bbob_problem_best_parameter.txt"))
    counts = (p.upper_bounds[:4] + 1).astype(int).tolist()
    return lambda x, every=every: (p(x), []), counts, [(-5.0, 5.0)], least


@functools.cache
def _least(name):
    """By SLSQP from a few starts, under every choice of labels."""
    (fun, counts, bounds), rng, least = DESIGNS[name], np.random.default_rng(0), np.inf
    lower, upper = np.transpose(bounds)
    for labels, _ in itertools.product(itertools.product(*map(range, counts)), range(3)):

        def outputs(u, labels=labels):
            return np.append(*fun(np.append(labels, lower + u * (upper - lower))))

        limits = {"type": "ineq", "fun": lambda u: -np.arcsinh(outputs(u)[1:])}
        given = {"bounds": [(0, 1)] * len(bounds), "constraints": limits, "tol": 1e-10}
        u = optimize.minimize(lambda u: np.log(outputs(u)[0]), rng.random(len(bounds)), **given).x
        least = min(least, outputs(u)[0]) if (outputs(u)[1:] < 1e-7).all() else least
    return least


def load(name, seed):
    """The problem, with the labels' indices first, and how many labels each has."""
    if name in DESIGNS:
        (fun, counts, bounds), least = DESIGNS[name], None
    else:
        fun, counts, bounds, least = _mixint(int(name.split()[1]), seed)
    rng = np.random.default_rng(seed)
    orders = [rng.permutation(count) for count in counts]

    def shuffled(x):
        return fun(np.append([order[int(i)] for order, i in zip(orders, x, strict=False)], x[k:]))

    k, x0 = len(counts), np.append(rng.integers(counts), rng.uniform(*np.transpose(bounds)))
    bounds = [(0, count - 1) for count in counts] + list(bounds)
    return suite.Problem(shuffled, bounds, len(shuffled(x0)[1]), x0, best_known=least), counts


def _ours(counter, counts, seed, as_labels, method="hybrid"):
    def fun(x):
        values = counter(x)
        return values[0], values[1:]

    kinds = [mt.Choice(range(count)) if as_labels else mt.Integer(0, count - 1) for count in counts]
    x0, bounds = counter.problem.x0, kinds + counter.problem.bounds[len(counts) :]
    whole(mt.minimize(fun, x0, bounds, max_evals=counter.budget, seed=seed, method=method))


def _tpe(counter, counts, seed):
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    problem, k = counter.problem, len(counts)

    def objective(trial):
        x = [trial.suggest_categorical(str(i), range(count)) for i, count in enumerate(counts)]
        x += [trial.suggest_float(str(i), *problem.bounds[i]) for i in range(k, len(problem.x0))]
        f, *c = counter(x)
        trial.set_user_attr("c", c)
        return f

    limits = (lambda trial: trial.user_attrs["c"]) if problem.m else None
    study = optuna.create_study(
        sampler=optuna.samplers.TPESampler(seed=seed, constraints_func=limits)
    )
    study.enqueue_trial({str(i): int(v) if i < k else float(v) for i, v in enumerate(problem.x0)})
    study.optimize(objective, n_trials=counter.budget)


SOLVERS = {
    "labels": functools.partial(_ours, as_labels=True),
    "integers": functools.partial(_ours, as_labels=False),
    "tpe": _tpe,
}


def measure(name, solver, seed, least):
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(Finished):
        if solver == "least":
            return _least(name) if name in DESIGNS else load(name, seed)[0].best_known
        (problem, counts), start = load(name, seed), time.perf_counter()
        unit = len(problem.x0) + 1
        counter = Counter(problem._replace(best_known=least), MARKS[-1] * unit)
        SOLVERS[solver](counter, counts, seed)
    seconds = time.perf_counter() - start
    return {"improvements": counter.improvements, "unit": unit, "seconds": seconds}


def costs(recorded, name, solvers, seed):
    """For each solver, the evaluations over n + 1 that it took."""
    least = recorded(name, "least", seed * (name not in DESIGNS), 0)
    results = [recorded(name, solver, seed, least) for solver in solvers]
    return np.divide(runs.to_solve(results, least), results[0]["unit"])


def names_of(family, kind):
    return [name for i, name in enumerate(FAMILIES[family]) if (i % 3 == 2) == (kind == "held out")]


def main():
    parser = runs.parser(__doc__)
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS))
    parser.add_argument("--sets", nargs="+", default=["held out", "tuning"])
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    args = parser.parse_args()
    recorded = Results(args.file.with_name("mixed.jsonl"), measure)
    for kind, family in itertools.product(args.sets, FAMILIES):
        cases = itertools.product(names_of(family, kind), args.seeds)
        every = [costs(recorded, name, args.solvers, seed) for name, seed in cases]
        rows = [
            [solver, *((own <= mark).sum() for mark in MARKS)]
            for solver, own in zip(args.solvers, np.transpose(every), strict=True)
        ]
        title = f"{family}, {kind}: solved of {len(every)} runs"
        runs.table([title, *(f"{mark}(n+1)" for mark in MARKS)], rows)


if __name__ == "__main__":
    main()
