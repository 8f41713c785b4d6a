"""What many chains cost the host, and whether a GPU's default run agrees with a long plain one.

It needs no GPU: a CPU runs as many chains, for as many steps. Resumes.
"""

import argparse
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import mads_tgp_jax as mt
from benchmarks.gpu.card import timed
from benchmarks.resume import RESULTS, Results
from benchmarks.surrogate.datasets import DATASETS, regime_data
from benchmarks.surrogate.regimes import RESPONSES
from mads_tgp_jax.tgp.device import Program
from mads_tgp_jax.tgp.options import NARROW_RUN, WIDE_RUN

SETS = ["smooth, 2 inputs", "smooth, 5 inputs", "noisy steps", "noisy, 10 inputs", "varying noise"]
LONG_RUN = {"chains": 8, "burn_in": 600, "thin": 12, "draws": 1600}


def host_seconds(response, points, chains):
    """Of a warm fit, without the time in compiled code. The least of three."""
    x, y = regime_data(RESPONSES[response], points, 10)[:2]
    waited, queue, times = [], Program.queue, []

    def run(*call):
        seconds, result = timed(queue, *call)
        waited.append(seconds)
        return result

    with mock.patch.object(Program, "queue", run):
        for _ in range(3):
            start = time.perf_counter() - sum(waited)
            # Each chain keeps as many draws, and so takes as many steps.
            mt.TreedGP(chains=chains, draws=4 * chains, thin=12).fit(x, y, progress=False)
            times.append(time.perf_counter() - sum(waited) - start)
    return min(times)


def agreement(name, seed):
    """For each default: its distance from the long run, its R-hat and its ESS."""
    x, y, new, _ = DATASETS[name](seed)

    def fitted(seed, thin, **options):
        model = mt.TreedGP(stacking=False, thin=thin, max_thin=thin, **options)
        return model.fit(x, y, seed, progress=False)

    long = fitted(seed + 100, **LONG_RUN)
    mean, variance = long.predict(new)
    rows = [np.median(long.diagnostics().r_hat)]
    for run in (WIDE_RUN, NARROW_RUN):
        posterior = fitted(seed, **run._asdict())
        own_mean, own_variance = posterior.predict(new)
        gap = np.median(np.abs(own_mean - mean) / np.sqrt(variance))
        ratio = np.median(np.sqrt(own_variance / variance))
        rows += [gap, ratio, *map(np.median, posterior.diagnostics())]
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, default=RESULTS / "chains.jsonl")
    parts = {"host": host_seconds, "agreement": agreement}
    measured = Results(parser.parse_args().file, lambda part, *key: parts[part](*key))
    warnings.simplefilter("ignore", mt.ConvergenceWarning)
    print("| response | points | the host's time for 4 chains | for 64 | ratio |")
    for response, points in [("four regimes", 100), ("four regimes", 400), ("smooth", 100)]:
        few, many = (measured("host", response, points, chains) for chains in (4, 64))
        print(f"| {response} | {points} | {few:.2f} s | {many:.2f} s | {many / few:.1f} |")
    print("\n| set | the long run's R-hat | a GPU's default: gap | deviation | R-hat | ESS", end="")
    print(" | a CPU's: gap | deviation | R-hat | ESS |")
    for name in SETS:
        cells = np.mean([measured("agreement", name, seed) for seed in range(2)], axis=0)
        row = " | ".join(f"{cell:.2f}" if cell < 5 else f"{cell:.0f}" for cell in cells)
        print(f"| {name} | {row} |", flush=True)


if __name__ == "__main__":
    main()
