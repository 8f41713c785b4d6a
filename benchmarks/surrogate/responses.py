"""Responses with a floor or a ceiling, over many decades, or that only look so. Resumes.

Each cell has the default, and then `AS_IT_IS`. Nothing was tuned on the problems in `HELD_OUT`.
"""

import argparse
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import mads_tgp_jax as mt
from benchmarks.resume import RESULTS, Results
from benchmarks.surrogate.datasets import branin, friedman
from benchmarks.surrogate.surfaces import cone, corner_peak, waves, winding_ridge
from mads_tgp_jax.problems import two_plumes

AS_IT_IS = {"response": "linear", "floor": None, "ceiling": None, "likelihood": "normal"}


def leak(x):
    ripple = 0.4 * np.sin(4 * x[:, 0]) * x[:, 1]
    return np.maximum(1.6 - x @ [1.2, 0.9, 0.6, 0.4, 0.1, 0] + ripple, 0)


def islands(x):
    return np.maximum(np.sin(5 * x[:, 0]) * np.cos(4 * x[:, 1]) - 0.1, 0)


def plume(x):
    """The share of the first plume that escapes, which is a multiple of 1/200."""
    return np.array([two_plumes.evaluate(1000 * point)[1][0] for point in x]).round(9) + 1e-3


def scatter(x):
    """A standard normal for each point."""
    return np.random.default_rng(int(1e9 * x[0, 0])).standard_normal(len(x))


def arrhenius(x):
    return np.exp(-(4000 + 4000 * x[:, 0]) / (300 + 300 * x[:, 1])) * (0.1 + x[:, 2]) ** 2


# Each with its number of inputs.
TUNED = {
    "islands": (islands, 2),
    "leak": (leak, 6),
    "saturation": (lambda x: np.clip(branin(x), 15, 90), 2),
    "smooth onset": (lambda x: islands(x) ** 2, 2),
    "cliff to 0": (lambda x: (x[:, 0] < 0.55) * (2 + np.sin(4 * x[:, 1]) * x[:, 0]), 2),
    "slanted cliff to 0": (lambda x: (x @ [1, 0.7] < 0.9) * (1 + x[:, 0] * x[:, 1]), 2),
    "decay": (lambda x: np.exp(-23 * x[:, 0] + x[:, 1]), 2),
    "printed decay": (lambda x: np.exp(-23 * x[:, 0] + np.sin(3 * x[:, 1])).round(7), 2),
    "ridge": (winding_ridge, 2),
    "bowl": (lambda x: ((x - 0.4) ** 2).sum(axis=1), 2),
    "Branin": (branin, 2),
}
HELD_OUT = {
    "plume": (plume, 6),
    "capped Friedman": (lambda x: np.minimum(friedman(x), 16), 6),
    "noisy floor": (lambda x: np.maximum(waves(x[:, :5] / 2) + 0.5 + 0.1 * scatter(x), 0), 6),
    "counts": (lambda x: np.rint(40 * islands(x[:, ::-1] * 0.8)), 2),
    "terraces": (lambda x: np.floor(2.5 * x[:, 0]) + (x[:, 1] > 0.6), 2),
    "two values": (lambda x: 1.0 * (cone(x) < 0.35), 2),
    "Arrhenius": (arrhenius, 6),
    "noisy decades": (lambda x: np.exp(4 * np.sin(4 * x[:, 0]) + 3 * x[:, 1] + scatter(x) / 2), 2),
    "corner peak": (lambda x: corner_peak(x[:, :4]), 6),
    "Rosenbrock": (lambda x: 100 * (4 * x[:, 1] - 2 - (4 * x[:, 0] - 2) ** 2) ** 2 + x[:, 0], 2),
    "decay and a bump": (lambda x: np.exp(-30 * x[:, 0]) + np.exp(-80 * cone(x) ** 2), 2),
}
PROBLEMS = TUNED | HELD_OUT


def measure(name, is_default, points, seed):
    (function, n), rng = PROBLEMS[name], np.random.default_rng([points, seed])
    x, new = rng.random((points, n)), rng.random((500, n))
    y, truth, start = function(x), function(new), time.process_time()
    posterior = mt.TreedGP(**{} if is_default else AS_IT_IS).fit(x, y, seed, progress=False)
    seconds, mean = time.process_time() - start, posterior.predict(new)[0]
    low, high = posterior.quantiles(new, [0.05, 0.95], noise=True)
    least, picked = truth.min(), truth[posterior.best(new, by="mean").indices[0]]
    scale, *limits = posterior.response.items()
    return {
        "form": ", ".join([scale[1], *(name for name, limit in limits if limit is not None)]),
        "error": float(np.sqrt(np.mean((mean - truth) ** 2)) / truth.std()),
        "covered": float(np.mean((low <= truth) & (truth <= high))),
        "negative means": float(np.mean(mean < 0)),
        "negative quantiles": float(np.mean(low < 0)),
        "picked": float(picked / least) if least > 1e-100 else np.nan,
        "seconds": seconds,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--points", type=int, default=60)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--file", type=Path, default=RESULTS / "responses.jsonl")
    args = parser.parse_args()
    warnings.simplefilter("ignore", mt.ConvergenceWarning)
    measured = Results(args.file, measure)
    print("| problem | taken as | RMSE / deviation | in 90% intervals | negative means |", end=" ")
    print("negative 5% quantiles | the pick of `best` / the least | seconds |")
    columns = {
        "error": "{:.2g}",
        **dict.fromkeys(["covered", "negative means", "negative quantiles"], "{:.0%}"),
        **dict.fromkeys(["picked", "seconds"], "{:.2g}"),
    }
    for name in args.problems:
        both = [
            [measured(name, is_default, args.points, seed) for seed in range(args.seeds)]
            for is_default in (True, False)
        ]
        cells = [
            "; ".join(form.format(np.median([row[key] for row in rows])) for rows in both)
            for key, form in columns.items()
        ]
        forms = Counter(row["form"] for row in both[0])
        taken = "; ".join(f"{form} ({count})" for form, count in forms.items())
        print("|", " | ".join([name, taken, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
