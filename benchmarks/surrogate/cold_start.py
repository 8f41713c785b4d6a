"""60 evaluations of a 3-variable problem in a new process, beside importing the libraries alone."""

import os
import statistics
import subprocess
import sys

from benchmarks.surrogate import peer

IMPORTS = "import jax, numpyro, optax, scipy.optimize, scipy.stats"
RUN = """
import mads_tgp_jax as mt, numpy as np
mt.minimize(lambda x: x @ x + np.sin(5 * x).sum(), bounds=[(-2, 2)] * 3, max_evals=60)
"""


def seconds(code):
    uncached = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-c", code]
    return peer.seconds(lambda: subprocess.run(command, check=True, env=uncached))


if __name__ == "__main__":
    pairs = [(seconds(IMPORTS), seconds(RUN)) for _ in range(5)]
    imports, run = map(statistics.median, zip(*pairs, strict=True))
    print(f"imports {imports:.1f} s, the run {run:.1f} s, ratio {run / imports:.1f}")
