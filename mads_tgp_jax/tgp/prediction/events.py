"""The event that an output passes a limit, and its probability under each draw's prediction."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mads_tgp_jax.tgp.link import Link, normal_cdf
from mads_tgp_jax.tgp.prediction import criteria

_FAR = 40.0  # deviations, beyond which a normal has no mass in float64
_LARGE = 1e30  # It stands for infinity, which a sweep takes for a fault.


class Event(NamedTuple):
    """That y > above or y < below. That would be certain if above < below, so then both hold."""

    above: Any = math.inf
    below: Any = -math.inf

    def holds(self, y: Any) -> Any:
        is_above, is_below = y > self.above, y < self.below
        return is_above & is_below if self.above < self.below else is_above | is_below


def events_of(outputs: Sequence[str], above: Any, below: Any) -> dict[int, Event]:
    """From the user's arguments: an event for each output that has a limit, by its index."""
    sides = limits_of(outputs, "above", above), limits_of(outputs, "below", below)
    if not any(sides):
        raise ValueError("give a limit, as `above` or `below`")
    limited = sorted({*sides[0], *sides[1]})
    return {i: Event(sides[0].get(i, math.inf), sides[1].get(i, -math.inf)) for i in limited}


def limits_of(outputs: Sequence[str], what: str, given: Any) -> dict[int, Any]:
    """By the index of each output. The argument `what` is a number, a dict by name, or None."""
    if given is None:
        return {}
    if not hasattr(given, "keys"):
        if len(outputs) > 1:
            raise ValueError(
                f"there are several outputs, so give {what} by name, as in "
                f"{what}={{{outputs[0]!r}: 1.5}}"
            )
        given = {outputs[0]: given}
    return {index_of_output(outputs, key): _number(what, given[key]) for key in dict(given)}


def index_of_output(outputs: Sequence[str], key: Any) -> int:
    if key in outputs:
        return outputs.index(key)
    if isinstance(key, numbers.Integral):
        return range(len(outputs))[int(key)]
    raise KeyError(f"{key!r} is not one of the outputs, {list(outputs)}")


def _number(what: str, limit: Any) -> Any:
    if isinstance(limit, jax.core.Tracer) and not limit.ndim:
        return limit
    is_number = not isinstance(limit, str | bool | Mapping) and hasattr(limit, "__float__")
    if not is_number or np.ndim(limit) > 0 or not math.isfinite(limit):
        raise ValueError(f"{what} must be one finite number for an output, not {limit!r}")
    return float(limit)


def chance(moments: criteria.Moments, link: Link, event: Event) -> Float[Array, "3 points"]:
    """The event's probability; how far the mean lies inside it; and the standard deviation.

    The probability is the mean over the draws of Φ((m - a) / s) + Φ((b - m) / s), where a and b are
    the thresholds of the latent variable. The other two rows are in its scaled units.
    """
    above, below = _thresholds(link, event)
    moments = criteria.Moments(moments.mean.astype(float), moments.variance.astype(float), None)
    reach = _FAR * (deviation := criteria.deviation_of(moments.variance))
    over, under = (
        jnp.clip(gap, -reach, reach) / deviation
        for gap in (moments.mean - above, below - moments.mean)
    )
    # Between the limits it is Φ(over) + Φ(under) - 1, which is taken from the nearer tail.
    sign = jnp.where(event.above < event.below, -1.0, 1.0)
    each = normal_cdf(jnp.minimum(over, under)) + sign * normal_cdf(sign * jnp.maximum(over, under))
    mean, variance = criteria.mix(moments)
    margin = sign * jnp.maximum(sign * (mean - above), sign * (below - mean))
    return jnp.stack([each.mean(axis=0).clip(0, 1), margin, criteria.deviation_of(variance)])


def _thresholds(link: Link, event: Event) -> Float[Array, " 2"]:
    """y > above where the scaled latent variable is over the first; y < below, under the second."""
    above, below = limits = jnp.array(event, float)
    varies = link.spread > 0
    low, high = (jnp.where(varies, end, link(jnp.zeros(()))) for end in (link.floor, link.ceiling))
    scaled = (link.latent(limits) - link.level) / jnp.where(varies, link.spread, 1.0)
    is_under_all = jnp.array([above < low, below <= low])
    is_over_all = jnp.array([above >= high, below > high])
    scaled = jnp.where(is_under_all, -_LARGE, jnp.where(is_over_all, _LARGE, scaled))
    return scaled.clip(-_LARGE, _LARGE)


def any_of(chances: Any) -> Any:
    """That at least one of some independent events happens. Each has a row."""
    total = chances[0]
    for one in chances[1:]:
        total = total + one * (1 - total)
    return total
