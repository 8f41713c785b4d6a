"""This machine's accelerator against its own CPU, and float32 against float64. Needs no R."""

import argparse
import multiprocessing
import warnings

import jax
import numpy as np
import peer

import mads_tgp_jax as mt


def warm_seconds(function):
    function()
    return peer.seconds(function)


def time_tasks(count, platform=None):
    if platform:
        jax.config.update("jax_platforms", platform)  # in a process of its own
    x, y, new = peer.timing_data(8, 37, 0)
    points, posterior = np.random.default_rng(0).random((count, 8)), mt.TreedGP().fit(x, y)
    single = posterior.astype("float32")
    tasks = {
        "fit of 37 points": lambda: mt.TreedGP().fit(x, y),
        "Δσ² at 500 points": lambda: posterior.variance_reduction(new),
        f"predict {count:,}": lambda: posterior.predict(points),
        f"predict {count:,} in float32": lambda: single.predict(points),
    }
    return {name: warm_seconds(task) for name, task in tasks.items()}


def float32_errors():
    print(
        "| response | largest error of the mean | of the standard deviation | (shares of y's range)"
    )
    for n, p in peer.SIZES[:2]:
        x, y, new = peer.timing_data(n, p, 0)
        noisy = y + np.random.default_rng(0).normal(0, 0.05, p)
        for name, response in {"exact": y, "noisy": noisy}.items():
            posterior = mt.TreedGP().fit(x, response)
            (m64, v64), (m32, v32) = (
                posterior.predict(new),
                posterior.astype("float32").predict(new),
            )
            errors = np.abs([m32 - m64, np.sqrt(v32) - np.sqrt(v64)]).max(axis=1) / np.ptp(response)
            print(f"| {name}, {n} inputs | {errors[0]:.1e} | {errors[1]:.1e} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=100_000)
    count = parser.parse_args().points
    warnings.simplefilter("ignore", mt.ConvergenceWarning)
    print("devices:", jax.local_devices())
    here = on_cpu = time_tasks(count)
    if jax.default_backend() != "cpu":
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            on_cpu = pool.apply(time_tasks, (count, "cpu"))
    for name, seconds in here.items():
        ratio = "" if on_cpu is here else f", {on_cpu[name] / seconds:.1f} times the CPU's speed"
        print(f"{name}: {seconds:.3f} s{ratio}")
    float32_errors()


if __name__ == "__main__":
    main()
