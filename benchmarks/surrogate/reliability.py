"""Failure probabilities: learning a limit beside AK-MCS, the coverage of intervals, rare events,
and the cost of each call. Resumes.
"""

import argparse
import resource
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.stats import qmc
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import mads_tgp_jax as mt
from benchmarks.resume import RESULTS, Results
from benchmarks.surrogate.limit_states import LIMIT_STATES

POPULATION, FIRST, BATCH, MARKS = 20_000, 12, 4, (24, 36, 48)
REACH = 4  # Designs fill the box of so many deviations.


def design(n, count, seed, reach=REACH):
    return reach * (2 * qmc.LatinHypercube(n, rng=seed).random(count) - 1)


def study(name, seed):
    function, n = LIMIT_STATES[name][:2]
    population = np.random.default_rng(seed).normal(size=(POPULATION, n))
    return function, population, design(n, FIRST, seed), function(population) < 0


def ak_mcs(name, seed):
    """The misjudged points at each mark. It runs one point at a time, that of the least
    |mean| / deviation (Echard, Gayton and Lemaire, 2011), with the likelier of two kernels.
    """
    (function, population, x, fails), wrong = study(name, seed), []
    scales, is_run = ([2.0] * x.shape[1], (0.05, 1e3)), np.zeros(POPULATION, bool)
    shapes = kernels.RBF(*scales), kernels.Matern(*scales, nu=2.5)
    options = {"alpha": 1e-8, "normalize_y": True, "n_restarts_optimizer": 1, "random_state": seed}
    models = [GaussianProcessRegressor(1.0 * shape, **options) for shape in shapes]
    while len(x) <= MARKS[-1]:
        fits = (model.fit(x, function(x)) for model in models)
        model = max(fits, key=lambda fit: fit.log_marginal_likelihood_value_)
        mean, deviation = model.predict(population, return_std=True)
        wrong += [int(((mean < 0) != fails).sum())] * (len(x) in MARKS)
        best = np.where(is_run, np.inf, np.abs(mean) / (deviation + 1e-300)).argmin()
        x, is_run[best] = np.vstack([x, population[best]]), True
    return wrong


def learning(name, seed):
    """The same, in batches. Then the last probability, with its interval."""
    (function, population, x, fails), wrong = study(name, seed), []
    while True:
        posterior = mt.TreedGP().fit(x, function(x), progress=False)
        if len(x) in MARKS:
            wrong.append(int(((posterior.probability(population, below=0) > 0.5) != fails).sum()))
        if len(x) == MARKS[-1]:
            risk = posterior.exceedance([stats.norm()] * x.shape[1], below=0, seed=seed)
            return [*wrong, risk.probability, *risk.interval]
        x = np.vstack([x, posterior.next_points(population, BATCH, level=0)])


def singly(name, seed):
    """At the first mark, after one point at a time, as AK-MCS takes them."""
    function, population, x, fails = study(name, seed)
    while True:
        posterior = mt.TreedGP().fit(x, function(x), progress=False)
        if len(x) == MARKS[0]:
            return int(((posterior.probability(population, below=0) > 0.5) != fails).sum())
        x = np.vstack([x, posterior.next_points(population, level=0)])


def truth(name):
    function, n = LIMIT_STATES[name][:2]
    u = stats.norm.ppf(qmc.Sobol(n, rng=0).random(2**22).clip(1e-12))
    return float(np.mean(function(u) < 0))


def coverage(name, seed):
    """The probability and its interval, from a hypercube of 30 or 60 points."""
    function, n = LIMIT_STATES[name][:2]
    x = design(n, 30 * (1 + seed % 2), seed)
    risk = (
        mt.TreedGP()
        .fit(x, function(x), progress=False)
        .exceedance([stats.norm()] * n, below=0, seed=seed)
    )
    return risk.probability, *risk.interval


def rare(name, seed):
    """From a hypercube of 100 points: the estimate and its interval over 1e-6, and the seconds."""
    function, n = LIMIT_STATES[name][:2]
    u = 2 * np.random.default_rng(0).normal(size=(2**22, n))  # importance sampling of the truth
    order = np.argsort(values := function(u))
    weights = np.exp(-3 / 8 * (u[order] ** 2).sum(axis=1)) * 2**n / len(u)
    level, x = values[order][weights.cumsum().searchsorted(1e-6)], design(n, 100, seed, 5.5)
    start = time.process_time()
    posterior = mt.TreedGP().fit(x, function(x), progress=False)
    risk = posterior.exceedance([stats.norm()] * n, below=level)
    return *(1e6 * p for p in (risk.probability, *risk.interval)), time.process_time() - start


def seconds(function, *arguments, **options):
    """Of the processor, on a second call."""
    function(*arguments, **options)
    start = time.process_time()
    function(*arguments, **options)
    return time.process_time() - start


def costs():
    function, n = LIMIT_STATES["slipping"][:2]
    x, new = design(n, 100, 0), np.random.default_rng(0).normal(size=(200_000, n))
    posterior = mt.TreedGP().fit(x, function(x))
    for points in (new[:100], new[:20_000], new):
        times = {
            "predict": seconds(posterior.predict, points),
            "probability": seconds(posterior.probability, points, below=0),
            "exceedance": seconds(posterior.exceedance, points, below=0),
            "next_points": seconds(posterior.next_points, points, BATCH, level=0),
        }
        print(len(points), "points:", {name: round(value, 3) for name, value in times.items()})
    inputs = [stats.norm()] * n
    print(f"exceedance of distributions: {seconds(posterior.exceedance, inputs, below=0):.1f} s")
    y = np.column_stack([s.function(x[:, : s.n]) for s in LIMIT_STATES.values() if s.n <= n][:8])
    one = np.mean([seconds(mt.TreedGP().fit, x, column) for column in y.T])
    print(f"eight outputs cost {seconds(mt.TreedGP().fit, x, y) / one:.1f} times one, {one:.2f} s")


def stream(millions=100):
    """The process's peak of memory, as a model of 4 draws goes through chunks of a million."""
    x, rng = design(2, 40, 0), np.random.default_rng(0)
    posterior = mt.TreedGP(draws=4).fit(x, LIMIT_STATES["step"].function(x))
    chunks, start = (rng.normal(size=(10**6, 2)) for _ in range(millions)), time.process_time()
    for count, _ in enumerate(posterior.probability(chunks, below=0), 1):
        if count in (2, 10, millions):
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
            print(
                f"{count} million: {peak:.0f} MB, {time.process_time() - start:.0f} s", flush=True
            )


def show_learning(measured, names, seeds):
    ratios = {}
    for name in names:
        ours, theirs = (
            np.array([measured(part, name, seed)[:3] for seed in range(seeds)]) + 1
            for part in ("learning", "ak_mcs")
        )
        ratios[name] = stats.gmean(ours / theirs)
        cells = (*(stats.gmean(ours) - 1), *(stats.gmean(theirs) - 1), *ratios[name])
        print(f"| {name} | {' | '.join(f'{cell:.3g}' for cell in cells)} |", flush=True)
    for group in ("all", "smooth", "kinks", "jumps", "held out"):
        tags = {k: ("all", s.kind, "held out" * s.is_held_out) for k, s in LIMIT_STATES.items()}
        if some := [ratio for name, ratio in ratios.items() if group in tags[name]]:
            print(group, stats.gmean(some).round(2))
    ends = [(measured("truth", k), measured("learning", k, s)) for k in names for s in range(seeds)]
    held = np.mean([run[-2] <= exact <= run[-1] for exact, run in ends])
    print(f"the last intervals hold the truth in {held:.0%}")


def show_singly(measured, names, seeds):
    runs = [
        (name, s) for name in names if LIMIT_STATES[name].kind == "smooth" for s in range(seeds)
    ]
    ratios = [(measured("singly", *run) + 1) / (measured("ak_mcs", *run)[0] + 1) for run in runs]
    print(f"smooth limits, one point at a time: {stats.gmean(ratios):.2f}")


def show_coverage(measured, names, seeds):
    held = []
    for name in names:
        exact, rows = measured("truth", name), [measured("coverage", name, s) for s in range(seeds)]
        estimate, low, high = np.transpose(rows) / exact
        held.append(np.mean((low <= 1) & (high >= 1)))
        cells = exact, held[-1], np.median(np.abs(estimate - 1)), np.median(high - low)
        print(f"| {name} | {' | '.join(f'{cell:.2g}' for cell in cells)} |", flush=True)
    print(f"the intervals hold the truth in {np.mean(held):.0%}")


def show_rare(measured, names, seeds):
    for name in names:
        rows = [measured("rare", name, seed) for seed in range(seeds)]
        cells = ("{:.2f} ({:.2f}, {:.2f}), {:.0f} s".format(*row) for row in rows)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main():
    shown = {
        "learning": (show_learning, 4),
        "singly": (show_singly, 4),
        "coverage": (show_coverage, 8),
        "rare": (show_rare, 1),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=[*shown, "costs", "stream"])
    parser.add_argument("names", nargs="*", default=list(LIMIT_STATES))
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--file", type=Path, default=RESULTS / "reliability.jsonl")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if args.part not in shown:
        return {"costs": costs, "stream": stream}[args.part]()
    parts = {part.__name__: part for part in (ak_mcs, learning, singly, truth, coverage, rare)}
    measured = Results(args.file, lambda name, *task: parts[name](*task))
    show, seeds = shown[args.part]
    return show(measured, args.names, args.seeds or seeds)


if __name__ == "__main__":
    main()
