"""The error of default fits as the data grow past the size at which leaves are capped. Resumes.

Each cell has the RMSE at 2,000 new points, over the function's standard deviation; the share of the
truth that 90% intervals hold; and the seconds to fit and to predict. Smaller designs are the first
points of larger ones.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np

import mads_tgp_jax as mt
from benchmarks.resume import RESULTS, Results
from benchmarks.surrogate import surfaces
from benchmarks.surrogate.datasets import one_regime, terraces

# Each with its number of inputs, and the standard deviation of its noise.
FUNCTIONS = {
    "sin 9x₀ · cos 7x₁": (lambda x: np.sin(9 * x[:, 0]) * np.cos(7 * x[:, 1]), 2, 0.0),
    "borehole": (surfaces.borehole, 8, 0.0),
    "winding ridge": (surfaces.winding_ridge, 2, 0.0),
    "cone": (surfaces.cone, 4, 0.0),
    "noisy and smooth": (one_regime, 5, 0.05),
    "noisy terraces": (terraces, 3, 0.05),
    "Ishigami (held out)": (surfaces.ishigami, 3, 0.0),
    "waves (held out)": (surfaces.waves, 5, 0.0),
    "soft front (held out)": (surfaces.soft_front, 3, 0.0),
}


def measure(name, points, seed):
    function, n, noise = FUNCTIONS[name]
    x, new, errors = (np.random.default_rng([seed, i]) for i in range(3))
    x, new = x.random((points, n)), new.random((2000, n))
    y, truth = function(x) + noise * errors.standard_normal(points), function(new)
    start = time.perf_counter()
    posterior = mt.TreedGP().fit(x, y, seed, progress=False)
    mean = posterior.predict(new)[0]
    seconds = time.perf_counter() - start
    low, high = posterior.quantiles(new, [0.05, 0.95])
    error = np.sqrt(np.mean((mean - truth) ** 2)) / truth.std()
    leaves = np.mean([tree.n_leaves for tree in posterior.trees])
    return error, np.mean((low <= truth) & (truth <= high)), seconds, leaves


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, nargs="+", default=[2000, 2001, 4000, 10_000])
    parser.add_argument("--functions", nargs="+", default=[""], help="the starts of their names")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--file", type=Path, default=RESULTS / "sizes.jsonl")
    args = parser.parse_args()
    warnings.simplefilter("ignore", mt.ConvergenceWarning)
    measured = Results(args.file, measure)
    print("| function |", " | ".join(f"{points:,}" for points in args.points), "|")
    for name in (name for name in FUNCTIONS if name.startswith(tuple(args.functions))):
        cells = (measured(name, points, args.seed) for points in args.points)
        texts = ("{:.1e}, {:.0%}, {:.0f} s, {:.0f} leaves".format(*cell) for cell in cells)
        print(f"| {name} | {' | '.join(texts)} |", flush=True)


if __name__ == "__main__":
    main()
