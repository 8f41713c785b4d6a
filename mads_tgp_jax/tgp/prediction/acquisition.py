"""Gradient ascent on log EI plus the log probability that each constraint holds.

Logarithms keep a slope where both are vanishingly small (Ament and others, 2023). With the
deviations scaled towards 0, the same score seeks the least mean under the modelled constraints.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax.tgp.device import DeviceChoice, Packed, Program, float64
from mads_tgp_jax.tgp.prediction import kriging
from mads_tgp_jax.tgp.prediction.conditioned import Conditioned, Output, Shape, condition
from mads_tgp_jax.tgp.prediction.criteria import log_cdf_and_gain

_STARTS = 8  # ascents that run side by side
_STEPS = 24  # of each ascent


class Goal(NamedTuple):
    """An objective to bring below its zero, if any, and constraints to keep at or below theirs."""

    objective: Output | None
    constraints: list[Output]
    deviation_scale: float  # multiplies each standard deviation
    shape: Shape
    device: DeviceChoice


def most_promising(
    goal: Goal, lower: Point, upper: Point, candidates: Points, step_scale: float = 1.0
) -> tuple[Points, Values]:
    """Where ascents from the best few candidates end within the box, best first, and the scores.

    `step_scale` multiplies each step.
    """
    has_objective = goal.objective is not None
    outputs = [output for output in (goal.objective, *goal.constraints) if output is not None]
    numbers = np.array([has_objective, goal.deviation_scale, step_scale], dtype=float)
    plan = Packed.of(numbers, lower, upper, (candidates - lower) / (upper - lower))
    with float64(goal.device):
        unit, scores = ascend(goal.shape, condition(goal.shape, outputs), plan)
    scores = scores - (goal.shape.outputs - len(outputs)) * np.log(goal.shape.draws)
    order = np.argsort(-scores)
    return np.where(unit == 1, upper, lower + unit * (upper - lower))[order], scores[order]


@Program
def ascend(shape: Shape, model: Conditioned, plan: Packed) -> tuple[Array, Array]:
    """Points are in units of the box. An output that is not in use adds log(draws) to a score."""
    (has_objective, deviation_scale, step_scale), lower, upper, candidates = plan.unpack()

    def score_and_slope(unit: Array, with_slope: bool) -> tuple[Array, Array | None]:
        x = lower + unit * (upper - lower)
        for i, _ in shape.covariance.levels:  # A label has no slope, so it stays as it starts.
            x = x.at[:, i].set(jnp.rint(x[:, i]))

        def of_leaf(leaf: kriging.Factored, place: Array, scale: Any, held: Array) -> Any:
            def term(x: Array) -> Array:
                mean, variance = kriging.moments_at(shape.covariance, leaf, scale(x))
                deviation = deviation_scale * jnp.sqrt(model.sigma2[place] * variance + 1e-14)
                output = model.output[place]
                level = model.scaling.level[output] / model.scaling.spread[output]
                log_cdf, log_gain = log_cdf_and_gain(-(mean + level) / deviation)
                return jnp.where(output < has_objective, jnp.log(deviation) + log_gain, log_cdf)

            if not with_slope:
                return term(x), None
            value, pull_back = jax.vjp(term, x)
            return value, pull_back(jnp.ones_like(value))[0].T

        terms, slopes = model.by_draw(shape, of_leaf, x)
        mixed = jax.nn.logsumexp(terms, axis=1, keepdims=True)
        if with_slope:
            slopes = (jnp.exp(terms - mixed)[:, :, None] * slopes).sum((0, 1)).T * (upper - lower)
        return mixed.sum(axis=(0, 1)), slopes

    def step(state: tuple, _: None) -> tuple[tuple, None]:
        unit, memory, best, highest = state
        score, gradient = score_and_slope(unit, True)
        best, highest = jnp.where((score > highest)[:, None], unit, best), jnp.fmax(score, highest)
        # Only the direction: a tail's slope is huge, and would stall Adam once it is left.
        direction = gradient / (jnp.linalg.norm(gradient, axis=1, keepdims=True) + 1e-100)
        update, memory = optimizer.update(jnp.nan_to_num(-direction), memory)
        return (jnp.clip(unit + step_scale * update, 0, 1), memory, best, highest), None

    optimizer = optax.adam(optax.exponential_decay(0.05, _STEPS, 0.02), b1=0.5, b2=0.9)
    scores, _ = score_and_slope(candidates, False)
    starts = candidates[jax.lax.top_k(jnp.nan_to_num(scores, nan=-jnp.inf), _STARTS)[1]]
    start = starts, optimizer.init(starts), starts, jnp.full(_STARTS, -jnp.inf)
    return jax.lax.scan(step, start, length=_STEPS)[0][2:]
