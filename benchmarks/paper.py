"""Section 4 of the paper, for the four methods: its tables, its profiles, and its search points.

"two-plumes" takes LOCKWOOD's place, and a simulator runs only if its program is given.
"""

import numpy as np

from benchmarks.arguments import parser_with_programs, programs_of, runnable
from benchmarks.resume import RESULTS, Results
from benchmarks.scorecard.table import show
from benchmarks.solvers.run import best_at, first_at, run

_METHODS = ("mads", "quadratic", "tgp", "hybrid")
_SEARCH_POINTS = ("tgp 2", "tgp 5", "tgp")
_PROBLEMS = ("griewank", "hs67", "two-plumes", "wing", "styrene-lh")


def experiment(args, name, solvers, title):
    def measure(name, solver, seed, budget):
        return run(solver, name, seed, budget, programs=programs_of(args), ends_when_solved=False)

    recorded, budget = Results(RESULTS / "paper.jsonl", measure), args.budget
    results = [[recorded(name, own, seed, budget) for own in solvers] for seed in range(args.seeds)]
    finals = np.array([[best_at(result, budget) for result in row] for row in results])
    labelled = [*enumerate(finals), ("mean", finals.mean(axis=0)), ("worst", finals.max(axis=0))]
    rows = [[label, *(f"{value:.10g}" for value in values)] for label, values in labelled]
    counts = [[min(result["evaluations"], budget) for result in row] for row in results]
    show([title, *solvers], [*rows, ["evaluations", *np.mean(counts, axis=0).round()]])
    draw(results, finals, solvers, RESULTS / f"{title}.png")


def draw(results, finals, solvers, path):
    """The share of runs within a precision of the best value: at the end, and as they go."""
    from matplotlib.figure import Figure

    import mads_tgp_jax as mt

    best = finals.min()
    scale = max(abs(best), 1.0)
    figure = Figure((11, 3), layout="constrained")
    axes = figure.subplots(1, 3, sharey=True)
    gaps = np.maximum((finals - best) / scale, 1e-10)
    mt.plot.data_profile(dict(zip(solvers, gaps.T, strict=True)), ax=axes[0])
    axes[0].set(xscale="log", xlabel="precision", title="performance profile")
    axes[0].set_xlim(1e-10, max(gaps[np.isfinite(gaps)].max(), 1e-9) * 1.05)
    for ax, precision in zip(axes[1:], (1e-1, 1e-3), strict=True):
        goal = best + precision * scale
        costs = [[first_at(result, goal) for result in row] for row in results]
        mt.plot.data_profile(dict(zip(solvers, np.transpose(costs), strict=True)), ax=ax)
        ax.set(title=f"data profile, precision {precision:g}", ylabel=None)
    figure.suptitle(path.stem)
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    parser = parser_with_programs(__doc__)
    parser.add_argument("--problems", nargs="+", choices=_PROBLEMS, default=_PROBLEMS)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--budget", type=int, default=1000)
    args = parser.parse_args()
    for name in runnable(args.problems, args):
        experiment(args, name, _METHODS, name)
        if name == "wing":
            experiment(args, name, _SEARCH_POINTS, "search-points")
