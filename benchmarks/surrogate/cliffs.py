"""Whether a default fit finds a jump, and whether it knows what it does not know. Resumes.

"steps" are along one axis. "slanted" and "curved" cliffs are not, and are set beside a plain GP.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from scipy.stats import qmc

import mads_tgp_jax as mt
from benchmarks.resume import RESULTS, Results

SIZES = {
    "steps": [(1, 40), (2, 40), (3, 40), (4, 60), (5, 60), (8, 60), (8, 100)],
    "slanted": [(2, 40), (2, 80), (3, 60), (5, 100)],
    "curved": [(2, 60), (3, 100)],
}
FAR = 10  # deviations


def problem(family, n, p, seed):
    """Points, the function, and which side of its jump a point is on."""
    rng, x = np.random.default_rng([n, p, seed]), qmc.LatinHypercube(n, rng=seed).random(p)
    inputs = rng.permutation(n)[: 1 if family == "steps" else 2 + seed % 2]
    weights = rng.uniform(0.3, 1, len(inputs)) * rng.choice([-1, 1], len(inputs))
    centre, wave, height = rng.random(len(inputs)), rng.uniform(2, 6), rng.uniform(1, 3)

    def measure(x):
        return (
            ((x[:, inputs] - centre) ** 2).sum(1) if family == "curved" else x[:, inputs] @ weights
        )

    edge = np.quantile(measure(x), rng.uniform(0.35, 0.65))

    def function(x):
        return np.sin(wave * x[:, 0]) + x[:, -1] ** 2 + height * (measure(x) > edge)

    return x, function, measure(x) > edge


def measure(family, n, p, seed):
    x, function, side = problem(family, n, p, seed)
    new = np.random.default_rng(seed).random((2000, n))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mt.ConvergenceWarning)
        posterior = mt.TreedGP().fit(x, function(x), seed, progress=False)
    leaf = posterior.most_probable_tree.leaf_of(x)
    mean, variance = posterior.predict(new)
    row = {
        "missed": bool(set(leaf[side]) & set(leaf[~side])),
        "warned": any(issubclass(w.category, mt.ConvergenceWarning) for w in caught),
        "far": float(np.mean(np.abs(mean - function(new)) > FAR * np.sqrt(variance))),
        "density": posterior.log_density(new, function(new)).mean(),
    }
    if family != "steps":
        plain = mt.TreedGP(max_leaves=1).fit(x, function(x), seed)
        row["plain"] = plain.log_density(new, function(new)).mean()
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(SIZES))
    parser.add_argument("--seeds", type=int, nargs=2, default=(200, 215), metavar=("FIRST", "END"))
    parser.add_argument("--file", type=Path, default=RESULTS / "cliffs.jsonl")
    args = parser.parse_args()
    warnings.simplefilter("ignore", mt.ConvergenceWarning)
    measured = Results(args.file, measure)
    print("| family | inputs, points | missed | of those, warned | far off in 500 |", end=" ")
    print("log density: mean | median | plain GP's mean | fits below it |")
    for family in args.families:
        for n, p in SIZES[family]:
            rows = [measured(family, n, p, seed) for seed in range(*args.seeds)]
            got = {key: np.array([row[key] for row in rows]) for key in rows[0]}
            missed, density, plain = got["missed"], got["density"], got.get("plain", np.nan)
            print(
                f"| {family} | {n}, {p} | {missed.sum()} of {len(rows)} | "
                f"{got['warned'][missed].sum()} | {500 * got['far'].mean():.2f} | "
                f"{density.mean():.3g} | {np.median(density):.2f} | {np.mean(plain):.2f} | "
                f"{(density < plain).sum()} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
