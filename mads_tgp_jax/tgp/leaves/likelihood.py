"""The likelihood of one leaf, with its coefficients β and its variance σ² integrated out.

It is a multivariate Student t. A leaf's points are padded to one of a few sizes, so that leaves
share compiled code, and the padding gets rows of the identity, which change nothing.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from mads_tgp_jax.tgp.leaves import factoring
from mads_tgp_jax.tgp.leaves.covariance import Covariance, LeafData
from mads_tgp_jax.tgp.leaves.parameters import Hyper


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


def within(covariance: Covariance, data: LeafData, hyper: Hyper) -> Float[Array, "3 size"]:
    """Each point's count of observations, and what their scatter adds to log|C| and to yᵀC⁻¹y.

    So replicates need no rows in C (Binois, Gramacy and Ludkovski, 2018).
    """
    if covariance.noise != "replicates":
        return jnp.stack([data.real, 0 * data.y, 0 * data.y])
    repeats = jnp.maximum(data.repeats, 1)
    log_determinant = (repeats - 1) * jnp.log(hyper.nugget) + jnp.log(repeats)
    return jnp.stack([data.repeats, log_determinant, data.scatter / hyper.nugget])


def pivots(covariance: Covariance, data: LeafData, hyper: Hyper) -> Float[Array, "3 size"]:
    """What each point adds to the count, to log|C| and to yᵀC⁻¹y, given the points before it.

    The factor of the first m points is a corner of C's Cholesky factor. So these give the
    likelihood of every prefix, and one factorization scores all the cuts along a sorted input.
    """
    matrix, residual = covariance.of_data(data, hyper)
    lower = factoring.cholesky(matrix)
    white = jax.lax.linalg.triangular_solve(lower, residual[:, None], left_side=True, lower=True)
    own = jnp.stack([0 * residual, 2 * jnp.log(jnp.diag(lower)), white[:, 0] ** 2])
    return own + within(covariance, data, hyper)


def terms_and_gradient(
    covariance: Covariance, data: LeafData, hyper: Hyper
) -> tuple[Float[Array, " 3"], Hyper]:
    """The count, log|C| and yᵀC⁻¹y, and the part of the log likelihood's gradient through them.

    That is in closed form: ∂log|C| = C⁻¹ and ∂(yᵀC⁻¹y) = -ααᵀ, with α = C⁻¹y.
    """
    (matrix, residual, added), pull_back = jax.vjp(
        lambda own: (*covariance.of_data(data, own), within(covariance, data, own).sum(1)), hyper
    )
    whitener = factoring.whitener(matrix)
    white = whitener @ residual
    alpha = white @ whitener
    terms = added + jnp.stack([0.0, -2 * jnp.log(jnp.diag(whitener)).sum(), white @ white])
    precision = (hyper.variance_shape + terms[0]) / (hyper.variance_scale + terms[2])
    of_matrix = (precision * jnp.outer(alpha, alpha) - factoring.inverse(whitener)) / 2
    (gradient,) = pull_back((of_matrix, -precision * alpha, -jnp.stack([0, 1, precision]) / 2))
    return terms, gradient


def informed(covariance: Covariance, hyper: Hyper) -> Float[Array, " k"]:
    """The hyperparameters that `information` speaks of."""
    scale = [hyper.variance_scale] * (covariance.noise == "known")
    return jnp.hstack([hyper.lengthscale, hyper.sites, *scale, hyper.nugget])


def information(covariance: Covariance, data: LeafData, hyper: Hyper) -> Float[Array, "k k"]:
    """How sharply the data determine the hyperparameters.

    This is the average information of Gilmour, Thompson and Cullis (1995): near the Hessian of
    the negative log likelihood, never indefinite, and quadratic in cost once C is factored.
    """
    n, vector = len(hyper.lengthscale), jnp.append(hyper.lengthscale, hyper.sites)
    (matrix, residual), derivative = jax.linearize(
        lambda v: covariance.of_data(data, hyper._replace(lengthscale=v[:n], sites=v[n:])), vector
    )
    whitener = factoring.whitener(matrix)
    white = whitener @ residual
    alpha, noise = white @ whitener, covariance.noise_of(data, hyper)

    def change(unit: Array) -> Array:
        of_matrix, of_residual = derivative(unit)
        return of_matrix @ alpha - math.sqrt(2) * of_residual

    rows = [jax.lax.map(change, jnp.eye(len(vector)))]  # ∂C α, a row for each hyperparameter
    if covariance.noise == "known":  # σ² scales all of C but the known noise.
        rows += [(residual - (noise - hyper.nugget) * alpha) / hyper.variance_scale, alpha]
    else:
        rows += [alpha * noise / hyper.nugget]
    # The scatter of replicates is like one more point, which only the nugget affects.
    count, _, squares = within(covariance, data, hyper).sum(axis=1)
    changes, white = (whitener @ jnp.vstack(rows).T).T, jnp.append(white, jnp.sqrt(squares))
    changes = jnp.pad(changes, ((0, 0), (0, 1))).at[-1, -1].set(white[-1] / hyper.nugget)
    total, along_y = hyper.variance_scale + white @ white, changes @ white
    precision = (hyper.variance_shape + count) / total  # about 1 / σ²
    # The second term is the part of a change that σ² absorbs.
    return precision / 2 * (changes @ changes.T - jnp.outer(along_y, along_y) / total)
