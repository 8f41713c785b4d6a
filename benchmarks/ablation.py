"""What each part of "hybrid" earns: the method is run again with that part taken out."""

import functools
from dataclasses import replace

import numpy as np
import runs
import solvers
import suite
from scipy import stats

from mads_tgp_jax.api.minimize import with_defaults
from mads_tgp_jax.api.options import check_options
from mads_tgp_jax.blackbox.workers import Form, Workers
from mads_tgp_jax.engine.scheduler import Scheduler
from mads_tgp_jax.engine.study import Study
from mads_tgp_jax.search.hybrid.settings import (
    DescentSettings,
    HybridSettings,
    NoiseSettings,
    PortfolioSettings,
    WideSettings,
)

_GRADIENTS = 50
_MEDIANS = {"steep griewank": (40, 200), "two-plumes": (5, 300)}  # seeds, budget

# Each part, and the settings that leave it out.
PARTS = {
    "trust region": HybridSettings(portfolio=PortfolioSettings(trust_region=0)),
    "treed GPs": HybridSettings(
        portfolio=PortfolioSettings(wide=0, regimes=0), noise=NoiseSettings(weight=0)
    ),
    "walls": HybridSettings(descent=DescentSettings(jump_ratio=np.inf)),
    "axes": HybridSettings(portfolio=PortfolioSettings(axes=0)),
    "repairs": HybridSettings(portfolio=PortfolioSettings(repair=0)),
    "classifiers": HybridSettings(
        descent=DescentSettings(avoid_failures=False), wide=WideSettings(classify=False)
    ),
    "warping": HybridSettings(wide=WideSettings(warp=False)),
    "restarts": HybridSettings(portfolio=PortfolioSettings(restarts=0)),
    "rewards": HybridSettings(portfolio=PortfolioSettings(credit_weight=0)),
}


def minimize_with(settings, fun, **arguments):
    """`minimize`, which has no argument for the hybrid's settings."""
    options = replace(check_options(**with_defaults(arguments)), hybrid=settings)
    form = Form(options.naming, options.outputs.objectives)
    return Scheduler(Study(options), Workers(fun, None, None, form), lambda: False, False).run()


def run(variant, problem, budget, seed):
    if variant in solvers.PEERS:
        return solvers.run(variant, problem, budget, seed)
    settings = HybridSettings() if variant == "hybrid" else PARTS[variant.removeprefix("without ")]
    return solvers.run("hybrid", problem, budget, seed, functools.partial(minimize_with, settings))


def to_global_valley(recorded, variant, seeds=150, budget=500):
    """The mean evaluations to get below GRIEWANK's second best minimum, and its standard error."""
    results = [recorded("griewank until solved", variant, seed, budget) for seed in range(seeds)]
    counts = np.minimum([runs.first_at(result, 0.005) for result in results], budget)
    return f"{counts.mean():.0f} ± {stats.sem(counts):.0f}"


def past_the_flags(recorded, variant):
    """In how many runs on the likeness of STYRENE a value from beyond the flags' limit is found."""
    cases = [(n, seed) for n in (5, 8) for seed in range(10, 20)]
    results = [recorded(f"flagged {n}", variant, seed, 25 * (n + 1)) for n, seed in cases]
    return f"{sum(runs.first_at(result, 0.29) < np.inf for result in results)} of {len(cases)}"


def main():
    parser = runs.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--flags", action="store_true", help="only the likeness of STYRENE")
    args = parser.parse_args()
    recorded, variants = runs.recorded(args, run), ["hybrid", *(f"without {p}" for p in args.parts)]
    if args.flags:
        rows = [[variant, past_the_flags(recorded, variant)] for variant in variants]
        runs.table(["", "past the flags"], rows)
        return
    costs = []
    cheap = [name for name in suite.TUNING if len(suite.load(name, 0).bounds) <= 6]
    for name in cheap:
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
    runs.table([f"solved of {len(cheap)}", *marks, "griewank", *_MEDIANS], rows)


if __name__ == "__main__":
    main()
