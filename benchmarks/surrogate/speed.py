"""Warm times beside R's btgp on the same data, each with 200 draws and 500 prediction points.

"fit" is a fit from scratch, then mean, variance, EI and Δσ². "iteration" is all the model work of
one MADS-TGP iteration: a refit from carried chains, the EI ranking, the oracle and Δσ².
"""

import argparse
import warnings

import numpy as np
from scipy import stats

import mads_tgp_jax as mt
from benchmarks.surrogate import peer
from mads_tgp_jax.mads.barrier import Barrier
from mads_tgp_jax.mads.cache import Cache
from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.problem.domain import Domain
from mads_tgp_jax.problem.evaluation import Evaluation
from mads_tgp_jax.search.paper.tgp import TgpSearch, TgpSurrogate
from mads_tgp_jax.tgp.sampling.diagnostics import diagnose
from mads_tgp_jax.variables.box import Box


def fit_and_query(x, y, new):
    posterior = mt.TreedGP(draws=200).fit(x, y, progress=False)
    posterior.predict(new)
    posterior.expected_improvement(new)
    posterior.variance_reduction(new)


def iteration_seconds(x, y):
    """The chains come from a fit that lacked the last five points."""
    n = x.shape[1]
    mesh = Mesh.initial(Box(np.zeros(n), np.ones(n)), None).refined()
    state = State(
        mesh, Barrier(), Cache(mesh.bounds), np.random.default_rng(0), Domain(mesh.bounds)
    )
    search = TgpSearch(TgpSurrogate(n, mt.TreedGP(draws=200)), limit=10)
    for rows in (slice(None, -5), slice(-5, None)):
        for point, value in zip(x[rows], y[rows], strict=True):
            state.cache.add(evaluation := Evaluation(point, np.array([value]), np.empty(0)))
            state.barrier.insert(evaluation)
        taken = peer.seconds(list, search.propose(state))
    return taken


def measure(n, p, seed, stepped):
    x, y, new = data = peer.timing_data(n, p, seed, stepped)
    traces = peer.btgp(x, y, new[:64], "trace", seed)[1]
    posterior = mt.TreedGP().fit(x, y, progress=False)
    fit_and_query(*data)  # They compile any size of leaf that these data are the first to have.
    iteration_seconds(x, y)
    return {
        "btgp": peer.btgp(x, y, new, "criteria", seed)[0],
        "fit": peer.seconds(fit_and_query, *data),
        "iteration": iteration_seconds(x, y),
        "ess": np.median(posterior.diagnostics(new[:64]).ess),
        "r_hat": np.median(posterior.diagnostics().r_hat),
        "btgp ess": np.median(diagnose(traces[None]).ess),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(parser.parse_args().seeds)
    if not peer.available():
        parser.error("this needs Rscript with the tgp package")
    warnings.simplefilter("ignore", mt.ConvergenceWarning)
    warnings.simplefilter("error", RuntimeWarning)  # A skipped search must not count as fast.
    print("| inputs, points | response | btgp | fit | ratio | iteration | ratio | ESS | btgp's |")
    r_hats = []
    ratios, compiling = {}, {}
    for n, p in peer.SIZES:
        first, second = (peer.seconds(fit_and_query, *peer.timing_data(n, p, 0)) for _ in range(2))
        compiling[n, p] = round(first - second, 1)
        iteration_seconds(*peer.timing_data(n, p, 0)[:2])
        for stepped in (False, True):
            runs = [measure(n, p, seed, stepped) for seed in seeds]
            r_hats += [run["r_hat"] for run in runs]
            mean = {key: stats.gmean([run[key] for run in runs]) for key in runs[0]}
            ratios[n, p, stepped] = mean["btgp"] / mean["fit"]
            cells = [
                f"{mean[k]:.2f} s | {mean['btgp'] / mean[k]:.1f}" for k in ("fit", "iteration")
            ]
            print(
                f"| {n}, {p} | {'stepped' if stepped else 'smooth'} | {mean['btgp']:.1f} s | "
                f"{' | '.join(cells)} | {mean['ess']:.0f} | {mean['btgp ess']:.0f} |",
                flush=True,
            )
    print(f"geometric mean of the fit's ratios: {stats.gmean(list(ratios.values())):.1f}")
    print(f"median R-hat under 1.1 in {np.less(r_hats, 1.1).sum()} of {len(r_hats)} fits")
    print("seconds of compilation:", compiling)


if __name__ == "__main__":
    main()
