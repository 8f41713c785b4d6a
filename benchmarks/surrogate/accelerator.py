"""The arithmetic of a fit in an accelerator's batches, over that on a CPU. It needs no accelerator.

Both run the same jobs, but an accelerator also computes the empty places of a batch.
"""

import warnings
from collections import Counter
from unittest import mock

import mads_tgp_jax as mt
from benchmarks.surrogate.datasets import four_regimes, regime_data
from mads_tgp_jax.tgp.sampling import batches


def measure(points):
    counts, widths = Counter(), batches._widths

    def counted(jobs, layout):
        wide = list(widths(jobs, layout._replace(side_by_side=True)))
        work = layout.size**3  # of a factorization
        counts.update(cpu=jobs * work, accelerator=sum(wide) * work, batches=len(wide))
        return widths(jobs, layout)

    with mock.patch.object(batches, "_widths", counted):
        mt.TreedGP().fit(*regime_data(four_regimes, points, 0)[:2], progress=False)
    return counts


if __name__ == "__main__":
    warnings.simplefilter("ignore", mt.ConvergenceWarning)
    print("| points | arithmetic over the CPU's | batches |")
    for points in (60, 400, 1000):
        counts = measure(points)
        print(f"| {points:,} | {counts['accelerator'] / counts['cpu']:.2f} | {counts['batches']} |")
