"""The deep kernel of docs/training.md beside the default; and a spectral mixture's chains, with the
default length and with `max_thin=1`. Resumes. The deep kernel needs Flax.
"""

import argparse
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from flax import linen as nn

import mads_tgp_jax as mt
from benchmarks.resume import RESULTS, Results
from benchmarks.surrogate.datasets import friedman

INPUTS, POINTS = 6, 120
NETWORK = nn.Sequential([nn.Dense(40), nn.gelu, nn.Dense(40), nn.gelu, nn.Dense(2)])


def deep_prior(n_inputs):
    weights = numpyro.param("weights", lambda key: NETWORK.init(key, jnp.zeros(n_inputs)))
    numpyro.factor("decay", -sum(jnp.sum(w**2) for w in jax.tree.leaves(weights)) / 2)
    numpyro.sample("width", dist.LogNormal(0, 1))
    numpyro.sample("nugget", dist.LogNormal(-9, 3))
    numpyro.sample("variance_scale", dist.LogNormal(-2, 2.5), infer={"shared": True})


def deep_kernel(u, v, weights, width):
    s = 5**0.5 * jnp.linalg.norm(NETWORK.apply(weights, u) - NETWORK.apply(weights, v)) / width
    return (1 + s + s**2 / 3) * jnp.exp(-s)


def spectral_prior(n_inputs):
    numpyro.sample("nugget", dist.LogNormal(-6, 2))
    numpyro.sample("weight", dist.Dirichlet(jnp.ones(3)))
    numpyro.sample("frequency", dist.LogNormal(1.5, 1).expand([3, n_inputs]))
    numpyro.sample("width", dist.LogNormal(-1, 1).expand([3, n_inputs]))


def spectral_kernel(u, v, weight, frequency, width):
    decay = jnp.exp(-2 * jnp.sum((jnp.pi * width * (u - v)) ** 2, axis=1))
    return weight @ (decay * jnp.cos(2 * jnp.pi * frequency @ (u - v)))


# Each takes the six inputs by themselves.
TUNED = {
    "ridge": lambda a, b, c, d, e, f: np.exp(-4 * (a - b**2 + np.sqrt(c + d) - e - f / 2) ** 2),
    "step": lambda a, b, c, d, e, f: np.sin(4 * (a * b + c - d**2)) + 2 * (e + f / 2 > 0.8),
}
HELD_OUT = {
    "swirl": lambda a, b, c, d, e, f: np.cos(6 * np.arctan2(a + b + c**2, 0.3 + d + e * f)),
    "crease": lambda a, b, c, d, e, f: np.abs(np.exp(a - b) + c * d - e**2 - f - 0.5),
    "two features": lambda a, b, c, d, e, f: (
        np.sin(3 * (a + b * c - d)) * np.cos(2 * (d**2 + e - f))
    ),
    "Friedman": lambda *x: friedman(np.transpose(x)),
}
FUNCTIONS = TUNED | HELD_OUT


def timed_fit(model, x, y, seed):
    """The posterior, its seconds of CPU time, and whether it says that its chains disagree."""
    start = time.process_time()
    with warnings.catch_warnings(record=True, action="always") as caught:
        posterior = model.fit(x, y, seed, progress=False)
    has_warned = any("chains disagree" in str(warning.message) for warning in caught)
    return posterior, time.process_time() - start, has_warned


def deep(name, noise, seed):
    """For the deep kernel and the default: the RMSE, the coverage of the function, and seconds.

    The `noise` is a share of the function's standard deviation.
    """
    rng, found = np.random.default_rng(seed), []
    x, new = rng.random((POINTS, INPUTS)), rng.random((500, INPUTS))
    y, truth = FUNCTIONS[name](*x.T), FUNCTIONS[name](*new.T)
    y = y + noise * truth.std() * rng.standard_normal(POINTS)
    own = mt.TreedGP(prior=deep_prior, kernel=deep_kernel, mean="constant", units="box")
    for model in (own, mt.TreedGP()):
        posterior, seconds, _ = timed_fit(model, x, y, seed)
        low, high = posterior.quantiles(new, [0.05, 0.95])
        rmse = np.sqrt(np.mean((posterior.predict(new)[0] - truth) ** 2)) / truth.std()
        found.append([float(rmse), float(np.mean((low < truth) & (truth < high))), seconds])
    return found


def spectral(max_thin, seed):
    """The median R-hat and effective sample size, the seconds, and whether the fit warned."""
    x = (rng := np.random.default_rng(seed)).random(60)
    y = np.sin(6 * np.pi * x) + np.sin(16 * np.pi * x + seed) / 2 + rng.normal(0, 0.1, 60)
    options = {"mean": "constant", "units": "box", "max_thin": max_thin}
    model = mt.TreedGP(prior=spectral_prior, kernel=spectral_kernel, **options)
    posterior, *rest = timed_fit(model, x, y, seed)
    return [*np.median(posterior.diagnostics(), axis=1).tolist(), *rest]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["deep", "spectral"])
    parser.add_argument("--functions", nargs="+", default=list(FUNCTIONS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[100])
    parser.add_argument("--folder", type=Path, default=RESULTS)
    args = parser.parse_args()
    measured = Results(args.folder / f"{args.part}.jsonl", {"deep": deep}.get(args.part, spectral))
    if args.part == "spectral":
        print("| seed | max_thin | R-hat | effective sample size | seconds | warned |")
        for seed in args.seeds:
            for most in (1, None):
                print(
                    "| {} | {} | {:.2f} | {:.0f} | {:.0f} | {} |".format(
                        seed, most, *measured(most, seed)
                    ),
                    flush=True,
                )
        return
    print(
        "| function | noise | RMSE | the default's | ratio | coverage | the default's | seconds |"
    )
    for name in args.functions:
        for noise in (0.0, 0.1):
            ours, usual = np.mean([measured(name, noise, seed) for seed in args.seeds], axis=0)
            print(
                f"| {name}{' (held out)' * (name in HELD_OUT)} | {noise} | {ours[0]:.3f} | "
                f"{usual[0]:.3f} | {ours[0] / usual[0]:.2f} | {ours[1]:.0%} | {usual[1]:.0%} | "
                f"{ours[2]:.0f} against {usual[2]:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
