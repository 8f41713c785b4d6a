"""Fits of 30, 60, 120, 240 and 480 points in a new process, beside importing the libraries alone.

Nothing is cached on disk. The data have 5 inputs and a little noise.
"""

import os
import statistics
import subprocess
import sys
from pathlib import Path

from benchmarks.surrogate.cold_start import IMPORTS

RESPONSES = {
    "smooth": "one_regime",
    "a step": "lambda x: one_regime(x) + (x[:, 3] > 0.5)",
    "four regimes": "four_regimes",
}
CODE = """
import time
start = time.perf_counter()
{imports}
times = [time.perf_counter() - start]
import mads_tgp_jax as mt
from benchmarks.surrogate.datasets import four_regimes, one_regime, regime_data
for _ in range(2):
    start = time.perf_counter()
    for points in (30, 60, 120, 240, 480):
        x, y, *_ = regime_data({response}, points, {seed})
        mt.TreedGP().fit(x, y, progress=False)
    times.append(time.perf_counter() - start)
print(*times)
"""


def measure(response, seed):
    """The seconds of the imports, of the first fits, and of the same fits again."""
    uncached = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    code = CODE.format(imports=IMPORTS, response=RESPONSES[response], seed=seed)
    options = {"env": uncached, "cwd": Path(__file__).parents[2], "text": True}
    printed = subprocess.check_output([sys.executable, "-W", "ignore", "-c", code], **options)
    return list(map(float, printed.split()))


if __name__ == "__main__":
    print("| response | imports | first fits | over the imports | the same fits again |")
    for response in RESPONSES:
        runs = [measure(response, seed) for seed in range(3)]
        imports, first, again = map(statistics.median, zip(*runs, strict=True))
        cells = f"{imports:.1f} s | {first:.1f} s | {first / imports:.1f} | {again:.1f} s"
        print(f"| {response} | {cells} |", flush=True)
