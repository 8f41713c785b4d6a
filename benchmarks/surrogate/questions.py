"""Leave-one-out beside new points, labels beside one-hot columns, Sobol's indices beside their
closed form, and `next_points` beside a Latin hypercube. Resumes. "labels" needs R's tgp.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.stats import qmc

import mads_tgp_jax as mt
from benchmarks.resume import RESULTS, Results
from benchmarks.surrogate import cliffs, peer
from benchmarks.surrogate.datasets import DATASETS, branin, from_r


def rmse(mean, truth):
    return float(np.sqrt(np.mean((mean - truth) ** 2)))


def leave_one_out(name, seed):
    """On 40 points, the RMSE of `refit=False`, of the default and at new points; the same of the
    mean log density; and the count of refitted rows.
    """
    if name in cliffs.SIZES:
        x, function, _ = cliffs.problem(name, 2, 40, seed)
        new = np.random.default_rng(seed).random((2000, 2))
        y, y_new = function(x), function(new)
    elif name == "Branin on a 6 × 7 grid":
        x = np.indices((6, 7)).reshape(2, -1).T / [5, 6]
        new = np.random.default_rng(seed).random((2000, 2))
        y, y_new = branin(x), branin(new)
    else:
        x, y, new, y_new = DATASETS[name.removesuffix(", twice")](seed)
        rows = np.tile(np.arange(min(40, len(y))), 1 + name.endswith(", twice"))
        x, y = x[rows], y[rows]
    posterior = mt.TreedGP().fit(x, y, progress=False)
    both = [posterior.leave_one_out(refit=refit) for refit in (False, True)]
    errors = *(rmse(scores.mean, y) for scores in both), rmse(posterior.predict(new)[0], y_new)
    densities = *(scores.log_density for scores in both), posterior.log_density(new, y_new)
    return *errors, *(float(np.mean(d)) for d in densities), int(both[1].refitted.sum())


def labels(name, seed):
    """RMSE on 200 points: with one column of labels, with one-hot columns, and btgp's on those."""
    if name == "fried.bool":
        table = from_r(f"{{set.seed({seed}); tgp::fried.bool(700)}}")
        x, level, y, truth = table[:, :10], table[:, 10:13] @ [1, 2, 3], *table[:, 13:].T
    else:  # Twelve levels fall into two regimes, and each has a small shift of its own.
        rng = np.random.default_rng(seed)
        x, level, group = rng.random((700, 3)), rng.integers(12, size=700), rng.permutation(12) < 6
        regimes = np.sin(7 * x[:, 0]) * x[:, 1], np.cos(5 * x[:, 2]) + x[:, 0] ** 2
        truth = np.where(group[level], *regimes) + rng.normal(0, 0.1, 12)[level]
        y = truth + rng.normal(0, 0.05, 700)
    n = x.shape[1]
    coded, hot = (np.column_stack([x, c]) for c in (level, level[:, None] == np.unique(level)))
    models = (mt.TreedGP(categorical=[n]), coded), (mt.TreedGP(), hot)
    means = [
        model.fit(inputs[:200], y[:200], progress=False).predict(inputs[200:])[0]
        for model, inputs in models
    ]
    hot = np.delete(hot, n, axis=1)  # tgp codes the first level as all zeros.
    means.append(peer.btgp(hot[:200], y[:200], hot[200:], "indicators", seed)[1])
    return [rmse(mean, truth[200:]) for mean in means]


def sensitivity(points, seed):
    """The largest error of the six indices of Ishigami's function, and how many intervals hold."""
    x = np.pi * (2 * qmc.LatinHypercube(3, rng=seed).random(points) - 1)
    y = np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2
    first, second, both = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    exact = np.array([first, second, 0, first + both, second, both]) / (first + second + both)
    indices = mt.TreedGP().fit(x, y, progress=False).sensitivity([(-np.pi, np.pi)] * 3)
    low, high = np.vstack([indices.first_order_interval, indices.total_interval]).T
    held = (low <= exact) & (exact <= high)
    return np.abs(np.append(indices.first_order, indices.total) - exact).max(), int(held.sum())


def next_points(family, seed):
    """RMSE after 30 points and 6 batches of 5, over that of a hypercube of 60, in 2 inputs."""
    (hypercube, function, _), rng = cliffs.problem(family, 2, 60, seed), np.random.default_rng(seed)
    x, new, model = qmc.LatinHypercube(2, rng=seed).random(30), rng.random((5000, 2)), mt.TreedGP()
    for _ in range(6):
        x = np.vstack([x, model.fit(x, function(x)).next_points(rng.random((4000, 2)), 5)])
    errors = [
        rmse(model.fit(d, function(d)).predict(new)[0], function(new)) for d in (x, hypercube)
    ]
    return [errors[0] / errors[1]]


PARTS = {  # the cases, the seeds, and how they are averaged
    leave_one_out: (
        [
            *cliffs.SIZES,
            "smooth, 2 inputs, twice",
            "Branin on a 6 × 7 grid",
            "smooth, 5 inputs",
            "noisy, 10 inputs",
            "mcycle",
            "ethanol",
            "airquality",
        ],
        5,
        np.mean,
    ),
    labels: (["fried.bool", "twelve levels"], 5, np.mean),
    sensitivity: ([200], 3, np.mean),
    next_points: (["steps", "slanted", "curved"], 5, stats.gmean),
}


def main():
    parts = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--file", type=Path, default=RESULTS / "uses.jsonl")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    measured = Results(args.file, lambda name, *task: parts[name](*task))
    for name in args.parts:
        cases, seeds, average = PARTS[parts[name]]
        print(f"{name}: {parts[name].__doc__}")
        for case in cases:
            rows = np.array([measured(name, case, seed) for seed in range(seeds)])
            cells = (f"{average(c):.3f} ({c.min():.3f} to {c.max():.3f})" for c in rows.T)
            print(f"| {case} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
