"""The largest errors of float32 predictions against float64, as shares of the response's range."""

import warnings

import numpy as np

import mads_tgp_jax as mt
from benchmarks.surrogate import peer


def main():
    warnings.simplefilter("ignore", mt.ConvergenceWarning)
    print("| response | mean | standard deviation |")
    for n, p in peer.SIZES[:2]:
        x, y, new = peer.timing_data(n, p, 0)
        noisy = y + np.random.default_rng(0).normal(0, 0.05, p)
        for name, response in {"noise-free": y, "noisy": noisy}.items():
            posterior = mt.TreedGP().fit(x, response)
            m64, v64 = posterior.predict(new)
            m32, v32 = posterior.astype("float32").predict(new)
            errors = np.abs([m32 - m64, np.sqrt(v32) - np.sqrt(v64)]).max(axis=1) / np.ptp(response)
            print(f"| {name}, {n} inputs | {errors[0]:.1e} | {errors[1]:.1e} |")


if __name__ == "__main__":
    main()
