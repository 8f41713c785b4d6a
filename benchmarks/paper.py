"""Section 4 of the paper: its three methods beside its own means, and their profiles. Resumes.

"two-plumes" can take LOCKWOOD's place. A simulator runs only if its program is given.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import mads_tgp_jax as mt
from benchmarks.arguments import parser_with_programs, programs_of, runnable
from benchmarks.resume import RESULTS, Results
from benchmarks.scorecard.table import show
from benchmarks.solvers.run import run
from mads_tgp_jax._common.statistics import mean_and_error
from mads_tgp_jax.api.comparing.scores import best_at, first_at

_METHODS = ("mads", "quadratic", "tgp")
_SEARCH_POINTS = ("tgp 2", "tgp 5", "tgp")
_SEEDS, _BUDGET = 10, 1000  # the paper's


class Experiment(NamedTuple):
    title: str
    published: tuple | None  # the paper's mean for each method, from its Tables 1, 3, 7 and 9
    precision: float  # of the data profile
    short: tuple[int, int]  # the seeds and the budget under --short


_EXPERIMENTS = {
    "griewank": Experiment("GRIEWANK", (0.7044, 0.1586, 0.0261), 0.1, (10, 1000)),
    "hs67": Experiment("HS67", (-1162.035326, -1162.035898, -1162.036326), 1e-7, (10, 1000)),
    "styrene-lh": Experiment("STYRENE", (-29_088_460, -29_551_360, -32_264_910), 0.1, (5, 500)),
    "wing": Experiment("MDO (the wing)", (-16.0825, -16.2231, -16.3721), 0.01, (3, 500)),
    "two-plumes": Experiment("two plumes", None, 0.1, (5, 500)),
}
_IN_THE_PAPER = [name for name, experiment in _EXPERIMENTS.items() if experiment.published]
_PUBLISHED_SEARCH_POINTS = (-16.4476, -16.4023, -16.3721)  # its Table 10


def final_values(runs):
    """`runs` has a list of runs for each solver. The result has a row for each solver."""
    return np.array([[best_at(result, np.inf) for result in row] for row in runs.values()])


def tabulate(title, runs, published):
    finals = final_values(runs)
    means, errors = np.transpose([mean_and_error([row]) for row in finals])
    counts = [np.mean([result["evaluations"] for result in row]) for row in runs.values()]
    rows = {f"seed {seed}": values for seed, values in enumerate(finals.T)}
    rows |= {"mean": means, "standard error": errors, "evaluations": counts}
    if published:
        rows["the paper's mean"] = published
    show([title, *runs], ([label, *(f"{v:.10g}" for v in row)] for label, row in rows.items()))


def draw_profiles(performance, data, experiment, runs):
    """The share of runs near the best value of any run: by precision, and by evaluations."""
    finals = final_values(runs)
    best = finals.min()
    scale = max(abs(best), 1.0)
    gaps = np.maximum((finals - best) / scale, 1e-12)
    mt.plot.data_profile(dict(zip(runs, gaps, strict=True)), ax=performance)
    largest = max(gaps[np.isfinite(gaps)].max(), 1e-11) * 1.05
    performance.set(xscale="log", xlim=(max(largest * 1e-4, 1e-12), largest))
    performance.set(xlabel="precision", title=f"{experiment.title}, {finals.shape[1]} runs")
    performance.set_ylabel("share of runs")
    goal = best + experiment.precision * scale
    costs = {solver: [first_at(result, goal) for result in row] for solver, row in runs.items()}
    mt.plot.data_profile(costs, ax=data)
    data.set(title=f"precision {experiment.precision:g}", ylabel=None)
    data.get_legend().remove()


def main():
    parser = parser_with_programs(__doc__)
    parser.add_argument("--problems", nargs="+", choices=_EXPERIMENTS, default=_IN_THE_PAPER)
    parser.add_argument("--short", action="store_true", help="fewer runs of the slow problems")
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--budget", type=int)
    parser.add_argument("--search-points", action="store_true", help="try 2, 5 and 10 on the wing")
    parser.add_argument("--picture", type=Path, default=RESULTS / "paper-profiles.png")
    args = parser.parse_args()

    def measure(name, solver, seed, budget):
        return run(solver, name, seed, budget, programs=programs_of(args), ends_when_solved=False)

    measured, names = Results(RESULTS / "paper.jsonl", measure), runnable(args.problems, args)

    def runs_of(name, solvers):
        seeds, budget = _EXPERIMENTS[name].short if args.short else (_SEEDS, _BUDGET)
        seeds, budget = range(args.seeds or seeds), args.budget or budget
        return {who: [measured(name, who, seed, budget) for seed in seeds] for who in solvers}

    figure = Figure((8, 2.1 * len(names)), layout="constrained")
    axes = figure.subplots(len(names), 2, sharey=True, squeeze=False)
    for name, pair in zip(names, axes, strict=True):
        experiment, runs = _EXPERIMENTS[name], runs_of(name, _METHODS)
        tabulate(experiment.title, runs, experiment.published)
        draw_profiles(*pair, experiment, runs)
    figure.savefig(args.picture, dpi=80)
    if args.search_points:
        tabulate("search points", runs_of("wing", _SEARCH_POINTS), _PUBLISHED_SEARCH_POINTS)


if __name__ == "__main__":
    main()
