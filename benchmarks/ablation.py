"""What each part of "hybrid" earns: the method is run again with that part taken out."""

import contextlib
from unittest import mock

import numpy as np
import runs
import solvers
import suite

from mads_tgp_jax.search import methods, portfolio
from mads_tgp_jax.search.local import neighbourhood
from mads_tgp_jax.search.wide import models, responses, search

# The problems of at most 6 variables among those used for tuning.
CHEAP = [name for name in suite.TUNING if len(suite.load(name, 0).bounds) <= 6]
_GRADIENTS = 50
GROUPS = {
    "many valleys": ["bbob 16 2", "bbob 17 3", "bbob 21 5"],
    "huge penalty": ["penalized HS59", "penalized spring", "penalized pressure vessel"],
}
_GROUP_SEEDS = 8
_OTHERS = {"griewank": (10, 300), "two-plumes": (5, 300)}  # seeds, budget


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


def gap(recorded, name, variant, seed):
    """The share of the way from the first feasible value to the best known that is left."""
    problem = suite.load(name, seed)
    found = recorded(name, variant, seed, _GRADIENTS * (len(problem.bounds) + 1))["improvements"]
    if not found:
        return 1.0
    return max((found[-1][1] - problem.best_known) / (found[0][1] - problem.best_known), 1e-5)


def main():
    args = runs.parser(__doc__).parse_args()
    recorded, variants = runs.recorded(args, run), ["hybrid", *(f"without {p}" for p in PARTS)]
    costs = []
    for name in CHEAP:
        problem = suite.load(name, 0)
        unit = len(problem.bounds) + 1
        results = [recorded(name, variant, 0, _GRADIENTS * unit) for variant in variants]
        costs.append(np.divide(runs.to_solve(results, problem.best_known), unit))
    others, rows = runs.runnable(_OTHERS, args), []
    for variant, cost in zip(variants, np.transpose(costs), strict=True):
        rows.append([variant, *((cost <= k).sum() for k in (10, 20, _GRADIENTS))])
        for names in GROUPS.values():
            gaps = [gap(recorded, n, variant, seed) for n in names for seed in range(_GROUP_SEEDS)]
            rows[-1].append(f"{np.exp(np.log(gaps).mean()):.1e}")
        for name in others:
            seeds, budget = _OTHERS[name]
            results = [recorded(name, variant, seed, budget) for seed in range(seeds)]
            rows[-1].append(f"{np.mean([solvers.best_at(r, budget) for r in results]):.4g}")
    runs.table([f"solved of {len(CHEAP)}", "10(n+1)", "20(n+1)", "50(n+1)", *GROUPS, *others], rows)


if __name__ == "__main__":
    main()
