"""The default method beside NOMAD 4, COBYQA and PyBADS. Needs the `benchmarks` extra."""

import numpy as np
import runs
import suite
from solvers import best_at

# A problem's seeds, the counts of evaluations to report, and its peers.
_HEADLINE = {
    "griewank": (10, (200, 500, 1000), ("nomad", "cobyqa", "pybads")),
    "hs67": (10, (50, 100, 200), ("nomad", "cobyqa")),
    "wing": (5, (100, 500, 1000), ("nomad", "cobyqa")),
    "styrene": (5, (200, 500, 1000), ("nomad",)),
    "styrene-lh": (5, (200, 500, 1000), ()),
    "two-plumes": (5, (100, 200, 500), ("nomad", "cobyqa")),
}
_SOLVERS = ("hybrid", "nomad", "cobyqa")


def headline(args):
    recorded = runs.recorded(args)
    for name in runs.runnable(args.problems or _HEADLINE, args):
        seeds, counts, peers = _HEADLINE[name]
        rows = []
        for solver in ("hybrid", *peers):
            results = [
                recorded(name, solver, int(seed), counts[-1])
                for seed in args.first_seed + np.arange(seeds)
            ]
            values = np.array([[best_at(result, k) for result in results] for k in counts])
            summary = [*np.median(values, axis=1), values[-1].mean(), values[-1].max()]
            rows.append([solver, *(f"{value:.10g}" for value in summary)])
        runs.table([name, *(f"median at {k}" for k in counts), "mean", "worst"], rows)


def profiles(args):
    recorded = runs.recorded(args)
    marks = [k for k in (5, 10, 20, 30, 50, 100) if k <= args.gradients]
    for title, names in [("tuning", suite.TUNING), ("held out", suite.HELD_OUT)]:
        costs = []
        for name in names:
            for seed in range(args.seeds):
                problem = suite.load(name, seed)
                unit = len(problem.bounds) + 1
                results = [recorded(name, own, seed, args.gradients * unit) for own in _SOLVERS]
                costs.append(np.divide(runs.to_solve(results, problem.best_known), unit))
                if args.each:
                    print(f"{name}, seed {seed}:", *(f"{cost:.0f}" for cost in costs[-1]))
        by_solver = dict(zip(_SOLVERS, np.transpose(costs), strict=True))
        rows = [[own, *(f"{np.mean(c <= k):.2f}" for k in marks)] for own, c in by_solver.items()]
        runs.table([f"{title}, {len(costs)} runs", *(f"{k}(n+1)" for k in marks)], rows)
        runs.draw_profile(by_solver, args.file.with_name(f"{title.replace(' ', '-')}.png"), title)


if __name__ == "__main__":
    parser = runs.parser(__doc__)
    parser.add_argument("part", choices=["headline", "profiles"])
    parser.add_argument("--problems", nargs="+", choices=_HEADLINE, help="of the headline")
    parser.add_argument("--first-seed", type=int, default=0, help="of the headline")
    parser.add_argument("--gradients", type=int, default=50, help="the budget, in units of n + 1")
    parser.add_argument("--seeds", type=int, default=1, help="of the profiles")
    parser.add_argument("--each", action="store_true", help="print what each problem took")
    args = parser.parse_args()
    {"headline": headline, "profiles": profiles}[args.part](args)
