"""Time and peak memory of long sweeps at 8 inputs and 37 points, and of a large fit. Resumes.

Each runs in a process of its own, so that the peak is its own. For Linux.
"""

import argparse
import multiprocessing
import resource
import warnings
from pathlib import Path

import numpy as np
import peer
from resume import Results

import mads_tgp_jax as mt

TASKS = [
    ("btgp", 20_000),  # It keeps every draw at every point, so a million would not fit.
    ("predict", 10**6),
    ("expected_improvement", 10**5),
    ("expected_improvement", 10**6),
    ("fit", 1000),
    ("variance_reduction", 10**5),
    ("variance_reduction", 10**6),
    ("predict", 10**7),
]


def run(task, count):
    warnings.simplefilter("ignore", mt.ConvergenceWarning)
    x, y, reference = peer.timing_data(8, count if task == "fit" else 37, 0)
    points = np.random.default_rng(0).random((count, 8))
    if task == "fit":
        seconds = peer.seconds(lambda: mt.TreedGP().fit(x, y).predict(reference))
    elif task == "btgp":
        seconds = peer.btgp(x, y, points, "predict")[0] - peer.btgp(x, y, points[:2], "predict")[0]
    else:
        method = getattr(mt.TreedGP().fit(x, y), task)
        extra = [reference] * (task == "variance_reduction")
        method(points[:2000], *extra)
        seconds = peer.seconds(method, points, *extra)
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def measure(task, count):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(run, (task, count))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, default=Path(__file__).parent / "results/sweeps.jsonl")
    measured = Results(parser.parse_args().file, measure)
    print("| task | points | seconds | points a second | peak GB |")
    for task, count in TASKS:
        if task != "btgp" or peer.available():
            seconds, peak = measured(task, count)
            memory = "" if task == "btgp" else f"{peak:.2f}"
            print(
                f"| {task} | {count:,} | {seconds:.1f} | {count / seconds:,.0f} | {memory} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
