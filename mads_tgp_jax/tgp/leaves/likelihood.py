"""The likelihood of one leaf, with its coefficients β and its variance σ² integrated out.

It is a multivariate Student t. A leaf's points are padded to one of a few sizes, so that leaves
share compiled code, and the padding gets rows of the identity, which change nothing.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from mads_tgp_jax.tgp.device import inner
from mads_tgp_jax.tgp.leaves import factoring
from mads_tgp_jax.tgp.leaves.kernels import Kernel
from mads_tgp_jax.tgp.leaves.parameters import Hyper


class LeafData(NamedTuple):
    """The scaled points of one leaf. The padding comes last, and is zero."""

    x: Any  # (size, n)
    y: Any  # (size,)
    real: Any  # (size,): False for padding


class Placed(NamedTuple):
    """Points as a leaf sees them. They lie along the last axis, which vectorizes best."""

    scaled: Float[Array, "n points"]  # divided by the lengthscales
    basis: Float[Array, "terms points"]  # τ times the mean's regressors


@dataclass(frozen=True)
class Covariance:
    """K + τ²FFᵀ, in units of σ². The second term is β, integrated out."""

    kernel: Kernel
    linear_mean: bool

    def place(self, x: Float[Array, "points n"], hyper: Hyper) -> Placed:
        lengthscale = hyper.lengthscale[:1] if self.kernel.isotropic else hyper.lengthscale
        ones = jnp.ones_like(x.T[:1])
        regressors = jnp.vstack([ones, x.T]) if self.linear_mean else ones
        return Placed(x.T / lengthscale[:, None], jnp.sqrt(hyper.coefficient_variance) * regressors)

    def between(self, a: Placed, b: Placed) -> Float[Array, "a b"]:
        return self.kernel.matrix(a.scaled, b.scaled) + inner(a.basis, b.basis)

    def diagonal(self, a: Placed) -> Float[Array, " a"]:
        return self.kernel.diagonal(a.scaled) + (a.basis**2).sum(axis=0)

    def of_data(self, data: LeafData, hyper: Hyper) -> Float[Array, "size size"]:
        """C, which includes the nugget."""
        placed, real = self.place(data.x, hyper), data.real
        diagonal = jnp.where(real, self.diagonal(placed) + hyper.nugget, 1.0)
        matrix = jnp.where(real[:, None] & real, self.between(placed, placed), 0.0)
        return jnp.where(jnp.eye(len(real), dtype=bool), diagonal, matrix)


def student_t(a: Any, g: Any, count: Any, log_determinant: Any, squares: Any) -> Any:
    """The log density of `count` points, from log|C| and yᵀC⁻¹y. For NumPy or JAX arrays."""
    on_host = isinstance(squares, np.ndarray)
    xp, gammaln = (np, special.gammaln) if on_host else (jnp, jax.lax.lgamma)
    return (
        gammaln((a + count) / 2)
        - gammaln(a / 2)
        - count / 2 * xp.log(np.pi * g)
        - log_determinant / 2
        - (a + count) / 2 * xp.log1p(squares / g)
    )


def pivots(covariance: Covariance, data: LeafData, hyper: Hyper) -> Float[Array, "2 size"]:
    """The diagonal of C's Cholesky factor L, and L⁻¹y.

    The factor of the first m points is a corner of L. So these give the likelihood of every
    prefix, and one factorization scores all the cuts along a sorted input.
    """
    lower = factoring.cholesky(covariance.of_data(data, hyper))
    white = jax.lax.linalg.triangular_solve(lower, data.y[:, None], left_side=True, lower=True)
    return jnp.stack([jnp.diag(lower), white[:, 0]])


def terms_and_gradient(
    covariance: Covariance, data: LeafData, hyper: Hyper
) -> tuple[Float[Array, " 2"], Hyper]:
    """log|C| and yᵀC⁻¹y, and the part of the log likelihood's gradient that passes through C.

    That is in closed form: ∂log|C| = C⁻¹ and ∂(yᵀC⁻¹y) = -ααᵀ, with α = C⁻¹y.
    """
    matrix, pull_back = jax.vjp(lambda hyper: covariance.of_data(data, hyper), hyper)
    whitener = factoring.whitener(matrix)
    white = whitener @ data.y
    alpha, squares = white @ whitener, white @ white
    precision = (hyper.variance_shape + data.real.sum()) / (hyper.variance_scale + squares)
    (gradient,) = pull_back((precision * jnp.outer(alpha, alpha) - factoring.inverse(whitener)) / 2)
    return jnp.stack([-2 * jnp.log(jnp.diag(whitener)).sum(), squares]), gradient


def information(covariance: Covariance, data: LeafData, hyper: Hyper) -> Float[Array, "n+1 n+1"]:
    """How sharply the data determine the lengthscales and the nugget.

    This is the average information of Gilmour, Thompson and Cullis (1995): near the Hessian of
    the negative log likelihood, never indefinite, and quadratic in cost once C is factored.
    """
    matrix, derivative = jax.linearize(
        lambda lengthscale: covariance.of_data(data, hyper._replace(lengthscale=lengthscale)),
        hyper.lengthscale,
    )
    whitener = factoring.whitener(matrix)
    white = whitener @ data.y
    alpha, units = white @ whitener, jnp.eye(len(hyper.lengthscale))
    changes = jnp.vstack([jax.lax.map(lambda unit: derivative(unit) @ alpha, units), alpha])
    changes = (whitener @ changes.T).T  # L⁻¹ ∂C α, a row for each hyperparameter
    total, along_y = hyper.variance_scale + white @ white, changes @ white
    precision = (hyper.variance_shape + data.real.sum()) / total  # about 1 / σ²
    # The second term is the part of a change that σ² absorbs.
    return precision / 2 * (changes @ changes.T - jnp.outer(along_y, along_y) / total)
