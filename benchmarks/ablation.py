"""What each part of "hybrid" earns: the method is run again with that part taken out."""

import contextlib
from unittest import mock

import numpy as np
import runs
import solvers
import suite
from scipy import stats

from mads_tgp_jax.search import methods
from mads_tgp_jax.search.hybrid import portfolio
from mads_tgp_jax.search.hybrid.local import neighbourhood
from mads_tgp_jax.search.hybrid.wide import models, responses, search

# The problems of at most 6 variables among those used for tuning.
CHEAP = [name for name in suite.TUNING if len(suite.load(name, 0).bounds) <= 6]
_GRADIENTS = 50
_MEDIANS = {"steep griewank": (40, 200), "two-plumes": (5, 300)}  # seeds, budget


class _Silent:
    def __init__(self, *arguments):
        pass

    def propose(self, state):
        return iter(())


def _stale(self, x, y, *rest, goal=models.RegionModels.goal):
    return goal(self, x[: self._seen], y[: self._seen], *rest)


def _no_ascent(goal, lower, upper, candidates, promising=search.most_promising):
    return promising(goal, lower, upper, candidates, 0.0)


def _unwarped(self, y, warp=responses.Warp.__call__):
    return warp(self, y) if self.is_label else (y - self.zero) / self.scale


def _no_labels(y, flags):
    return np.where([j > 0 and len(np.unique(own)) <= 3 for j, own in enumerate(y.T)], np.nan, y)


def _unrewarded(self, state):
    for member in self._members:
        member.credit = 0.0


# Each part, and what stands in for it.
PARTS = {
    "trust region": [(methods, "TrustRegionSearch", _Silent)],
    "treed GP": [(search, "WideSearch", _Silent)],
    "cheap model": [(models.RegionModels, "goal", _stale)],
    "classifiers": [
        (search, "with_failures", _no_labels),
        (neighbourhood, "fence", lambda *_: None),
    ],
    "gradient ascent": [(search, "most_promising", _no_ascent)],
    "warping": [(responses.Warp, "__call__", _unwarped)],
    "restarts": [(methods, "BasinSearch", _Silent), (methods, "RestartSearch", _Silent)],
    "rewards": [(portfolio.Portfolio, "_reward", _unrewarded)],
}


def run(variant, problem, budget, seed):
    with contextlib.ExitStack() as stack:
        for replacement in PARTS.get(variant.removeprefix("without "), []):
            stack.enter_context(mock.patch.object(*replacement))
        return solvers.run("hybrid", problem, budget, seed)


def to_global_valley(recorded, variant, seeds=150, budget=500):
    """The mean evaluations to get below GRIEWANK's second best minimum, and its standard error."""
    results = [recorded("griewank until solved", variant, seed, budget) for seed in range(seeds)]
    counts = np.minimum([runs.first_at(result, 0.005) for result in results], budget)
    return f"{counts.mean():.0f} ± {stats.sem(counts):.0f}"


def main():
    args = runs.parser(__doc__).parse_args()
    recorded, variants = runs.recorded(args, run), ["hybrid", *(f"without {p}" for p in PARTS)]
    costs = []
    for name in CHEAP:
        problem = suite.load(name, 0)
        unit = len(problem.bounds) + 1
        results = [recorded(name, variant, 0, _GRADIENTS * unit) for variant in variants]
        costs.append(np.divide(runs.to_solve(results, problem.best_known), unit))
    rows = []
    for variant, cost in zip(variants, np.transpose(costs), strict=True):
        solved = [(cost <= k).sum() for k in (10, 20, _GRADIENTS)]
        rows.append([variant, *solved, to_global_valley(recorded, variant)])
        for name, (seeds, budget) in _MEDIANS.items():
            results = [recorded(name, variant, seed, budget) for seed in range(seeds)]
            rows[-1].append(f"{np.median([solvers.best_at(r, budget) for r in results]):.4g}")
    marks = ["10(n+1)", "20(n+1)", "50(n+1)"]
    runs.table([f"solved of {len(CHEAP)}", *marks, "griewank", *_MEDIANS], rows)


if __name__ == "__main__":
    main()
