"""Gradient ascent on log EI plus the log probability that each constraint holds.

Logarithms keep a slope where both are vanishingly small (Ament and others, 2023). With the
deviations scaled towards 0, the same score seeks the least mean under the modelled constraints.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.special import erfc, logsumexp
from jaxtyping import Array, Bool, Float

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.prediction import kriging
from mads_tgp_jax.tgp.prediction.pure import Pytree

MAX_CONSTRAINTS = 9  # A fixed number of places, so that no set of outputs compiles anew.
_STARTS = 8  # the best candidates, from each of which an ascent runs
_STEPS = 24  # of each ascent
_TAIL = -6.0  # Below this many deviations, an asymptotic series takes over.


class Goal(NamedTuple):
    """An objective to bring below 0, if any, and constraints to keep at or below 0."""

    objective: Pytree | None
    constraints: list[Pytree]
    deviation_scale: float  # multiplies each standard deviation


def most_promising(
    goal: Goal, lower: Point, upper: Point, candidates: Points, step_scale: float = 1.0
) -> tuple[Points, Values]:
    """Where ascents from the best few candidates end within the box, best first, and the scores.

    `step_scale` multiplies each step.
    """
    models = [goal.objective, *goal.constraints]
    models += [None] * (1 + MAX_CONSTRAINTS - len(models))
    used, filler = np.array([model is not None for model in models]), next(filter(None, models))
    unit = (candidates - lower) / (upper - lower)
    with float64():
        found = ascend(
            [m or filler for m in models],
            used,
            goal.deviation_scale,
            step_scale,
            lower,
            upper,
            unit,
        )
        unit, scores = jax.device_get(found)
    order = np.argsort(-scores)
    return np.where(unit == 1, upper, lower + unit * (upper - lower))[order], scores[order]


@jax.jit
def ascend(
    models: list[Pytree],
    used: Bool[Array, " outputs"],
    deviation_scale: Array,
    step_scale: Array,
    lower: Array,
    upper: Array,
    candidates: Float[Array, "points n"],
) -> tuple[Array, Array]:
    """The first model is the objective's. Points are in units of the box."""
    outputs = jax.tree.map(lambda *parts: jnp.stack(parts), *models), jnp.arange(len(models)) == 0

    def term(output: tuple[Pytree, Array], unit: Array) -> Array:
        (scaling, model), is_objective = output
        mean, variance, _ = kriging.moments(model, scaling.inputs(lower + unit * (upper - lower)))
        deviation = deviation_scale * jnp.sqrt(variance + 1e-14)
        z = -(mean + scaling.level / scaling.spread) / deviation
        log_cdf, log_gain = log_cdf_and_gain(z)
        return logsumexp(jnp.where(is_objective, jnp.log(deviation) + log_gain, log_cdf), axis=0)

    def term_and_gradient(output: tuple[Pytree, Array], unit: Array) -> tuple[Array, Array]:
        value, pull = jax.vjp(lambda unit: term(output, unit), unit)
        return value, pull(jnp.ones_like(value))[0]

    def total(function: Callable[..., Any], unit: Array, zero: Any) -> Any:
        def add(k: Array, total: Any) -> Any:
            output = jax.tree.map(lambda a: a[places[k]], outputs)
            return jax.tree.map(jnp.add, total, function(output, unit))

        return jax.lax.fori_loop(0, used.sum(), add, zero)

    def step(state: tuple, _: None) -> tuple[tuple, None]:
        unit, memory, best, highest = state
        score, gradient = total(term_and_gradient, unit, (jnp.zeros(len(unit)), 0 * unit))
        best, highest = jnp.where((score > highest)[:, None], unit, best), jnp.fmax(score, highest)
        # Normalized: the slope far in a tail is huge, and Adam's memory of it would stall it.
        direction = gradient / (jnp.linalg.norm(gradient, axis=1, keepdims=True) + 1e-100)
        update, memory = optimizer.update(jnp.nan_to_num(-direction), memory)
        return (jnp.clip(unit + step_scale * update, 0, 1), memory, best, highest), None

    places = jnp.argsort(~used)
    optimizer = optax.adam(optax.exponential_decay(0.05, _STEPS, 0.02), b1=0.5, b2=0.9)
    scores = total(term, candidates, jnp.zeros(len(candidates)))
    starts = candidates[jax.lax.top_k(jnp.nan_to_num(scores, nan=-jnp.inf), _STARTS)[1]]
    start = starts, optimizer.init(starts), starts, jnp.full(_STARTS, -jnp.inf)
    return jax.lax.scan(step, start, length=_STEPS)[0][2:]


def log_cdf_and_gain(z: Array) -> tuple[Array, Array]:
    """log Φ(z), and log(φ(z) + zΦ(z)), which is log EI in units of the deviation."""
    body, tail = jnp.maximum(z, _TAIL), jnp.minimum(z, _TAIL)
    cdf, pdf = erfc(-body / math.sqrt(2)) / 2, jnp.exp(-(body**2) / 2) / math.sqrt(2 * math.pi)
    log_pdf, r = -(tail**2) / 2 - math.log(2 * math.pi) / 2, tail**-2
    far_cdf = log_pdf + jnp.log((1 - r + 3 * r**2 - 15 * r**3) / -tail)
    far_gain = log_pdf + jnp.log(r * (1 - 3 * r + 15 * r**2 - 105 * r**3))
    in_tail = z < _TAIL
    return jnp.where(in_tail, far_cdf, jnp.log(cdf)), jnp.where(
        in_tail, far_gain, jnp.log(pdf + body * cdf)
    )
