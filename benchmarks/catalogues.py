"""Calls until the best row of a measured table is found, beside a plain GP with EI.

The tables are those of Olympus (Häse and others, 2021; Hickman and others, 2023). Give the folder
src/olympus/datasets of github.com/aspuru-guzik-group/olympus.
"""

import argparse
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import mads_tgp_jax as mt
from benchmarks.problems.olympus import measured
from benchmarks.resume import RESULTS, Results

# Each table, and the measurement to optimize: None is its only one.
TUNED = dict.fromkeys(
    [
        "agnp",
        "alkox",
        "colors_bob",
        "crossed_barrel",
        "oer_plate_3496",
        "oer_plate_3860",
        "photo_pce10",
        "photo_wf3",
    ]
)
TUNED |= {"redoxmers": "gsol"}
HELD_OUT = dict.fromkeys(
    ["autoam", "mmli_opv", "oer_plate_3851", "oer_plate_4098", "p3ht", "thin_film"]
)
FIRST = 6  # random rows, the same for both
BUDGET = 150  # A run that has not found the best row by then counts as this many calls.


@cache
def load(folder, name):
    """The descriptors, and the values to minimize."""
    data, y = measured(folder, name, TUNED.get(name))
    folder, table = folder / f"dataset_{name}", data
    if (folder / "descriptors.csv").exists():  # Each label gives way to its descriptors.
        long = pd.read_csv(folder / "descriptors.csv", names=["input", "label", "kind", "value"])
        parts = [
            rows.pivot_table("value", "label", "kind").loc[data[column]].add_prefix(f"{column} ")
            for column, rows in long.groupby("input")
        ]
        table = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
    return table.loc[:, table.nunique() > 1], y


def ours(table, y, first, seed):
    named = table.assign(name=[f"row {i}" for i in range(len(table))])
    result = mt.minimize(
        lambda row: y[int(row["name"].split()[1])],
        named.iloc[first],
        candidates=named,
        n_initial=0,
        target=y.min(),
        max_evals=BUDGET,
        seed=seed,
    )
    return result.history.f


def plain_gp(table, y, first, seed):
    """Matérn 5/2 with a lengthscale for each descriptor, and a noise, by maximum likelihood.

    As in our search, those are fitted again whenever the data have grown by a tenth.
    """
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    x = ((table - table.min()) / (table.max() - table.min())).to_numpy()
    start = kernels.ConstantKernel() * kernels.Matern(np.ones(x.shape[1]), (1e-2, 1e2), nu=2.5)
    start += kernels.WhiteKernel(1e-2, (1e-6, 1))
    rows, kernel, fitted = list(first), start, 0
    while len(rows) < BUDGET and y[rows].min() > y.min():
        if is_due := len(rows) >= 1.1 * fitted:
            kernel, fitted = start, len(rows)
        optimizer = "fmin_l_bfgs_b" if is_due else None
        with warnings.catch_warnings(action="ignore"):
            gp = GaussianProcessRegressor(kernel, normalize_y=True, optimizer=optimizer)
            kernel = gp.fit(x[rows], y[rows]).kernel_
            mean, deviation = gp.predict(x, return_std=True)
        noise = kernel.k2.noise_level * y[rows].var()
        deviation = np.sqrt(np.maximum(deviation**2 - noise, 1e-12 * noise))
        z = (y[rows].min() - mean) / deviation
        gain = deviation * (z * stats.norm.cdf(z) + stats.norm.pdf(z))
        gain[rows] = -np.inf
        rows.append(gain.argmax())
    return y[rows]


def measure(folder, solver, name, seed):
    """The calls until the best row, and until one of the best hundredth."""
    table, y = load(folder, name)
    first = np.random.default_rng(seed).choice(np.flatnonzero(y > y.min()), FIRST, replace=False)
    values = {"ours": ours, "plain": plain_gp}[solver](table, y, first, seed)
    aims = y.min(), np.quantile(y, 0.01, method="lower")
    return {"calls": [int(min([BUDGET, *np.flatnonzero(values <= aim) + 1])) for aim in aims]}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tables", nargs="+", default=list(HELD_OUT), choices=[*HELD_OUT, *TUNED])
    parser.add_argument("--seeds", type=int, nargs="+", default=range(100, 112))
    parser.add_argument("--file", type=Path, default=RESULTS / "catalogues.jsonl")
    args = parser.parse_args()
    measured, ratios = Results(args.file, partial(measure, args.folder)), {}
    print("| table | rows, descriptors | ours | plain GP | ratio | ratio to the best 1% |")
    for name in args.tables:
        we, they = (
            stats.gmean([measured(solver, name, seed)["calls"] for seed in args.seeds])
            for solver in ("ours", "plain")
        )
        ratios.setdefault(side := "held out" if name in HELD_OUT else "tuned", []).append(we / they)
        print(
            f"| {name} ({side}) | {str(load(args.folder, name)[0].shape)[1:-1]} | {we[0]:.0f} | "
            f"{they[0]:.0f} | {we[0] / they[0]:.2f} | {we[1] / they[1]:.2f} |",
            flush=True,
        )
    for side, each in ratios.items():
        error = np.exp(stats.sem(np.log(each)))  # over the tables
        print(f"{side}: {stats.gmean(each).round(2)}, within factors of {error.round(2)}")


if __name__ == "__main__":
    main()
