"""Ask and tell with a new `Optimizer` for each step, against one that stays open."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

import mads_tgp_jax as mt
from mads_tgp_jax.problems import PROBLEMS
from mads_tgp_jax.search.methods import METHODS


def valley(x):
    return (x[0] - 0.3) ** 2 + 10 * (x[1] + 0.7 - x[0]) ** 2


def ball(x):
    return x.sum(), [x @ x - 1]


# The function, its bounds and its least value; the budget; and the points asked for at each step.
CASES = {
    "valley": (valley, [(-2, 2)] * 2, 0.0, 45, 3),
    "ball": (ball, [(-2, 2)] * 3, -(3**0.5), 60, 1),
    "hs67": (*PROBLEMS["hs67"], 60, 3),
}


def gap(case, method, seed, split):
    fun, bounds, best, budget, count = CASES[case]
    with tempfile.TemporaryDirectory() as folder:
        options = {"bounds": bounds, "max_evals": budget, "method": method, "seed": seed}
        options |= {"journal": Path(folder, "journal.jsonl")}
        optimizer = mt.Optimizer(**options)
        while len(points := optimizer.ask(count)):
            if split:
                optimizer.close()
                optimizer = mt.Optimizer(**options)
            for x in points:
                optimizer.tell(x, fun(x))
        optimizer.close()
    return optimizer.result().fun - best


def quality(args):
    for method in args.methods:
        cells = [
            " / ".join(
                f"{np.median([gap(case, method, seed, split) for seed in range(args.seeds)]):.0e}"
                for split in (False, True)
            )
            for case in args.cases
        ]
        print(f"| {method} | {' | '.join(cells)} |", flush=True)


def reopening(args):
    """The time to open a journal of 10,000 evaluations in 10 variables."""
    with tempfile.TemporaryDirectory() as folder:
        journal = Path(folder, "journal.jsonl")
        options = {"bounds": [(-2, 2)] * 10, "method": "mads", "journal": journal}
        options |= {"max_evals": 10_000}
        rng = np.random.default_rng(0)
        result = mt.minimize(lambda x: x @ x + rng.random(), n_initial=9000, **options)
        start = time.process_time()
        mt.Optimizer(**options).close()
        seconds, size = time.process_time() - start, journal.stat().st_size / 1e6
    print(f"{result.nfev} evaluations, {size:.1f} MB: {seconds:.1f} s of processor time")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (quality, reopening)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    parts[args.part](args)
