"""A default fit to data with a few wrong values, beside one to the clean data. Resumes.

Up to 5% of the rows are moved up or down by 0.2 to 2 times the response's range, or in one set of
four by 100 times. "Clean" sets the default beside `likelihood="normal"` on data without any.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
from scipy.stats import gmean, qmc

import mads_tgp_jax as mt
from benchmarks.resume import RESULTS, Results
from benchmarks.surrogate import datasets, surfaces


def peak(width, centre):
    def function(x):
        return np.sin(3 * x[:, 0]) * x[:, 1] + 2 * np.exp(-((x - centre) ** 2).sum(1) / width**2)

    return function


def slanted_cliff(x):
    return np.sin(3 * x[:, 0]) + x[:, 1] ** 2 + 2 * (x[:, 0] + 0.7 * x[:, 1] > 0.9)


def round_cliff(x):
    return x[:, 0] * x[:, 1] + np.cos(2 * x[:, 2]) + 1.5 * (((x - 0.2) ** 2).sum(1) > 0.5)


def ripple(x):
    return np.sin(6 * x[:, 0]) * np.cos(4 * x[:, 1])


# Each with its numbers of inputs and of points, and the deviation of its noise.
TUNED = {
    "ripple": (ripple, 2, 60, 0),
    "noisy ripple": (ripple, 2, 60, 0.05),
    "Franke": (surfaces.franke, 2, 60, 0),
    "chirp": (surfaces.chirp, 2, 100, 0),
    "Branin": (datasets.branin, 2, 30, 0),
    "Friedman": (datasets.friedman, 5, 100, 0),
    "creases": (surfaces.creases, 3, 120, 0),
    "highest plane": (surfaces.highest_plane, 3, 100, 0),
    "winding ridge": (surfaces.winding_ridge, 2, 200, 0),
    "a cliff": (datasets.cliff, 2, 60, 0),
    "slanted cliff": (slanted_cliff, 2, 80, 0),
    "noisy terraces": (datasets.terraces, 5, 100, 0.05),
    "narrow peak": (peak(0.08, 0.6), 2, 60, 0),
    "narrower peak": (peak(0.04, 0.35), 2, 120, 0),
}
HELD_OUT = {
    "cusp": (surfaces.cusp, 2, 120, 0),
    "Ishigami": (surfaces.ishigami, 3, 150, 0),
    "soft front": (surfaces.soft_front, 3, 250, 0),
    "noisy waves": (surfaces.waves, 5, 100, 0.03),
    "four regimes": (datasets.four_regimes, 5, 200, 0.05),
    "round cliff": (round_cliff, 3, 120, 0),
    "peak in three inputs": (peak(0.12, 0.45), 3, 120, 0),
}
SETS = TUNED | HELD_OUT


def data(name, seed):
    """The points, their clean and their spoilt values, and then new points and their values."""
    function, n, p, deviation = SETS[name]
    rng, x = np.random.default_rng([p, seed]), qmc.LatinHypercube(n, rng=seed).random(p)
    y, new = function(x) + deviation * rng.standard_normal(p), rng.random((2000, n))
    rows, spoilt = rng.permutation(p)[: p // 20 if seed % 2 else 1], y.copy()
    sizes = 0.2 * 10 ** rng.random(len(rows)) * (100 if seed % 4 == 3 else 1)
    spoilt[rows] += np.ptp(y) * sizes * rng.choice([-1, 1], len(rows))
    return x, y, spoilt, new, function(new)


def measure(name, seed, likelihood, which):
    x, y, spoilt, new, truth = data(name, seed)
    is_wrong = (spoilt != y) & (which == "spoilt")
    rows = spoilt == y if which == "without" else slice(None)
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        posterior = mt.TreedGP(likelihood=likelihood).fit(
            x[rows], np.where(is_wrong, spoilt, y)[rows], seed, progress=False
        )
    seconds = time.process_time() - start
    return {
        "seconds": seconds,
        "rmse": float(np.sqrt(np.mean((posterior.predict(new)[0] - truth) ** 2))),
        "wrong": int(is_wrong.sum()),
        "found": int(is_wrong[posterior.outliers].sum()),
        "named": len(posterior.outliers),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=list(SETS))
    parser.add_argument("--seeds", type=int, nargs="+", default=range(100, 104))
    parser.add_argument("--likelihood", default="trimmed")
    parser.add_argument("--file", type=Path, default=RESULTS / "outliers.jsonl")
    args = parser.parse_args()
    measured = Results(args.file, measure)
    cases = [(kind, which) for which in ("clean", "spoilt") for kind in ("normal", args.likelihood)]
    cases.append(("normal", "without"))
    print("| set | RMSE over the clean one's | worst | normal | without those rows |", end=" ")
    print("found | named falsely | clean: RMSE | rows named | time |")
    for name in args.sets:
        rows = [[measured(name, seed, *case) for seed in args.seeds] for case in cases]
        plain, clean, spoilt, ours, without = (
            {key: np.array([row[key] for row in part]) for key in part[0]} for part in rows
        )
        ratios, found = ours["rmse"] / plain["rmse"], ours["found"].sum()
        print(
            f"| {name}{' (held out)' * (name in HELD_OUT)} | {gmean(ratios):.2f} | "
            f"{ratios.max():.2f} | {gmean(spoilt['rmse'] / plain['rmse']):.1f} | "
            f"{gmean(without['rmse'] / plain['rmse']):.2f} | "
            f"{found} of {ours['wrong'].sum()} | {ours['named'].sum() - found} | "
            f"{gmean(clean['rmse'] / plain['rmse']):.2f} | {clean['named'].sum()} | "
            f"{np.median(clean['seconds'] / plain['seconds']):.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
