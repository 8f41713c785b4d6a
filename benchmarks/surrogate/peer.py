"""R's `btgp` from Python. Needs `Rscript` with the tgp package, best on a serial OpenBLAS."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

SIZES = [(2, 30), (8, 37), (20, 60)]  # inputs, points


def available():
    check = ["Rscript", "-e", "library(tgp)"]
    return shutil.which("Rscript") and subprocess.run(check, capture_output=True).returncode == 0


def btgp(x, y, new, task, seed=0):
    """Seconds, then the mean and the variance with noise. For "trace", they have a row a draw."""
    with tempfile.TemporaryDirectory() as folder:
        for name, values in {"X": x, "y": y, "XX": new}.items():
            np.asarray(values, dtype=float).tofile(Path(folder, f"{name}.bin"))
        script = Path(__file__).with_name("btgp.R")
        arguments = [folder, str(x.shape[1]), task, str(seed)]
        subprocess.run(["Rscript", script, *arguments], check=True, stdout=subprocess.DEVNULL)
        out = np.fromfile(Path(folder, "out.bin"))
    mean, variance = out[1:].reshape(2, -1, len(new)).squeeze()
    if task == "trace":  # The trace is in tgp's own units: mean 0, range 1.
        mean, variance = np.mean(y) + np.ptp(y) * mean, np.ptp(y) ** 2 * variance
    return out[0], mean, variance


def timing_data(n, p, seed, stepped=False):
    """btgp's time depends on the response: it is faster where it finds a split."""
    rng = np.random.default_rng([n, p, seed])
    x = rng.random((p, n))
    y = np.sin(4 * x[:, 0]) + ((x - 0.3) ** 2).mean(axis=1) + stepped * (x[:, 1] > 0.5)
    return x, y, rng.random((500, n))


def seconds(function, *arguments):
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start
