"""Many workers and many kills. Needs the `dask` extra. Run it without a compilation cache."""

import argparse
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import mads_tgp_jax as mt
from benchmarks.problems.designs import DESIGNS
from mads_tgp_jax.problems import PROBLEMS

HS67 = PROBLEMS["hs67"]


def slow(fun, seconds):
    return lambda x: (time.sleep(seconds), fun(x))[1]


def busy():
    """4 Dask workers, 2 s a call, 120 evaluations, compilation included."""
    from dask.distributed import Client

    with Client(n_workers=4, threads_per_worker=1, dashboard_address=None) as client:
        start = time.perf_counter()
        result = mt.minimize(slow(HS67.fun, 2), bounds=HS67.bounds, max_evals=120, executor=client)
        seconds = time.perf_counter() - start
    print(f"busy {2 * result.nfev / (4 * seconds):.0%} of {seconds:.0f} s; f = {result.fun:.10g}")


def speedup():
    """The time to the same value at 1 s a call, with compilation done beforehand."""
    for name, (fun, bounds, best) in {"hs67": HS67, **DESIGNS}.items():
        ratios = []
        for seed in range(2):
            given = {"bounds": bounds, "seed": seed, "target": best + 1e-3 * abs(best)}
            mt.minimize(fun, **given)
            times = []
            for workers in (1, 4):
                start = time.perf_counter()
                with ThreadPoolExecutor(workers) as pool:
                    result = mt.minimize(slow(fun, 1), executor=pool, **given)
                times.append(time.perf_counter() - start)
                print(f"{name}, seed {seed}, {workers}: {result.nfev} in {times[-1]:.0f} s")
            ratios.append(times[1] / times[0])
        print(f"{name}: 4 workers take {np.mean(ratios):.2f} of the time", flush=True)


def kills():
    sys.path.append(str(Path(__file__).parents[2] / "tests/support"))
    from kills import check_kills

    # "hybrid" lives longer, so that kills also land while it compiles and fits its models.
    for method, lifetime in [("mads", 0.1), ("hybrid", 8.0)]:
        with tempfile.TemporaryDirectory() as folder:
            survived = check_kills(Path(folder), 50, 4, method, lifetime=lifetime)
        print(f"{method}, 50 kills: none lost or repeated; {survived}", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (busy, speedup, kills)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()
