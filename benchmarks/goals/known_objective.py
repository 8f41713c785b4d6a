"""The two plumes' total pumping rate, as a known objective and as an output of the simulator.

    python -m benchmarks.goals.known_objective [--seeds 5]

A call is *futile* if its total is no lower than that of a feasible point before it.
"""

import argparse

import numpy as np

import mads_tgp_jax as mt
from mads_tgp_jax._common.statistics import mean_and_error
from mads_tgp_jax.problems import two_plumes

BOUNDS = dict(zip("abcdef", two_plumes.BOUNDS, strict=True))
MARKS = (25, 50, 100, 200)


def simulate(rates):
    total, (north, south) = two_plumes.evaluate(np.array(list(rates.values())))
    return {"total": total, "north": north, "south": south}


def measure(objective, seed):
    """The percentage of futile calls, and the best total after each of `MARKS`."""
    limits = {"constraints": ["north <= 0", "south <= 0"], "max_evals": MARKS[-1]}
    history = mt.minimize(
        simulate, bounds=BOUNDS, objectives=objective, seed=seed, **limits
    ).history
    best = np.minimum.accumulate(np.where(history.feasible, history.f, np.inf))
    return 100 * np.mean(history.f[1:] >= best[:-1]), *(best[:mark][-1] for mark in MARKS)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5)
    seeds = range(parser.parse_args().seeds)
    print(f"futile calls in %, and the best total at {MARKS}")
    for title, objective in {"known": " + ".join(BOUNDS), "an output": "total"}.items():
        columns = np.transpose([measure(objective, seed) for seed in seeds])
        cells = ("{:.1f} ± {:.1f}".format(*mean_and_error([column])) for column in columns)
        print(f"{title}: {', '.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
