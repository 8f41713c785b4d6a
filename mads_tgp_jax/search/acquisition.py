"""The user's acquisition function, on the predictions of a treed GP for each output."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mads_tgp_jax._common.arrays import Outputs, Points, Values
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.search.models import search_device
from mads_tgp_jax.tgp.device import DeviceChoice, Program, float64
from mads_tgp_jax.tgp.posterior import Posterior
from mads_tgp_jax.tgp.prediction.streaming import MANY, chunks

_MOST_OUTPUTS = 32  # that are tried at the door, where their number is not yet known
_LEAST_DEVIATION = 1e-100


def check_acquisition(function: Any) -> None:
    """It must give one number, for some number of outputs."""
    if not callable(function):
        raise TypeError(f"acquisition must be a function of mean and deviation, not {function!r}")
    errors = []
    for outputs in range(1, _MOST_OUTPUTS):
        vector = np.ones(outputs)
        try:
            with float64(search_device()):
                jax.eval_shape(lambda *own: _score(function, *own), vector, vector, 0.0)
            return
        except Exception as error:
            errors.append(error)
    raise TypeError(
        "acquisition must be a JAX function f(mean, deviation) that returns one number, and this "
        f"one raised {type(errors[0]).__name__}: {errors[0]}"
    ) from errors[0]


def acquired(
    function: Callable[..., Any],
    posteriors: Sequence[Posterior],
    points: Points,
    state: State,
    device: DeviceChoice,
) -> Values:
    """Each point's score, with -inf for NaN."""
    best, scores = np.array(state.barrier.best.f), np.empty(len(points))
    for place, chunk in chunks(points, MANY):
        mean, variance = np.transpose([own.predict(chunk) for own in posteriors], (1, 2, 0))
        values = scored(function, mean, np.sqrt(variance), best, device)
        scores[place] = values[: place.stop - place.start]
    return scores


def scored(
    function: Callable[..., Any],
    mean: Outputs,
    deviation: Outputs,
    best: np.ndarray,
    device: DeviceChoice = None,
) -> Values:
    """Of each row, with -inf for NaN."""
    with float64(device or search_device()):
        scores = score_all(function, mean, deviation + _LEAST_DEVIATION, best)
    if np.isnan(scores).all():
        raise ValueError("acquisition is NaN at every point")
    return np.where(np.isnan(scores), -np.inf, scores)


@Program
def score_all(function: Callable[..., Any], mean: Array, deviation: Array, best: Array) -> Array:
    return jax.vmap(partial(_score, function), (0, 0, None))(mean, deviation, best)


def _score(function: Callable[..., Any], mean: Array, deviation: Array, best: Array) -> Array:
    named = {"best": best} if "best" in inspect.signature(function).parameters else {}
    if (score := jnp.asarray(function(mean, deviation, **named), float)).size != 1:
        raise ValueError(
            f"acquisition returned shape {score.shape}: it gets the objective in mean[0] and the "
            "constraints in mean[1:], and must make one number of them"
        )
    return score.reshape(())
