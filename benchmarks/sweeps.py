"""Time and peak memory of long sweeps over fits of 37 and of 1,000 points. Resumes.

Each runs in a process of its own, so that the peak is its own. For Linux.
"""

import argparse
import multiprocessing
import resource
import warnings
from pathlib import Path

import numpy as np
import peer
from datasets import four_regimes, regime_data
from resume import Results

import mads_tgp_jax as mt

TASKS = [  # the points of the data, the task, and the points of the sweep
    (37, "btgp", 20_000),  # It keeps every draw at every point, so a million would not fit.
    (37, "predict", 10**6),
    (37, "expected_improvement", 10**6),
    (37, "variance_reduction", 10**5),
    (1000, "btgp", 40_000),
    (1000, "predict", 10**5),
    (1000, "variance_reduction", 10**4),
]


def run(size, task, count):
    warnings.simplefilter("ignore", mt.ConvergenceWarning)
    data = peer.timing_data(8, size, 0) if size < 100 else regime_data(four_regimes, size, 0)
    x, y, reference = data[:3]
    points = np.random.default_rng(0).random((count, x.shape[1]))
    if task == "btgp":
        seconds = peer.btgp(x, y, points, "predict")[0] - peer.btgp(x, y, points[:2], "predict")[0]
    else:
        method = getattr(mt.TreedGP().fit(x, y, progress=False), task)
        extra = [reference] * (task == "variance_reduction")
        method(points[:2000], *extra)
        seconds = peer.seconds(method, points, *extra)
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def measure(*task):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(run, task)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, default=Path(__file__).parent / "results/sweeps.jsonl")
    measured = Results(parser.parse_args().file, measure)
    print("| data | task | points | seconds | points a second | peak GB |")
    for size, task, count in TASKS:
        if task != "btgp" or peer.available():
            seconds, peak = measured(size, task, count)
            memory = "" if task == "btgp" else f"{peak:.2f}"
            print(
                f"| {size:,} | {task} | {count:,} | {seconds:.1f} | {count / seconds:,.0f} | "
                f"{memory} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
