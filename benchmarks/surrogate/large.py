"""Fits of up to 10,000 points beside bartz and laGPy. Resumes.

Each runs in a new process: its time includes compiling, and its peak memory is its own. For Linux.
"""

import argparse
import importlib.util
import multiprocessing
import resource
import time
import warnings
from pathlib import Path

import numpy as np

import mads_tgp_jax as mt
from benchmarks.resume import RESULTS, Results
from benchmarks.surrogate.datasets import four_regimes, regime_data


def treed_gp(x, y, new):
    warnings.simplefilter("ignore", mt.ConvergenceWarning)
    return mt.TreedGP().fit(x, y, progress=False).predict(new)[0]


def bartz(x, y, new):
    from bartz.BART import gbart

    return np.asarray(gbart(x, y, printevery=None).predict(new)).mean(axis=0)


def lagpy(x, y, new):
    """It fits anew for each point, so it is given the first 50."""
    from laGPy import laGP

    options = {"start": 6, "end": 50, "g": {"mle": True}}
    return np.array([laGP(point[None], x, y, **options)["mean"] for point in new[:50]]).ravel()


MODELS = {"mads_tgp_jax": treed_gp, "bartz": bartz, "laGPy": lagpy}


def run(name, points):
    x, y, new, truth = regime_data(four_regimes, points, 0)
    start = time.perf_counter()
    mean = MODELS[name](x, y, new)
    errors = np.abs(mean - truth[: len(mean)])
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak * 1024 / 1e9, np.sqrt(np.mean(errors**2)), np.median(errors)


def measure(*task):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(run, task)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, default=RESULTS / "large.jsonl")
    measured = Results(parser.parse_args().file, measure)
    print("| model | points | seconds | peak GB | RMSE | median error |")
    for name, points in [("mads_tgp_jax", 1000), *((name, 10_000) for name in MODELS)]:
        if importlib.util.find_spec(name):
            row = "{:.0f} | {:.2f} | {:.3f} | {:.4f}".format(*measured(name, points))
            print(f"| {name} | {points:,} | {row} |", flush=True)


if __name__ == "__main__":
    main()
