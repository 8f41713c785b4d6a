"""How often a fit's 90% intervals hold the truth, over simulated data sets.

    python -m benchmarks.intervals --sets 60

Each data set is fitted by `least_squares` from its bounds alone, and gets its own true parameters.
The peer is the textbook's interval, with SciPy's minimum from the truth and its exact Jacobian.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy import optimize, stats

import mads_tgp_jax as mt
from mads_tgp_jax._common.markup import text_table

T = np.linspace(0.2, 6, 24)


class Family(NamedTuple):
    curve: Callable
    truth: list
    bounds: list
    sigma: float | np.ndarray  # An array is given to the fit, and a number is left to estimate.
    noise: float = 0.0  # of the simulator
    decimals: int = 15  # that the simulator prints
    evaluations: int = 10  # for each parameter


def log(lower, upper):
    return mt.Real(lower, upper, log=True)


def decay(x):
    return x[0] * np.exp(-x[1] * T) + x[2]


def reaction(x):
    return x[0] * x[1] / (x[2] - x[1] + 1e-12) * (np.exp(-x[1] * T) - np.exp(-x[2] * T))


def peak(x):
    return x[0] / (1 + ((T - x[1]) / x[2]) ** 2) + x[3] + x[4] * T


def saturation(x):
    return x[0] * T ** x[1] / (x[2] ** x[1] + T ** x[1])


DECAY = decay, [2, 0.8, 0.3], [(0, 5), log(0.05, 10), (-1, 2)]
FAMILIES = {
    "two rates of a reaction": Family(
        reaction, [3, 2, 0.3], [(1, 8), log(1, 20), log(0.01, 0.9)], 0.03
    ),
    "a peak on a slope": Family(
        peak, [2, 2.7, 0.8, 0.5, 0.1], [(0.5, 5), (1, 4), log(0.3, 3), (-1, 3), (-0.5, 0.5)], 0.05
    ),
    "a given sigma": Family(saturation, [4, 2, 1.5], [(1, 9), (0.5, 5), log(0.2, 9)], 0.03 * T),
    "a bound that binds": Family(decay, [2, 0.8, 0.01], [*DECAY[2][:2], (0, 2)], 0.03),
    "an integer": Family(saturation, [4, 3, 1.5], [(1, 9), mt.Integer(1, 8), log(0.2, 9)], 0.1),
    "three printed decimals": Family(*DECAY, 0.03, decimals=3),
    "a noisy simulator": Family(*DECAY, 0.03, noise=0.01, evaluations=15),
    "a short run": Family(*DECAY, 0.03, evaluations=4),
    "only a product is fixed": Family(
        lambda x: decay([x[0] * x[3], x[1], x[2]]), [*DECAY[1], 1], [*DECAY[2], (0.3, 3)], 0.03
    ),
}


def trial(family, seed):
    """For each parameter: whether each interval holds, their widths' ratio, whether it is fixed."""
    rng = np.random.default_rng(seed)
    is_whole = np.array([isinstance(kind, mt.Integer) for kind in family.bounds])
    truth = family.truth * np.where(is_whole, 1, rng.uniform(0.8, 1.25, len(is_whole)))
    data = family.curve(truth) + family.sigma * rng.normal(size=len(T))

    def simulate(x):
        return (family.curve(x) + family.noise * rng.normal(size=len(T))).round(family.decimals)

    options = {"bounds": family.bounds, "seed": seed}
    options["max_evals"] = family.evaluations * len(truth)
    if np.ndim(family.sigma):
        fit = {"data": {"y": data, "error": family.sigma}, "output": "y", "sigma": "error"}
        result = mt.minimize(lambda x: {"y": simulate(x)}, fit=fit, **options)
    else:
        result = mt.least_squares(lambda x: simulate(x) - data, **options)
    lower, upper = result.intervals.T
    peer = optimize.least_squares(lambda x: (family.curve(x) - data) / family.sigma, truth)
    freedom = len(T) - np.linalg.matrix_rank(peer.jac, rtol=1e-6)
    scatter = stats.t.ppf(0.95, freedom) * np.sqrt(2 * peer.cost / freedom)
    factor = stats.norm.ppf(0.95) if np.ndim(family.sigma) else scatter
    half = factor * np.linalg.norm(np.linalg.pinv(peer.jac, rtol=1e-6), axis=1)
    is_fixed = np.array([f"x[{i}]" not in result.unfixed for i in range(len(truth))])
    holds = (lower <= truth) & (truth <= upper), np.abs(peer.x - truth) <= half
    return np.column_stack([*holds, (upper - lower) / (2 * half), is_fixed])[~is_whole]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=60, help="of data, for each family")
    parser.add_argument("--no-treed-gps", action="store_true", help="it is far faster")
    parser.add_argument("--only", default="", help="the families whose names hold this")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if args.no_treed_gps:
        mock.patch("mads_tgp_jax.search.hybrid.bayesian.data.trainings", return_value={}).start()
    rows, pooled = [], []
    for number, (name, family) in enumerate(FAMILIES.items()):
        if args.only in name:
            seeds = range(1000 * number, 1000 * number + args.sets)
            pooled.append(np.vstack([trial(family, seed) for seed in seeds]))
            rows.append([name, *summary(pooled[-1])])
    header = ["family", "ours holds", "the peer's", "width over the peer's", "called unfixed"]
    print(text_table([*rows, ["all", *summary(np.vstack(pooled))]], header))


def summary(table):
    """An unfixed parameter's interval is its whole range, so it counts only in the last figure."""
    ours, peers, ratios, _ = table[is_fixed := table[:, 3] > 0].T
    shares = [f"{share.mean():.1%}" for share in (ours, peers, ~is_fixed)]
    return [*shares[:2], f"{np.median(ratios):.2f}", shares[2]]


if __name__ == "__main__":
    main()
