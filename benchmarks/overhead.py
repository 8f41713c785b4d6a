"""The optimizer's own time for each evaluation. Run it alone, without a compilation cache."""

import multiprocessing
import time

import numpy as np
import runs
import solvers
import suite

import mads_tgp_jax as mt


def own_seconds(name, solver, programs):
    result = solvers.run(solver, suite.headline(name, programs), 1000, 0)
    return result["own seconds"] / result["evaluations"]


def mads_seconds(evaluations):
    """Many variables keep the mesh from converging."""
    weights, start = np.arange(1, 31), time.perf_counter()
    options = {"method": "mads", "max_evals": evaluations, "min_mesh_size": 1e-90}
    result = mt.minimize(lambda x: weights @ np.abs(x - 0.123), bounds=[(-1, 1)] * 30, **options)
    return (time.perf_counter() - start) / result.nfev, result.nfev


if __name__ == "__main__":
    args = runs.parser(__doc__).parse_args()
    mads_seconds(100)
    for evaluations in (1000, 10_000):
        print('"mads": {:.2e} s for each of {} evaluations'.format(*mads_seconds(evaluations)))
    for name in runs.runnable(["hs67", "wing"], args):
        # A fresh process for each, so that each pays for its compilation.
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            ours, theirs = (
                pool.apply(own_seconds, (name, solver, vars(args)))
                for solver in ("hybrid", "nomad")
            )
        print(f"{name}: {ours:.3f} s, NOMAD {theirs:.3f} s, ratio {ours / theirs:.2f}", flush=True)
