"""The card's answers beside the CPU's, in float64. Each check gives its figures, or raises."""

import hashlib
import os
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import mads_tgp_jax as mt
from benchmarks.gpu.card import data, devices_of, forced_to, points, response
from mads_tgp_jax.problems import PROBLEMS
from mads_tgp_jax.search import models

HS67 = PROBLEMS["hs67"]
ROUNDING = 1e-6  # of a sweep's largest value, from the same draws
FLOAT32 = 0.01
GAP = 0.01  # of HS67's best value
CHAINS = 0.5  # predictive deviations. Rounding sends two devices' chains different ways.


def on_cpu():
    return jax.default_device(jax.devices("cpu")[0])


def require(figures, limits):
    """A figure of NaN fails too."""
    over = {name: figures[name] for name, most in limits.items() if not figures[name] <= most}
    assert not over, f"{over}, where the limits are { {name: limits[name] for name in over} }"
    return figures


def error(got, expected):
    return float(np.abs(np.subtract(got, expected)).max() / np.abs(expected).max())


def beside_the_cpu(card, model, count):
    (x, y), new = data(count), points(200)
    with forced_to(card):
        mean = model.fit(x, y).predict(new)[0]
    with on_cpu():
        expected, variance = model.fit(x, y).predict(new)
    errors = [np.median(np.abs(own - response(new))) for own in (mean, expected)]
    figures = {
        "gap, in deviations": np.median(np.abs(mean - expected) / np.sqrt(variance)),
        "error over the CPU's": errors[0] / errors[1],
    }
    return require(figures, dict(zip(figures, (CHAINS, 1.5), strict=True)))


def fit(card, sizes):
    return beside_the_cpu(card, mt.TreedGP(**sizes.options), sizes.points)


def own_prior(n_inputs):
    scale = numpyro.sample("scale", dist.LogNormal(0.0, 0.5), infer={"shared": True})
    numpyro.sample("lengthscale", dist.Gamma(jnp.full(n_inputs, 3.0), 2.0 / scale))
    numpyro.sample("nugget", dist.LogNormal(-5.0, 2.0))


def own_kernel(u, v):
    return (1 + jnp.sum((u - v) ** 2) / 6) ** -3


def prior(card, sizes):
    model = mt.TreedGP(prior=own_prior, kernel=own_kernel, **sizes.options)
    return beside_the_cpu(card, model, min(sizes.points, 100))


def heavy_tails(card, sizes):
    model = mt.TreedGP(likelihood="student-t", tree_prior="mondrian", max_thin=1, **sizes.options)
    return beside_the_cpu(card, model, min(sizes.points, 100))


def trained_kernel(u, v):
    return own_kernel(jnp.zeros(()), numpyro.param("mixing", jnp.eye(len(u))) @ (u - v))


def trained(card, sizes):
    model = mt.TreedGP(kernel=trained_kernel, max_thin=1, **sizes.options)
    return beside_the_cpu(card, model, min(sizes.points, 100))


def spoilt(card, sizes):
    """A response over many decades, with one wrong value. Its least is at a corner."""
    x = data(min(sizes.points, 100))[0]
    y = np.exp(-20 * x[:, 0] + x[:, 1])
    y[7] = -999
    with forced_to(card), warnings.catch_warnings(action="ignore"):
        posterior = mt.TreedGP(**sizes.options).fit(x, y)
        best = posterior.best(points(500), by="mean", refine=True).points[0]
        ratios = posterior.predict(new := points(200))[0] / np.exp(-20 * new[:, 0] + new[:, 1])
    assert list(posterior.outliers) == [7], posterior.outliers
    figures = {"relative error": np.abs(ratios - 1).max(), "off the corner": 1 - best[0] + best[1]}
    return require(figures, dict.fromkeys(figures, 0.05))


def reference(sizes):
    with on_cpu():
        return mt.TreedGP(**sizes.options).fit(*data(sizes.points))


def sweeps(card, sizes):
    posterior, x = reference(sizes), points(sizes.checked)
    kinds = {
        "predict": lambda p: p.predict(x),
        "EI": lambda p: p.expected_improvement(x, 1.0),
        "Δσ²": lambda p: p.variance_reduction(x, x[:200]),
        "quantiles": lambda p: p.quantiles(x, [0.05, 0.5]),
        "probability": lambda p: p.probability(x, above=1.0),
        "chunks": lambda p: np.concatenate(list(p.probability(iter([x, x[:9]]), below=1.0))),
        "exceedance": lambda p: p.exceedance(x, above=1.0).probability,
        "log density": lambda p: p.log_density(x, response(x)),
        "gradient": lambda p: p.mean_gradient(x),
        "paths": lambda p: p.paths(2)(x),
        "sample": lambda p: p.sample(x[:40], 4),
        "best": lambda p: p.best(x, 5).indices,
        "leave one out": lambda p: p.leave_one_out(refit=False).log_density,
        "float32": lambda p: p.astype("float32").predict(x),
    }
    with forced_to(card):
        copy = posterior.astype(float)  # It is laid out for the present device.
        got = {name: kind(copy) for name, kind in kinds.items()}
    with on_cpu():
        expected = {name: kind(posterior) for name, kind in kinds.items() if name != "float32"}
    figures = {name: error(got[name], expected.get(name, expected["predict"])) for name in kinds}
    return require(figures, dict.fromkeys(kinds, ROUNDING) | {"float32": FLOAT32})


def limits(card, sizes):
    """Two outputs in shared batches, a rare event of one, and a batch for a level of the other."""
    x, y = data(sizes.points)
    n, level = x.shape[1], 1 + 0.05 * 2**0.5 * stats.norm.isf(1e-6)
    with forced_to(card):
        both = mt.TreedGP(**sizes.options).fit(x, {"y": y, "sum": x[:, 0] + x[:, 1]})
        risk = both.exceedance([stats.norm(0.5, 0.05)] * n, above={"sum": level})
        batch = both.next_points(candidates := points(sizes.checked), 3, level={"y": 1.0})
    assert len(np.unique(batch, axis=0)) == 3
    assert np.array_equal(batch, candidates[batch.indices])
    return require({"error of 1e-6": abs(risk.probability / 1e-6 - 1)}, {"error of 1e-6": 0.2})


def to_jax(card, sizes):
    """In one jit, under JAX's default float32, as a user's notebook has it."""
    posterior, x = reference(sizes), points(min(sizes.checked, 500)).astype(np.float32)

    @jax.jit
    def pure(model, x):
        gradient = jax.grad(lambda x: model.predict(x)[0].sum())(x)
        criteria = model.expected_improvement(x, 1.0), model.variance_reduction(x)
        criteria += (model.probability(x, above=1.0),)
        return *model.predict(x), *criteria, gradient, jnp.diag(model.covariance(x[:20]))

    with forced_to(card):
        got = pure(posterior.to_jax()[1], x)
    assert devices_of(got) == {card}, f"it ran on {devices_of(got)}"
    with on_cpu():
        mean, variance = posterior.predict(x)
        expected = {
            "mean": mean,
            "variance": variance,
            "EI": posterior.expected_improvement(x, 1.0),
            "Δσ²": posterior.variance_reduction(x),
            "probability": posterior.probability(x, above=1.0),
            "gradient": posterior.mean_gradient(x),
            "covariance": variance[:20],
        }
    figures = dict(zip(expected, map(error, got, expected.values()), strict=True))
    return require(figures, dict.fromkeys(figures, 10 * ROUNDING))


def solved(fun, sizes, **options):
    """The gap to the best known value, as a share of it."""
    with warnings.catch_warnings(action="error", category=RuntimeWarning):  # of a failed model
        result = mt.minimize(fun, bounds=HS67.bounds, max_evals=sizes.evaluations, **options)
    return 1 - result.fun / HS67.best_known if result.success else np.inf


def without_the_cpu():
    """`minimize` keeps its small models on a CPU wherever JAX has one."""
    return mock.patch.object(models, "has_cpu", return_value=False)


def minimize(card, sizes):
    with forced_to(card), without_the_cpu():
        gap = solved(HS67.fun, sizes)
    with on_cpu():
        expected = solved(HS67.fun, sizes)
    return require({"gap": gap, "the CPU's": expected}, {"gap": expected + GAP})


def workers(card, sizes):
    """JAX has no other platform here, and each worker computes on the card too."""
    platform, parent = card.platform, os.getpid()

    def fun(x):
        assert os.getpid() != parent
        assert {device.platform for device in jnp.ones(4).cumsum().devices()} == {platform}
        return HS67.fun(x)

    with forced_to(card), without_the_cpu():
        gap = solved(fun, sizes, workers=3)
    return require({"gap": gap}, {"gap": GAP})


def seed(card, sizes):
    """It runs in two processes, whose figures are compared."""
    with forced_to(card):
        mean = mt.TreedGP(**sizes.options).fit(*data(sizes.points), seed=7).predict(points(64))[0]
    return {"digest": hashlib.sha256(mean.tobytes()).hexdigest()[:12], "mean": mean.mean()}
