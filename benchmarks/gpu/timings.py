"""Speeds on the card. Each has the card to itself."""

import contextlib
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np

import mads_tgp_jax as mt
from benchmarks.gpu import hlo
from benchmarks.gpu.card import INPUTS, data, forced_to, points, timed
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.posterior import draws_of
from mads_tgp_jax.tgp.prediction.factors import distinct_leaves


def peak_gigabytes(card):
    return (card.memory_stats() or {}).get("peak_bytes_in_use", np.nan) / 1e9


@contextlib.contextmanager
def compiling():
    """Counts the "programs" that XLA compiles in the block, and their "seconds".

    The empty programs that find out which options XLA knows count only by their time.
    """
    counts = Counter()

    def listen(event, seconds, fun_name="", **details):
        if event.endswith("backend_compile_duration"):
            counts.update(programs=int("lambda" not in fun_name), seconds=seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield counts
    jax.monitoring.unregister_event_duration_listener(listen)


def rates(card, side):
    """The card's own, in float64: operations a second in a matrix product, and bytes a second."""

    def seconds(function, repeats):
        looped = jax.jit(lambda a: jax.lax.fori_loop(0, repeats, lambda _, a: function(a), a))
        return min(timed(looped, matrix)[0] for _ in range(3)) / repeats

    with float64(card):
        matrix = jnp.full((side, side), 1 / side)
        product, sum_ = seconds(lambda a: a @ a, 4), seconds(lambda a: a + 1, 40)
    return 2 * side**3 / product, 2 * matrix.nbytes / sum_


def fit(card, sizes):
    """The first and a warm one, and then as many draws as an ESS of 1,000 needs."""
    (x, y), figures = data(sizes.points), {}
    with forced_to(card):
        model = mt.TreedGP(**sizes.options)
        with compiling() as compiled:
            figures["first, s"] = timed(model.fit, x, y)[0]
        figures |= {"programs": compiled["programs"], "compiling, s": compiled["seconds"]}
        longer = mt.TreedGP(**sizes.options | {"draws": 10 * model.draws})
        for name, own in (("warm", model), ("ten times the draws", longer)):
            seconds, posterior = timed(own.fit, x, y)
            r_hat, ess = map(np.median, posterior.diagnostics())
            figures[name] = {"s": seconds, "R-hat": r_hat, "ESS": ess, "ESS/s": ess / seconds}
    return figures | {"peak GB": peak_gigabytes(card)}


def sweep(card, sizes):
    """EI. The shares are of the card's own rates, by the compiled programs' work and traffic."""
    new = points(sizes.swept)
    with forced_to(card):
        posterior = mt.TreedGP(**sizes.options).fit(*data(sizes.points))
        first = timed(posterior.expected_improvement, new)[0]
        seconds = min(timed(posterior.expected_improvement, new)[0] for _ in range(2))
        peak = peak_gigabytes(card)
        with hlo.recorded() as calls:
            posterior.expected_improvement(new)
        cost = hlo.total(calls, hlo.Compiler(card))
        probability = min(timed(posterior.probability, new, 1.0)[0] for _ in range(2))
        exceedance = min(timed(posterior.exceedance, [(0, 1)] * INPUTS, 1.0)[0] for _ in range(2))
        single = posterior.astype("float32")
        in_float32 = min(timed(single.expected_improvement, new)[0] for _ in range(2))
    operations, traffic = rates(card, sizes.matrix)
    return {
        "distinct leaves": len(distinct_leaves(draws_of(posterior))),
        "first, s": first,
        "s": seconds,
        "points/s": len(new) / seconds,
        "probability, s": probability,
        "exceedance, s": exceedance,
        "in float32, s": in_float32,
        "the card's TFLOP/s": operations / 1e12,
        "our share of its arithmetic": cost.operations / seconds / operations,
        "the card's TB/s": traffic / 1e12,
        "our share of its traffic": cost.bytes / seconds / traffic,
        "peak GB": peak,
    }


def botorch(card, sizes):
    """Its fully Bayesian GP at the same sweep, with as many draws, in its fastest size of chunk.

    The draws' values do not change the work, so they are made up, and no sampler runs.
    """
    import torch
    from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP

    place = {"device": "cpu" if card.platform == "cpu" else "cuda", "dtype": torch.float64}
    x, y, new = (torch.tensor(a, **place) for a in (*data(sizes.points), points(sizes.swept)))
    model, draws = SaasFullyBayesianSingleTaskGP(x, y[:, None]), mt.TreedGP(**sizes.options).draws
    shapes = {"lengthscale": (draws, 1, INPUTS), "outputscale": (draws,), "mean": (draws,)}
    samples = {name: 0.5 + torch.rand(shape, **place) for name, shape in shapes.items()}
    model.load_mcmc_samples(samples | {"noise": torch.full((draws, 1), 1e-3, **place)})
    model.eval()
    normal = torch.distributions.Normal(0.0, 1.0)

    @torch.no_grad()
    def improvement(chunks):
        for chunk in chunks:
            posterior = model.posterior(chunk)
            deviation = posterior.variance.clamp(min=1e-12).sqrt()
            z = (y.min() - posterior.mean) / deviation
            gain = (deviation * (normal.log_prob(z).exp() + z * normal.cdf(z))).mean(dim=0)
        return gain.sum().item()  # It waits for the card.

    speeds = {}
    for size in (256, 1024, 2048):
        chunks = new[: max(len(new) // 20, size)].split(size)
        improvement(chunks[:1])
        speeds[size] = sum(map(len, chunks)) / timed(improvement, chunks)[0]
    return {"points/s": max(speeds.values()), "chunk": max(speeds, key=speeds.get)}


def large_fit(card, sizes):
    x, y = data(sizes.large)
    with forced_to(card):
        first, warm = (timed(mt.TreedGP(**sizes.options).fit, x, y)[0] for _ in range(2))
    return {"first, s": first, "warm, s": warm, "peak GB": peak_gigabytes(card)}
