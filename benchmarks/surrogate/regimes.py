"""A default fit and predictions at 500 points, warm, beside R's btgp on the same data. Resumes.

The data have 5 inputs and noise of deviation 0.05. ESS is the median effective sample size of the
predictive mean: ours counts disagreement among 4 chains, and btgp has one chain.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import mads_tgp_jax as mt
from benchmarks.resume import RESULTS, Results
from benchmarks.surrogate import peer
from benchmarks.surrogate.datasets import four_regimes, one_regime, regime_data
from mads_tgp_jax.tgp.sampling.diagnostics import diagnose

RESPONSES = {"four regimes": four_regimes, "smooth": one_regime}


def rmse(mean, truth):
    return float(np.sqrt(np.mean((mean - truth) ** 2)))


def measure(who, response, p, seed):
    x, y, new, truth = regime_data(RESPONSES[response], p, seed)
    if who == "btgp":
        seconds, mean, _ = peer.btgp(x, y, new, "predict", seed)
        ess = np.median(diagnose(peer.btgp(x, y, new[:64], "trace", seed)[1][None]).ess)
        return {"seconds": seconds, "rmse": rmse(mean, truth), "ess": ess}
    mt.TreedGP().fit(x, y, seed, progress=False).predict(new)  # It compiles.
    start = time.perf_counter()
    posterior = mt.TreedGP().fit(x, y, seed, progress=False)
    mean, _ = posterior.predict(new)
    return {
        "seconds": time.perf_counter() - start,
        "rmse": rmse(mean, truth),
        "ess": np.median(posterior.diagnostics(new[:64]).ess),
        "r_hat": np.median(posterior.diagnostics().r_hat),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--responses", nargs="+", choices=RESPONSES, default=list(RESPONSES))
    parser.add_argument("--points", type=int, nargs="+", default=[100, 400, 1000])
    parser.add_argument("--seeds", type=int, nargs="+", default=range(10, 15))
    parser.add_argument("--file", type=Path, default=RESULTS / "regimes.jsonl")
    args = parser.parse_args()
    warnings.simplefilter("ignore", mt.ConvergenceWarning)
    measured = Results(args.file, measure)
    print("| response | points | seconds | btgp's | speed over btgp's | least, greatest |", end=" ")
    print("RMSE | btgp's | ESS a second | btgp's | R-hat under 1.1 |")
    for response in args.responses:
        for p in args.points:
            runs = [[measured(who, response, p, s) for who in ("we", "btgp")] for s in args.seeds]
            we, they = (
                {key: np.array([run[key] for run in column]) for key in column[0]}
                for column in zip(*runs, strict=True)
            )
            speed, mean = they["seconds"] / we["seconds"], stats.gmean
            print(
                f"| {response} | {p:,} | {mean(we['seconds']):.1f} | {mean(they['seconds']):.1f} | "
                f"{mean(speed):.1f} | {speed.min():.1f}, {speed.max():.1f} | "
                f"{mean(we['rmse']):.3f} | {mean(they['rmse']):.3f} | "
                f"{mean(we['ess'] / we['seconds']):.3g} | "
                f"{mean(they['ess'] / they['seconds']):.3g} | "
                f"{(we['r_hat'] < 1.1).sum()} of {len(runs)} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
