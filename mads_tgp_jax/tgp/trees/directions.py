"""The prior of an oblique split's direction, and the proposals that turn one.

An oblique split weighs k >= 2 inputs, and each further input halves its probability. A curved one
weighs their squares too. The weights are normal, so only their ratios matter to the split.

Arrays have a row for each direction. `inputs` marks the inputs that it may weigh.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from mads_tgp_jax._common.arrays import Values

Weights: TypeAlias = Float[np.ndarray, "directions 2 n"]  # of the scaled inputs, and their squares
Inputs: TypeAlias = Bool[np.ndarray, "directions n"]

# A scaled input is at most ½, so its square needs a larger weight.
SPREAD = np.array([[1.0], [2.0]])
_CURVED = 0.3  # the share of oblique splits
_BIRTH_SCALES = np.array([1.0, 0.2, 0.04])  # of a new weight: a small one moves few points across


class Turn(NamedTuple):
    """Proposed directions. One with a single weight stands for that input's axis."""

    weights: Weights
    log_back_over_forth: Values  # -inf where there is no proposal
    mirrored: Bool[np.ndarray, " directions"]  # The order of the points is reversed.


def draw(inputs: Inputs, rng: np.random.Generator) -> Weights:
    """From the prior."""
    size, n = inputs.shape
    # This inverts P(k <= 1 + j) = (1 - 2⁻ʲ) / (1 - 2¹⁻ᵐ), for m inputs.
    count = 2 - np.log2(1 - rng.random(size) * (1 - 2.0 ** (1 - inputs.sum(axis=1))))
    places = (rng.random((size, n)) + ~inputs).argsort(axis=1).argsort(axis=1)
    weights = (places < np.floor(count)[:, None])[:, None] * rng.standard_normal((size, 2, n))
    weights[:, 1] *= rng.random((size, 1)) < _CURVED
    return weights * SPREAD + 0.0


def log_pattern(count: Any, is_curved: Any, available: Any) -> Any:
    """The probability that a direction weighs `count` given inputs, of so many that it may."""
    of_count = 0.5**count / (0.5 - 0.5**available)
    return np.log(
        of_count * np.where(is_curved, _CURVED, 1 - _CURVED) / special.binom(available, count)
    )


def log_density(weights: Weights, inputs: Inputs) -> Values:
    """Of the prior: the probability of the pattern, times the normal density of the weights."""
    used = weights != 0
    pattern = log_pattern(used[:, 0].sum(axis=1), used[:, 1].any(axis=1), inputs.sum(axis=1))
    return pattern + _log_normal(weights, used)


def turn(old: Weights, inputs: Inputs, rng: np.random.Generator) -> Turn:
    """Jiggles the weights, adds or drops an input, or adds or drops the squares.

    An input's axis counts as a direction with one normal weight, which the caller has drawn.
    """
    was = old != 0
    is_axis = was.sum(axis=(1, 2)) == 1
    kind, length, component = rng.random((3, len(old)))
    jiggles = (kind < 0.5) & ~is_axis
    curves = (kind >= 0.75) & ~is_axis
    toggled = (rng.random(inputs.shape) * inputs).argmax(axis=1)
    used = was.copy()
    used[np.arange(len(old)), 0, toggled] ^= ~jiggles & ~curves
    used[:, 1] = used[:, 0] & (was[:, 1].any(axis=1) ^ curves)[:, None]
    born, died = used & ~was, was & ~used

    noise = SPREAD * rng.standard_normal(old.shape)
    # Preconditioned Crank-Nicolson, with steps from a few thousandths of the prior's width.
    step = (jiggles * 10 ** (-2.5 * length))[:, None, None]
    scale = _BIRTH_SCALES[(len(_BIRTH_SCALES) * component).astype(int), None, None]
    new = np.where(born, scale * noise, used * (np.sqrt(1 - step**2) * old + step * noise)) + 0.0

    becomes_axis = used.sum(axis=(1, 2)) == 1
    # An axis always toggles an input, and an oblique direction one time in four.
    log_ratio = (
        _log_birth(old, died)
        - _log_birth(new, born)
        + (1.0 * jiggles - is_axis) * _log_normal(old, was)
        - (1.0 * jiggles - becomes_axis) * _log_normal(new, used)
        + (1.0 * becomes_axis - is_axis) * math.log(4)
    )
    is_allowed = becomes_axis | (used[:, 0].sum(axis=1) >= 2)
    signs = is_axis * old.sum(axis=(1, 2)) + becomes_axis * new.sum(axis=(1, 2))
    return Turn(new, np.where(is_allowed, log_ratio, -np.inf), signs < 0)


def _log_normal(weights: Weights, used: np.ndarray, scale: Any = 1.0) -> Values:
    spread = scale * SPREAD
    terms = (weights / spread) ** 2 / 2 + np.log(math.sqrt(2 * math.pi) * spread)
    return -(used * terms).sum(axis=(-2, -1))


def _log_birth(weights: Weights, born: np.ndarray) -> Values:
    parts = _log_normal(weights, born, _BIRTH_SCALES[:, None, None, None])
    return np.logaddexp.reduce(parts, axis=0) - math.log(len(parts))
