"""The likelihood of a tree, with each leaf's coefficients β and variance σ² integrated out.

A treed GP is one GP whose covariance is zero between leaves. So one masked matrix and one
Cholesky serve every tree, and no tree shape needs a compilation of its own.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int

from mads_tgp_jax.tgp.device import inner
from mads_tgp_jax.tgp.leaves.kernels import Kernel
from mads_tgp_jax.tgp.leaves.parameters import Hyper

PADDING = -1  # the slot of a row that only fills the arrays to their padded size
_LEAST_HALF = 24  # A smaller block is faster to invert whole.


class Placed(NamedTuple):
    """Points as their own leaves see them. They lie along the last axis, which vectorizes best."""

    slot: Int[Array, " points"]
    scaled: Float[Array, "n points"]  # divided by the lengthscales
    basis: Float[Array, "terms points"]  # τ times the mean's regressors


@dataclass(frozen=True)
class Covariance:
    """K + τ²FFᵀ within a leaf, in units of its σ². The second term is β, integrated out."""

    kernel: Kernel
    linear_mean: bool

    def place(self, x: Float[Array, "points n"], slot: Array, hyper: Hyper) -> Placed:
        lengthscale = hyper.lengthscale[:, :1] if self.kernel.isotropic else hyper.lengthscale
        ones = jnp.ones_like(x.T[:1])
        regressors = jnp.vstack([ones, x.T]) if self.linear_mean else ones
        tau = jnp.sqrt(hyper.coefficient_variance)
        return Placed(
            slot, x.T * of_points(1 / lengthscale.T, slot), of_points(tau, slot) * regressors
        )

    def between(self, a: Placed, b: Placed) -> Float[Array, "a b"]:
        within = self.kernel.matrix(a.scaled, b.scaled) + inner(a.basis, b.basis)
        return jnp.where(a.slot[:, None] == b.slot, within, 0.0)

    def diagonal(self, a: Placed) -> Float[Array, " a"]:
        return self.kernel.diagonal(a.scaled) + (a.basis**2).sum(axis=0)

    def of_data(self, data: Placed, hyper: Hyper) -> Float[Array, "p p"]:
        """With the nugget. Padding gets rows of the identity, which change nothing."""
        real = data.slot != PADDING
        diagonal = jnp.where(real, self.diagonal(data) + of_points(hyper.nugget, data.slot), 1.0)
        matrix = jnp.where(real, self.between(data, data), 0.0)
        return jnp.where(jnp.eye(len(real), dtype=bool), diagonal, matrix)


def of_points(values: Float[Array, "*rest slots"], slot: Array) -> Float[Array, "*rest points"]:
    """Each point's value, from its slot's. With few slots, selecting beats a gather."""
    chosen = jnp.broadcast_to(values[..., :1], values.shape[:-1] + slot.shape)
    for s in range(1, values.shape[-1]):
        chosen = jnp.where(slot == s, values[..., s, None], chosen)
    return chosen


def membership(slot: Int[Array, " p"], slots: int) -> Bool[Array, "p slots"]:
    return slot[:, None] == jnp.arange(slots)


def whitener(matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """L⁻¹, where LLᵀ is `matrix`. All NaN if that is not positive definite."""
    return _invert(jax.lax.linalg.cholesky(matrix, symmetrize_input=False))


def _invert(lower: Float[Array, "*batch p p"]) -> Float[Array, "*batch p p"]:
    """By halves, since a solve against the identity spends most of its time on zeros."""
    half, odd = divmod(lower.shape[-1], 2)
    if odd or half < _LEAST_HALF:
        identity = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
        return jax.lax.linalg.triangular_solve(lower, identity, left_side=False, lower=True)
    first, second = _invert(jnp.stack([lower[..., :half, :half], lower[..., half:, half:]]))
    corner = -second @ (lower[..., half:, :half] @ first)
    return jnp.block([[first, jnp.zeros_like(first)], [corner, second]])


def log_likelihoods(
    covariance: Covariance, x: Array, y: Array, slot: Array, hyper: Hyper
) -> Float[Array, " slots"]:
    """Each leaf's log density, a multivariate Student t. An empty slot gives 0."""
    member = membership(slot, len(hyper.nugget)).astype(y.dtype)
    matrix = covariance.of_data(covariance.place(x, slot, hyper), hyper)
    log_determinant, squares = _leaf_terms(matrix, y, member)
    count, a, g = member.sum(axis=0), hyper.variance_shape, hyper.variance_scale
    return (
        gammaln((a + count) / 2)
        - gammaln(a / 2)
        - count / 2 * jnp.log(jnp.pi * g)
        - log_determinant / 2
        - (a + count) / 2 * jnp.log1p(squares / g)
    )


@jax.custom_vjp
def _leaf_terms(matrix: Array, y: Array, member: Array) -> tuple[Array, Array]:
    """log|C| and yᵀC⁻¹y of each leaf's block. The gradient in C is in closed form."""
    return _leaf_terms_forward(matrix, y, member)[0]


def _leaf_terms_forward(
    matrix: Array, y: Array, member: Array
) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
    inverse = whitener(matrix)
    white = inverse @ y
    terms = -2 * jnp.log(jnp.diag(inverse)) @ member, white**2 @ member
    return terms, (inverse, white, member)


def _leaf_terms_backward(
    saved: tuple[Array, Array, Array], cotangents: tuple[Array, Array]
) -> tuple[Array, None, None]:
    # ∂log|C| = C⁻¹ and ∂(yᵀC⁻¹y) = -ααᵀ, with α = C⁻¹y. The mask drops entries between leaves.
    inverse, white, member = saved
    of_determinant, of_squares = (member @ cotangent for cotangent in cotangents)
    alpha = white @ inverse
    return (
        inner(inverse, inverse) * of_determinant - jnp.outer(alpha, alpha * of_squares),
        None,
        None,
    )


_leaf_terms.defvjp(_leaf_terms_forward, _leaf_terms_backward)
