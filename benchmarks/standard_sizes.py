"""The weight of a truss of standard bars: a `Choice` of their areas, beside an integer index."""

import argparse
from pathlib import Path

import numpy as np
from scipy import stats

import mads_tgp_jax as mt
from benchmarks.resume import RESULTS, Results

DIAMETERS = np.array([6, 8, 10, 12, 14, 16, 20, 25, 28, 32, 40, 50])  # of reinforcing bars, in mm
AREAS = (np.pi / 4 * DIAMETERS**2).round(1).tolist()
NODES = (
    np.array([(0, 0), (0, 1), (1, 0), (1, 1), (2, 0), (2, 1)]) * 1000.0
)  # The first two are held.
BARS = [(0, 2), (1, 3), (0, 3), (1, 2), (2, 3), (2, 4), (3, 5), (2, 5), (3, 4), (4, 5)]
# The number of bars, the load in N on each free lower node, the allowed sag in mm, and the budget.
TRUSSES = {"five bars": (5, 6e4, 1.5, 60), "ten bars": (10, 3e4, 6.0, 150)}


def truss(areas, load, sag):
    """Its mass in kg, and its largest stress and its sag over those allowed, less 1."""
    ends = np.array(BARS[: len(areas)])
    along = NODES[ends[:, 1]] - NODES[ends[:, 0]]
    lengths = np.linalg.norm(along, axis=1)
    nodes = np.eye(ends.max() + 1)[:, 2:]
    strain = (nodes[ends[:, 1]] - nodes[ends[:, 0]])[:, :, None] * along[:, None]
    strain = strain.reshape(len(areas), -1) / lengths[:, None] ** 2  # for each displacement
    forces = -load * (np.arange(strain.shape[1]) % 4 == 1)
    moves = np.linalg.solve(strain.T * (2e5 * areas * lengths) @ strain, forces)
    limits = np.abs(2e5 * strain @ moves).max() / 250, np.abs(moves).max() / sag
    return 7.85e-6 * areas @ lengths, np.array(limits) - 1


def measure(form, name, seed):
    count, load, sag, budget = TRUSSES[name]
    kinds = {"values": mt.Choice(AREAS), "index": mt.Integer(0, len(AREAS) - 1)}
    kind = kinds.get(form, mt.Choice(map(str, AREAS)))
    result = mt.minimize(
        lambda x: truss(np.take(AREAS, x.astype(int)), load, sag),
        bounds=[kind] * count,
        max_evals=budget,
        seed=seed,
    )
    return {"mass": result.fun if result.success else np.inf}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--forms", nargs="+", default=["values", "index", "labels"])
    parser.add_argument("--seeds", type=int, nargs="+", default=range(3))
    parser.add_argument("--file", type=Path, default=RESULTS / "standard_sizes.jsonl")
    args = parser.parse_args()
    measured = Results(args.file, measure)
    for name in TRUSSES:
        for form in args.forms:
            masses = [measured(form, name, seed)["mass"] for seed in args.seeds]
            print(f"{name}, {form}: {stats.gmean(masses):.2f} kg", np.round(masses, 1), flush=True)


if __name__ == "__main__":
    main()
