"""The optimizer's overhead for each evaluation. Run it alone, without a compilation cache."""

import multiprocessing
import time

import numpy as np

import mads_tgp_jax as mt
from benchmarks.arguments import parser_with_programs, programs_of, runnable
from benchmarks.solvers.run import run


def solver_seconds(name, solver, budget, programs):
    result = run(solver, name, 0, budget, programs=programs, ends_when_solved=False)
    return result["solver seconds"] / result["evaluations"]


def mads_seconds(evaluations):
    """Many variables keep the mesh from converging."""
    weights, start = np.arange(1, 31), time.perf_counter()
    options = {"method": "mads", "max_evals": evaluations, "min_mesh_size": 1e-90}
    result = mt.minimize(lambda x: weights @ np.abs(x - 0.123), bounds=[(-1, 1)] * 30, **options)
    return (time.perf_counter() - start) / result.nfev, result.nfev


if __name__ == "__main__":
    args = parser_with_programs(__doc__).parse_args()
    mads_seconds(100)
    for evaluations in (1000, 10_000):
        print('"mads": {:.2e} s for each of {} evaluations'.format(*mads_seconds(evaluations)))
    for name in runnable(["hs67", "hartmann 6 6", "ellipsoid 20 20", "wing"], args):
        for solver, budget in [("hybrid", 100), ("hybrid", 1000), ("NOMAD", 1000)]:
            # A fresh process for each, so that each pays for its compilation.
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                seconds = pool.apply(solver_seconds, (name, solver, budget, programs_of(args)))
            print(f"{name}, {solver}: {1e3 * seconds:.0f} ms for each of {budget}", flush=True)
