"""The user's acquisition function, on the predictions of a treed GP for each output."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mads_tgp_jax._common.arrays import Outputs, Values
from mads_tgp_jax.search.models import search_device
from mads_tgp_jax.tgp.device import DeviceChoice, Program, float64
from mads_tgp_jax.tgp.tracing import Traced

_MOST_OUTPUTS = 32  # The check tries up to so many, since their number is not yet known.
_LEAST_DEVIATION = 1e-100


def check_acquisition(function: Any) -> None:
    """Raise unless JAX can trace `function` to one number, for some number of outputs."""
    if not callable(function):
        raise TypeError(f"acquisition must be a function of mean and deviation, not {function!r}")
    errors = []
    for outputs in range(1, _MOST_OUTPUTS):
        vector = np.ones(outputs)
        try:
            with float64(search_device()):
                jax.eval_shape(partial(_score, function), vector, vector, 0.0)
            return
        except Exception as error:
            errors.append(error)
    raise TypeError(
        "acquisition must be a JAX function f(mean, deviation) that returns one number, and this "
        f"one raised {type(errors[0]).__name__}: {errors[0]}"
    ) from errors[0]


def scored(
    function: Callable[..., Any],
    mean: Outputs,
    deviation: Outputs,
    best: np.ndarray,
    device: DeviceChoice = None,
) -> Values:
    """The score of each row of `mean` and `deviation`, with -inf in place of NaN."""
    with float64(device or search_device()):
        traced = Traced(partial(_score, function), mean[0], deviation[0], best)  # as it is now
        scores = score_all(traced, mean, deviation + _LEAST_DEVIATION, best)
    if np.isnan(scores).all():
        raise ValueError("acquisition is NaN at every point")
    return np.where(np.isnan(scores), -np.inf, scores)


@Program
def score_all(score: Traced, mean: Array, deviation: Array, best: Array) -> Array:
    return jax.vmap(score, (0, 0, None))(mean, deviation, best)


def _score(function: Callable[..., Any], mean: Array, deviation: Array, best: Array) -> Array:
    named = {"best": best} if "best" in inspect.signature(function).parameters else {}
    if (score := jnp.asarray(function(mean, deviation, **named), float)).size != 1:
        raise ValueError(
            f"acquisition returned shape {score.shape}: it gets the objective in mean[0] and the "
            "constraints in mean[1:], and must make one number of them"
        )
    return score.reshape(())
