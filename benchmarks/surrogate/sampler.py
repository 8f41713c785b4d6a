"""Long versions of the three proofs in tests/tgp/sampling/, whole and with a term removed."""

import argparse
import sys
import warnings
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

from benchmarks.resume import RESULTS, Results

sys.path.append(str(Path(__file__).parents[2] / "tests/support"))
import calibration
import exact_trees

import mads_tgp_jax as mt


def measure(sampler, term):
    with ExitStack() as patches:
        calibration.remove(lambda *a: patches.enter_context(mock.patch.object(*a)), term)
        return [
            calibration.distance_from_enumeration(64, 40_000, 4, sampler),
            min(calibration.recover_prior(1500, 50, sampler).values()),
            min(calibration.calibrate(400, 7, 30, sampler).values()),
        ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, default=RESULTS / "sampler.jsonl")
    measured = Results(parser.parse_args().file, measure)
    warnings.simplefilter("ignore", mt.ConvergenceWarning)
    print(f"{len(exact_trees.exact())} trees. Each p-value is the least of seven.")
    print("| sampler | term removed | total variation | prior recovery, p | calibration, p |")
    for sampler, term in [
        ("hmc", None),
        *(("hmc", term) for term in calibration.TERMS),
        ("nuts", None),
    ]:
        distance, recovery, ranks = measured(sampler, term)
        print(f"| {sampler} | {term} | {distance:.3f} | {recovery:.2g} | {ranks:.2g} |", flush=True)


if __name__ == "__main__":
    main()
