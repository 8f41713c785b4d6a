"""Measured tables of Olympus (Häse and others, 2021; Hickman and others, 2023), taken as labels.

`folder` is src/olympus/datasets of github.com/aspuru-guzik-group/olympus. Each table has every
combination of its labels. The objective is the distance from its best row, in percent of its range.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.problems.problem import Problem

# A table, and the measurement to optimize if it has several.
TUNED = ["suzuki_edbo", "redoxmers gsol", "redoxmers ered", "dye_lasers peak_score"]
HELD_OUT = [*(f"buchwald_{k}" for k in "abcde"), "perovskites", "lnp3 encap_efficiency"]
NAMES = [*TUNED, *HELD_OUT]


@cache
def measured(folder, table, output=None):
    """The inputs, and the values to minimize. Repeated measurements become their mean."""
    folder = Path(folder, f"dataset_{table}")
    config = json.loads((folder / "config.json").read_text())
    inputs, outputs = ([each["name"] for each in config[k]] for k in ("parameters", "measurements"))
    output = output or outputs[0]
    data = pd.read_csv(folder / "data.csv", names=inputs + outputs)
    data = data.groupby(inputs, as_index=False)[output].mean()
    sense = np.broadcast_to(config["default_goal"], len(outputs))[outputs.index(output)]
    return data[inputs], data[output].to_numpy() * (-1 if sense == "maximize" else 1)


def load(name, seed, folder):
    """The seed shuffles the labels, so their order tells nothing."""
    (inputs, y), rng = measured(folder, *name.split()), np.random.default_rng(seed)
    codes = [pd.factorize(inputs[column])[0] for column in inputs]
    counts = tuple(int(each.max()) + 1 for each in codes)
    lost = np.full(counts, np.nan)
    rows = tuple(rng.permutation(count)[each] for count, each in zip(counts, codes, strict=True))
    lost[rows] = 100 * (y - y.min()) / np.ptp(y)

    def fun(x):
        return lost[tuple(x.astype(int))], []

    bounds = [(0, count - 1) for count in counts]
    return Problem(fun, bounds, 0, best_known=0.0, labels=counts, usual_gap=100.0)
