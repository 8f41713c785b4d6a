"""Long sweeps over fits of 37, 60 and 1,000 points, beside btgp. Resumes. For Linux, on one core.

Times are CPU times. Each fit has a new process, so that its first call compiles and its peak
memory is its own.
"""

import argparse
import multiprocessing
import resource
import time
import warnings
from collections import Counter
from pathlib import Path

import jax
import numpy as np

import mads_tgp_jax as mt
from benchmarks.resume import RESULTS, Results
from benchmarks.surrogate import peer
from benchmarks.surrogate.datasets import four_regimes, regime_data, terraces
from mads_tgp_jax.tgp.device import Program, float64
from mads_tgp_jax.tgp.posterior import draws_of
from mads_tgp_jax.tgp.prediction.factors import distinct_leaves
from mads_tgp_jax.tgp.trees.tree import Coordinates

SWEEPS = {37: 400_000, 60: 400_000, 1000: 80_000}  # by the points of the data
BTGP_POINTS = 40_000  # It keeps every draw at every point, so many more would not fit.


def data_of(size):
    if size == 37:
        return peer.timing_data(8, size, 0)
    return regime_data(terraces if size == 60 else four_regimes, size, 0)[:3]


def timed(function, *arguments):
    """The seconds, the calling thread's share of them, and the result."""
    process, host = time.process_time(), time.thread_time()
    result = function(*arguments)
    seconds = time.process_time() - process
    return seconds, (time.thread_time() - host) / seconds, result


def count_bytes():
    """From now on, of all NumPy arrays that go to the device, and of all arrays that come back."""
    moved = Counter()

    def wrap(owner, name, from_device, skipped):
        function = getattr(owner, name)

        def counting(*arguments):
            for array in jax.tree.leaves(arguments[skipped:]):
                if isinstance(array, jax.Array) == from_device:
                    moved["bytes"] += getattr(array, "nbytes", 8)
            return function(*arguments)

        setattr(owner, name, counting)

    wrap(jax, "device_put", False, 0)
    wrap(jax, "device_get", True, 0)
    wrap(Program, "queue", False, 2)
    return moved


def matrix_product_rate():
    """The best of XLA's rates on square matrices, in operations a second."""
    rates = []
    with float64():
        for size in (128, 256, 512):
            matrix = jax.device_put(np.linalg.qr(np.random.default_rng(0).random((size, size)))[0])
            repeats = 2**31 // size**3
            power = jax.jit(lambda a, n=repeats: jax.lax.fori_loop(0, n, lambda _, b: a @ b, a))
            seconds = min(
                timed(lambda f, a: f(a).block_until_ready(), power, matrix)[0] for _ in range(3)
            )
            rates.append(2 * repeats * size**3 / seconds)
    return max(rates)


def operations(posterior, points):
    """That a point needs in matrix products, on average, with no padding and no leaf kriged twice.

    A leaf of p points in n inputs takes p² for L⁻¹k, and 2p(2n + 2) for distances and the mean.
    """
    draws = draws_of(posterior)
    coordinates = Coordinates(points, draws.data.scaling)
    slots = [coordinates.slots(tree) for tree in draws.trees]
    total = 0.0
    for rows, uses in distinct_leaves(draws):
        share = np.any([slots[draw] == slot for draw, slot in uses], axis=0).mean()
        total += share * len(rows) * (len(rows) + 4 * points.shape[1] + 4)
    return total


def ours(size):
    warnings.simplefilter("ignore", mt.ConvergenceWarning)
    x, y, reference = data_of(size)
    points = np.random.default_rng(0).random((SWEEPS[size], x.shape[1]))
    posterior = mt.TreedGP().fit(x, y, progress=False)
    first = timed(posterior.predict, reference)[0]
    sweeps = {
        "predict": (posterior.predict, points),
        "EI": (posterior.expected_improvement, points),
        "Δσ²": (lambda new: posterior.variance_reduction(new, reference), points[::10]),
        "4 paths": (posterior.paths(4), points[::2]),
    }
    moved = count_bytes()
    rows = {}
    for name, (sweep, new) in sweeps.items():
        sweep(new if name == "4 paths" else new[:4096])
        moved.clear()
        seconds, host, result = timed(sweep, new)
        needed = new.nbytes + np.asarray(result).nbytes
        rows[name] = len(new), len(new) / seconds, host, moved["bytes"] / needed
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return {
        "rows": rows,
        "first": first,
        "peak": peak,
        "operations": rows["predict"][1] * operations(posterior, points[:2000]),
        "core": matrix_product_rate(),
    }


def btgp_rate(size):
    """From the difference of two runs, so it is rough."""
    x, y, _ = data_of(size)
    points = np.random.default_rng(0).random((BTGP_POINTS, x.shape[1]))
    many, few = (peer.btgp(x, y, new, "predict")[0] for new in (points, points[:2]))
    return BTGP_POINTS / (many - few)


def measure(who, size):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(btgp_rate if who == "btgp" else ours, [size])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, default=RESULTS / "sweeps.jsonl")
    measured = Results(parser.parse_args().file, measure)
    print(
        "| data | task | points | points a second | host | bytes moved, over inputs and outputs |"
    )
    for size in SWEEPS:
        for name, (count, rate, host, moved) in measured("ours", size)["rows"].items():
            cells = f"{count:,} | {rate:,.0f} | {host:.1%} | {moved:.2f}"
            print(f"| {size:,} | {name} | {cells} |", flush=True)
    print(
        "\n| data | btgp's points a second | predict, over that "
        "| share of the core's matrix products | first predict, s | peak GB |"
    )
    for size in SWEEPS:
        run = measured("ours", size)
        rates = {name: row[1] for name, row in run["rows"].items()}
        theirs = measured("btgp", size) if peer.available() else np.nan
        print(
            f"| {size:,} | {theirs:,.0f} | {rates['predict'] / theirs:.1f} | "
            f"{run['operations'] / run['core']:.0%} of {run['core'] / 1e9:.0f} GFLOP/s | "
            f"{run['first']:.1f} | {run['peak']:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
