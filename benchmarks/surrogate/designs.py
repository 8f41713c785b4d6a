"""How much of the truth 90% intervals hold, and how wide they are, on each kind of design. Resumes.

Widths and errors are medians, in standard deviations of the function. To compare two releases, run
each with its own `--file`, and give one's to the other as `--beside`.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
from scipy.stats import qmc

import mads_tgp_jax as mt
from benchmarks.resume import RESULTS, Results
from benchmarks.surrogate import surfaces
from benchmarks.surrogate.datasets import branin

# Each with its number of inputs. Nothing was tuned on those in `HELD_OUT`.
TUNED = {
    "Branin": (branin, 2),
    "roots": (lambda x: np.sqrt(x).sum(axis=1), 2),
    "growth": (lambda x: (1 + x[:, 0]) * np.exp(2 * x[:, 1]), 2),
    "Franke": (surfaces.franke, 2),
    "chirp": (surfaces.chirp, 2),
    "wave and bowl": (lambda x: np.sin(5 * x[:, 0]) + x[:, 1] ** 2, 2),
    "creases": (surfaces.creases, 3),
    "gas law": (lambda x: (1 + x[:, 0]) * (2 + x[:, 1]) / (0.5 + x[:, 2]), 3),
}
HELD_OUT = {
    "cusp": (surfaces.cusp, 2),
    "saturation": (lambda x: x[:, 0] / (0.15 + x[:, 0]) * np.exp(-1.5 * x[:, 1]), 2),
    "Ishigami": (surfaces.ishigami, 3),
    "product peak": (surfaces.product_peak, 3),
}
FUNCTIONS = TUNED | HELD_OUT


def hypercube(n, rng):
    return qmc.LatinHypercube(n, rng=rng).random(15 * n)


def factorial(n, levels):
    return np.array(list(itertools.product(np.linspace(0, 1, levels), repeat=n)))


def one_at_a_time(n, rng):
    """A line of 10 points along each input, through one base point."""
    x = np.tile(rng.uniform(0.2, 0.8, n), (n, 10, 1))
    x[range(n), :, range(n)] = np.linspace(0, 1, 10)
    return x.reshape(-1, n)


def equal_columns(n, rng):
    x = hypercube(n, rng)
    return x[:, [0, 0, *range(2, n)]]


def constant_column(n, rng):
    return np.where(np.arange(n) == rng.integers(n), 0.5, hypercube(n, rng))


DESIGNS = {
    "Latin hypercube": hypercube,
    "grid": lambda n, rng: factorial(n, rng.integers(*{2: (5, 9), 3: (3, 5)}[n])),
    "two levels": lambda n, rng: factorial(n, 2),
    "one factor at a time": one_at_a_time,
    "equal columns": equal_columns,
    "a constant column": constant_column,
    "five points in 30 inputs": lambda n, rng: rng.random((5, 30)),
}


def design_data(design, name, seed):
    """The design and its values, and then 500 random points and theirs.

    Of 30 inputs, only the function's own matter for an even seed. For an odd one all do, as the
    function is summed over groups of them.
    """
    (function, n), rng = FUNCTIONS[name], np.random.default_rng([seed, *name.encode()])
    x = DESIGNS[design](n, rng)
    new = rng.random((500, x.shape[1]))
    starts = range(0, x.shape[1] if seed % 2 else n, n)
    y, truth = (sum(function(points[:, i : i + n]) for i in starts) for points in (x, new))
    return x, y, new, truth


def measure(design, name, seed, noise):
    """The coverage, the mean width and the RMSE."""
    x, y, new, truth = design_data(design, name, seed)
    y = y + noise * truth.std() * np.random.default_rng(seed).standard_normal(len(y))
    posterior = mt.TreedGP().fit(x, y, seed, progress=False)
    low, high = posterior.quantiles(new, [0.05, 0.95])
    error = np.sqrt(np.mean((posterior.predict(new)[0] - truth) ** 2))
    inside = (low <= truth) & (truth <= high)
    return [inside.mean(), np.mean(high - low) / truth.std(), error / truth.std()]


def summary(table):
    """Of (functions, seeds, [coverage, width, RMSE])."""
    held, (width, error) = table[..., 0], np.median(table[..., 1:], axis=(0, 1))
    return f"{held.mean():.0%} | {held.mean(axis=1).min():.0%} | {width:.3g} | {error:.3g}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--held-out", action="store_true", help="take the held-out functions")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(4))
    parser.add_argument("--noise", type=float, default=0.0, help="over the function's deviation")
    parser.add_argument("--file", type=Path, default=RESULTS / "designs.jsonl")
    parser.add_argument("--beside", type=Path, help="the file of another release")
    args = parser.parse_args()
    warnings.simplefilter("ignore", mt.ConvergenceWarning)
    measured, names = Results(args.file, measure), HELD_OUT if args.held_out else TUNED
    sources = [measured.__call__]
    if args.beside:
        other = Results(args.beside, None).done
        sources.append(lambda *key: other[key])
    print("| design |" + " they hold | for the worst function | width | RMSE |" * len(sources))
    for design in args.designs:
        tables = (
            np.array([[of(design, name, s, args.noise) for s in args.seeds] for name in names])
            for of in sources
        )
        print(f"| {design} | {' | '.join(map(summary, tables))} |", flush=True)


if __name__ == "__main__":
    main()
