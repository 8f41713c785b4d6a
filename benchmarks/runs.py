"""The runs that the comparisons share. Each is kept in one file, so every command resumes."""

import argparse
from pathlib import Path

import numpy as np
import solvers
import suite
from resume import Results

HEADLINE = ("griewank", "hs67", "wing", "styrene", "styrene-lh", "two-plumes")
TOLERANCE = 1e-3


def parser(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--styrene", metavar="PROGRAM", help="STYRENE's truth.exe")
    parser.add_argument("--wing", metavar="PROGRAM", help="the wing's unscaled/bb.exe")
    parser.add_argument("--file", type=Path, default=Path(__file__).parent / "results/runs.jsonl")
    return parser


def runnable(names, args):
    """Leaves out the simulators whose programs were not given."""
    return [name for name in names if vars(args).get(name.removesuffix("-lh"), True)]


def recorded(args, run=solvers.run):
    """A function of a problem's name, a solver, a seed and a budget."""

    def measure(name, solver, seed, budget):
        problem = suite.headline(name, vars(args)) if name in HEADLINE else suite.load(name, seed)
        return run(solver, problem, budget, seed)

    results = Results(args.file, measure)

    def up_to(name, solver, seed, budget):
        """The start of a longer run serves as well."""
        budgets = [key[3] for key in results.done if key[:3] == (name, solver, seed)]
        result = results(name, solver, seed, max([budget, *budgets]))
        return result | {"improvements": [i for i in result["improvements"] if i[0] <= budget]}

    return up_to


def first_at(result, goal):
    return next((at for at, f in result["improvements"] if f <= goal), np.inf)


def to_solve(results, best_known=-np.inf, tolerance=TOLERANCE):
    """For each run on one instance: when it had all but `tolerance` of the best gain.

    The gain counts from the worst first feasible value.
    """
    feasible = [result["improvements"] for result in results if result["improvements"]]
    first = max((found[0][1] for found in feasible), default=np.inf)
    best = min((found[-1][1] for found in feasible), default=-np.inf)
    best = min(best, best_known) if np.isfinite(best_known) else best
    return [first_at(result, best + tolerance * (first - best)) for result in results]


def draw_profile(costs, path, title):
    from matplotlib.figure import Figure

    import mads_tgp_jax as mt

    figure = Figure((5, 3.2), layout="constrained")
    ax = mt.plot.data_profile(costs, ax=figure.subplots())
    ax.set(title=title, xlabel="evaluations / (n + 1)")
    figure.savefig(path, dpi=80)


def table(header, rows):
    for row in [header, ["---"] * len(header), *rows]:
        print("|", " | ".join(map(str, row)), "|")
    print()
