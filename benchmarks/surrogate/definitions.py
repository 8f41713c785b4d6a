"""Time and memory when a kernel is defined again for each of many small fits, as in a notebook.

python -m benchmarks.surrogate.definitions [same|changed] [FITS]
"""

import sys
import time

import jax.numpy as jnp
import numpy as np
import psutil

import mads_tgp_jax as mt


def rational(alpha):
    return lambda u, v: (1 + jnp.sum((u - v) ** 2) / (2 * alpha)) ** -alpha


def main(definitions="same", fits=91):
    x = np.random.default_rng(0).random((20, 2))
    print("| fit | seconds | MB |\n|---|---|---|")
    for number in range(int(fits)):
        start, alpha = time.process_time(), 1 + (definitions == "changed") * number / 100
        model = mt.TreedGP(kernel=rational(alpha), sampler="map", max_leaves=1, chains=1)
        model.fit(x, np.sin(4 * x[:, 0]) + x[:, 1]).predict(x)
        if number % 10 == 0:
            seconds, memory = time.process_time() - start, psutil.Process().memory_info().rss
            print(f"| {number + 1} | {seconds:.2f} | {memory / 1e6:.0f} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
