"""The sampler under tree priors that see the cell: against an enumeration, and by `calibrate`.

Then the predictions of the built-in ones, on held-out functions.
"""

import argparse
import sys
import warnings
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

from benchmarks.resume import RESULTS, Results
from benchmarks.surrogate import outliers

sys.path.append(str(Path(__file__).parents[2] / "tests/support"))
import calibration
import exact_cells
import exact_trees
import numpy as np

import mads_tgp_jax as mt
from mads_tgp_jax._common.statistics import geometric, mean_and_error
from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.trees.cells import CellPrior

X = np.random.default_rng(0).random((30, 2))
OPTIONS = {
    "default": {},
    "mondrian": {"tree_prior": "mondrian"},
    "dirichlet": {"input_weights": "dirichlet"},
    "student-t": {"likelihood": "student-t"},
}


def distance(name):
    """The greater total variation, of the trees or of the root with a site."""
    options = {"chains": 64, "draws": 32_000, "thin": 2, "burn_in": 15}
    model = exact_trees.model(kernel="separable", tree_prior=exact_cells.PRIORS[name][0], **options)
    (draws,) = calibration.sample(model, [Dataset(exact_trees.X, exact_trees.Y)])
    trees = list(map(exact_trees.identify, draws.trees))
    return max(exact_cells.distances(trees, draws.sites, name, exact_trees.evidence))


def verdict(name, term):
    """Whether `calibrate` passes with its defaults, its least p-value, and what that is of."""
    with ExitStack() as patches:

        def patch(*given):
            patches.enter_context(mock.patch.object(*given))

        if term == "density of the tree's sites":
            of_sites = CellPrior.of_sites
            patch(CellPrior, "of_sites", lambda *a: (np.zeros(len(a[1])), of_sites(*a)[1]))
        else:
            calibration.remove(patch, term)
        check = mt.calibrate(mt.TreedGP(**OPTIONS[name]), X)
    worst = min(check.p_values, key=check.p_values.get)
    return [check.passed, check.p_values[worst], worst]


def scores(name, function, seed):
    """The logarithm of the RMSE at new points, and their mean log density."""
    x, y, _, new, truth = outliers.data(function, seed)
    posterior = mt.TreedGP(**OPTIONS[name]).fit(x, y, seed, progress=False)
    errors = posterior.predict(new)[0] - truth
    return [np.log(np.mean(errors**2)) / 2, posterior.log_density(new, truth).mean()]


def measure(kind, *arguments):
    return {"distance": distance, "verdict": verdict, "scores": scores}[kind](*arguments)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, default=RESULTS / "tree_priors.jsonl")
    measured = Results(parser.parse_args().file, measure)
    warnings.simplefilter("ignore", mt.ConvergenceWarning)
    print("| model | term removed | passes | least p | of |")
    for name, term in [
        *((name, None) for name in OPTIONS),
        *(("default", term) for term in ("new leaf", "grow or prune", "slide")),
        ("mondrian", "density of the tree's sites"),
    ]:
        passed, least, worst = measured("verdict", name, term)
        print(f"| {name} | {term} | {passed} | {least:.1g} | {worst} |", flush=True)
    print("\n| tree prior | total variation |")
    for name in exact_cells.PRIORS:
        print(f"| {name} | {measured('distance', name):.3f} |", flush=True)
    print("\n| tree prior | RMSE over the default's | gain in log density |")
    tasks = [[(function, seed) for seed in range(3)] for function in outliers.HELD_OUT]
    usual, *others = (
        np.array([[measured("scores", name, *task) for task in row] for row in tasks])
        for name in ("default", "mondrian", "dirichlet")
    )
    for name, (errors, densities) in zip(
        ("mondrian", "dirichlet"), np.moveaxis(others - usual, -1, 1), strict=True
    ):
        gain = "{:.2f} ± {:.2f}".format(*mean_and_error(densities))
        print(f"| {name} | {geometric(errors)} | {gain} |")


if __name__ == "__main__":
    main()
