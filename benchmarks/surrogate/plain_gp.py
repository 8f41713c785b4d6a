"""A default fit beside scikit-learn's ARD Matérn GP from three starts, on `surfaces`. Resumes.

Times are warm. "Worst" is over the seeds, and the other figures are their geometric means.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import mads_tgp_jax as mt
from benchmarks.resume import RESULTS, Results
from benchmarks.surrogate.surfaces import HELD_OUT, SURFACES, surface_data
from mads_tgp_jax._common.statistics import geometric


def rmse(mean, truth):
    return float(np.sqrt(np.mean((mean - truth) ** 2)))


def of_scikit_learn(x, y, new, truth, seed):
    # From its own default of 1, the lengthscales often end in a poor optimum.
    matern = kernels.Matern(np.full(x.shape[1], 0.3), (1e-2, 1e4), nu=2.5)
    kernel = kernels.ConstantKernel() * matern + kernels.WhiteKernel(1e-6, (1e-10, 1))
    model = GaussianProcessRegressor(
        kernel, normalize_y=True, n_restarts_optimizer=2, random_state=seed
    )
    with warnings.catch_warnings(action="ignore"):  # of lengthscales at their bounds
        start = time.perf_counter()
        model.fit(x, y)
        seconds = time.perf_counter() - start
    return {"seconds": seconds, "rmse": rmse(model.predict(new), truth)}


def of_treed_gp(x, y, new, truth, seed):
    for _ in range(2):  # The first compiles.
        with warnings.catch_warnings(record=True, action="always") as caught:
            start = time.perf_counter()
            posterior = mt.TreedGP().fit(x, y, seed, progress=False)
            seconds = time.perf_counter() - start
    low, high = posterior.quantiles(new, [0.05, 0.95], noise=True)
    return {
        "seconds": seconds,
        "rmse": rmse(posterior.predict(new)[0], truth),
        "coverage": np.mean((low < truth) & (truth < high)),
        "leaves": np.mean([tree.n_leaves for tree in posterior.trees]),
        "warned": any(warning.category is mt.ConvergenceWarning for warning in caught),
    }


def measure(who, name, seed):
    return {"we": of_treed_gp, "plain": of_scikit_learn}[who](*surface_data(name, seed), seed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("surfaces", nargs="*", default=list(SURFACES))
    parser.add_argument("--seeds", type=int, nargs="+", default=range(10, 15))
    parser.add_argument("--file", type=Path, default=RESULTS / "plain.jsonl")
    args = parser.parse_args()
    measured = Results(args.file, measure)
    print(
        "| function | inputs, points | RMSE over the GP's | worst | 90% intervals cover |", end=""
    )
    print(" leaves | time over the GP's | worst | warnings |")
    ratios = {"held out": [], "tuned": []}
    for name in args.surfaces:

        def column(who, key, name=name):
            return np.array([measured(who, name, seed)[key] for seed in args.seeds])

        errors, times = (column("we", key) / column("plain", key) for key in ("rmse", "seconds"))
        ratios["held out" if name in HELD_OUT else "tuned"].append(np.log(errors))
        _, n, p = SURFACES[name]
        print(
            f"| {name}{' (held out)' * (name in HELD_OUT)} | {n}, {p} | "
            f"{stats.gmean(errors):.2g} | {errors.max():.2g} | "
            f"{column('we', 'coverage').mean():.0%} | {column('we', 'leaves').mean():.1f} | "
            f"{stats.gmean(times):.1f} | {times.max():.1f} | {column('we', 'warned').sum()} |",
            flush=True,
        )
    for side, logarithms in ratios.items():
        if logarithms:
            print(f"{side}: RMSE over the GP's {geometric(logarithms)}")


if __name__ == "__main__":
    main()
