"""Long versions of the three proofs in tests/test_sampler.py, whole and with a term removed."""

import argparse
import sys
import warnings
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

from resume import Results

sys.path.append(str(Path(__file__).parents[1] / "tests/support"))
import calibration
import exact_trees

import mads_tgp_jax as mt

TERMS = ["grow", "prune", "choice of move", "new leaf"]


def measure(sampler, term):
    with ExitStack() as patches:
        calibration.remove(lambda *a: patches.enter_context(mock.patch.object(*a)), term)
        model = exact_trees.model(draws=64_000, chains=128, thin=4, sampler=sampler)
        trees = [tree.root for tree in model.fit(exact_trees.X, exact_trees.Y).trees]
        return [
            exact_trees.total_variation(trees, exact_trees.exact()),
            min(calibration.recover_prior(2000, 60, sampler).values()),
            min(calibration.calibrate(600, 7, 40, sampler).values()),
        ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--file", type=Path, default=Path(__file__).parent / "results/sampler.jsonl"
    )
    measured = Results(parser.parse_args().file, measure)
    warnings.simplefilter("ignore", mt.ConvergenceWarning)
    print(f"{len(exact_trees.exact())} trees. Each p-value is the least of five.")
    print("| sampler | term removed | total variation | prior recovery, p | calibration, p |")
    for sampler, term in [("hmc", None), *(("hmc", term) for term in TERMS), ("nuts", None)]:
        distance, recovery, ranks = measured(sampler, term)
        print(f"| {sampler} | {term} | {distance:.3f} | {recovery:.2g} | {ranks:.2g} |", flush=True)


if __name__ == "__main__":
    main()
