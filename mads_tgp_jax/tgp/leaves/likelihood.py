"""The likelihood of one leaf, with its coefficients β and its variance σ² integrated out.

It is a multivariate Student t. A leaf's points are padded to one of a few sizes, so that leaves
share compiled code, and the padding gets rows of the identity, which change nothing.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mads_tgp_jax.tgp.leaves import factoring
from mads_tgp_jax.tgp.leaves.covariance import Covariance, LeafData
from mads_tgp_jax.tgp.leaves.parameters import Evaluated, Hyper


def student_t(a: Array, g: Array, count: Array, log_determinant: Array, squares: Array) -> Array:
    """The log density of `count` points, from log|C| and yᵀC⁻¹y."""
    return (
        jax.lax.lgamma((a + count) / 2)
        - jax.lax.lgamma(a / 2)
        - count / 2 * jnp.log(math.pi * g)
        - log_determinant / 2
        - (a + count) / 2 * jnp.log1p(squares / g)
    )


def within(covariance: Covariance, data: LeafData, hyper: Hyper) -> Float[Array, "3 size"]:
    """Each point's count of observations, and what their scatter adds to log|C| and to yᵀC⁻¹y.

    So replicates need no rows in C (Binois, Gramacy and Ludkovski, 2018). The density of a point's
    noise scale goes in here too, if it depends on the leaf's sites.
    """
    if (mixture := covariance.mixture) and mixture.takes_sites:
        scales = 1 / jnp.where(data.real, data.repeats, 1)
        logs = jax.vmap(mixture.log_density, (0, None))(scales, hyper)
        # A chain may start from a scale that the likelihood rules out.
        logs = jnp.where(data.real & (logs > -jnp.inf), logs, 0.0)
        return jnp.stack([data.real, -2 * logs, 0 * data.y])
    if covariance.noise != "replicates":
        return jnp.stack([data.real, 0 * data.y, 0 * data.y])
    repeats = jnp.maximum(data.repeats, 1)
    log_determinant = (repeats - 1) * jnp.log(hyper.nugget) + jnp.log(repeats)
    return jnp.stack([data.repeats, log_determinant, data.scatter / hyper.nugget])


def of_prefixes(covariance: Covariance, data: LeafData, hyper: Hyper) -> Float[Array, " size"]:
    """The log likelihood of the first 1, 2, 3, ... points.

    The factor of the first m points is a corner of C's Cholesky factor. So one factorization
    scores all the cuts along a sorted input.
    """
    matrix, residual = covariance.of_data(data, hyper)
    diagonal, white = factoring.factor_and_whiten(matrix, residual)
    # What each point adds to the count, to log|C| and to yᵀC⁻¹y, given the points before it.
    added = jnp.stack([0 * residual, 2 * jnp.log(diagonal), white**2])
    terms = (added + within(covariance, data, hyper)).cumsum(axis=1)
    return student_t(hyper.variance_shape, hyper.variance_scale, *terms)


class Solved(NamedTuple):
    """A leaf's C, inverted. Every derivative of the likelihood is made of these."""

    whitener: Float[Array, "size size"]  # L⁻¹
    white: Float[Array, " size"]  # L⁻¹y
    alpha: Float[Array, " size"]  # C⁻¹y
    inverse: Float[Array, "size size"]
    terms: Float[Array, " 3"]  # the count, log|C| and yᵀC⁻¹y
    precision: Array  # about 1 / σ²

    @property
    def slope(self) -> Float[Array, "size size"]:
        """Of the log likelihood in C, since ∂log|C| = C⁻¹ and ∂(yᵀC⁻¹y) = -ααᵀ."""
        return (self.precision * jnp.outer(self.alpha, self.alpha) - self.inverse) / 2

    def beside_c(self, residual: Array, added: Float[Array, " 3"]) -> Array:
        """The change in the log likelihood with these changes of y, and of the sum of `within`."""
        return -self.precision * (self.alpha @ residual + added[2] / 2) - added[1] / 2

    def left_out(self) -> Float[Array, "2 size"]:
        """Each point's error when the others predict it, and its variance (Dubrule, 1983)."""
        diagonal = jnp.diag(self.inverse)
        return jnp.stack([self.alpha, jnp.full_like(diagonal, 1 / self.precision)]) / diagonal


def solve(matrix: Array, residual: Array, added: Float[Array, " 3"], hyper: Hyper) -> Solved:
    """`added` is the sum of `within` over the points."""
    whitener = factoring.whitener(matrix)
    white = whitener @ residual
    terms = added + jnp.stack([0.0, -2 * jnp.log(jnp.diag(whitener)).sum(), white @ white])
    precision = (hyper.variance_shape + terms[0]) / (hyper.variance_scale + terms[2])
    return Solved(whitener, white, white @ whitener, factoring.inverse(whitener), terms, precision)


def log_likelihood(covariance: Covariance, data: LeafData, hyper: Hyper) -> Array:
    """For `jax.grad`, which then needs no derivative of the Cholesky factor."""
    fixed = jax.lax.stop_gradient(hyper)
    added = within(covariance, data, fixed).sum(axis=1)
    solved = solve(*covariance.of_data(data, fixed), added, fixed)
    slope = jnp.where(data.real[:, None], solved.slope, 0.0)

    def parts(hyper: Hyper) -> Any:
        """What the kernel takes, the mean's regressors, and a sum for all that is not in those."""
        placed = covariance.place(data.x, hyper, data)
        rest = jnp.diag(slope) @ jnp.broadcast_to(covariance.noise_of(data, hyper), data.y.shape)
        rest += solved.beside_c(data.y - placed.offset, within(covariance, data, hyper).sum(axis=1))
        return (placed.scaled, placed.sites), placed.basis, rest

    ((scaled, sites), basis, _), pull_back = jax.vjp(parts, fixed)
    slopes = covariance.kernel.pull_back(scaled, sites, slope), 2 * basis @ slope, jnp.ones(())
    (gradient,) = pull_back(slopes)
    # This is zero, and its derivative is the gradient through C.
    tangent = sum(jnp.sum(d * (h - f)) for d, h, f in zip(gradient, hyper, fixed, strict=True))
    return student_t(hyper.variance_shape, hyper.variance_scale, *solved.terms) + tangent


def expansion(
    covariance: Covariance, data: LeafData, prior: Callable[[Array], Evaluated], z: Array
) -> tuple[Array, Float[Array, " k"], Float[Array, "k k"], Solved]:
    """The log posterior of a leaf's sites `z`, its gradient, and the data's information on them.

    That is the average information of Gilmour, Thompson and Cullis (1995): near the Hessian of
    the negative log likelihood, never indefinite, and quadratic in cost once C is inverted.
    """

    def parts(z: Array) -> tuple[Array, Array, Array, Hyper, Array]:
        hyper, _, log_prior, _ = prior(z)
        added = within(covariance, data, hyper).sum(axis=1)
        return *covariance.of_data(data, hyper), added, hyper, log_prior

    (matrix, residual, added, hyper, log_prior), derivative = jax.linearize(parts, z)
    solved = solve(matrix, residual, added, hyper)
    slope, a, g = solved.slope, hyper.variance_shape, hyper.variance_scale
    value, (by_a, by_g) = jax.value_and_grad(student_t, (0, 1))(a, g, *solved.terms)
    # The scatter of replicates is like one more point, with this as its entry of L⁻¹y.
    scatter = jnp.sqrt(added[2])

    def along(unit: Array) -> Array:
        """The log posterior's derivative, and then ∂C·α for the scatter and for the points."""
        of_matrix, of_residual, of_added, of_hyper, of_prior = derivative(unit)
        total = of_prior + jnp.vdot(slope, of_matrix) + solved.beside_c(of_residual, of_added)
        total += by_a * of_hyper.variance_shape + by_g * of_hyper.variance_scale
        of_scale = of_hyper.variance_scale / g - of_hyper.variance_shape / a  # g / a scales all C.
        of_scatter = scatter * (of_scale + of_hyper.nugget / hyper.nugget)
        of_points = of_matrix @ solved.alpha + of_scale * residual - math.sqrt(2) * of_residual
        return jnp.hstack([total, of_scatter, of_points])

    rows = jax.lax.map(along, jnp.eye(len(z)))
    changes = jnp.column_stack([rows[:, 2:] @ solved.whitener.T, rows[:, 1]])
    along_y = changes @ jnp.append(solved.white, scatter)
    # The part of a change that σ² absorbs tells nothing.
    absorbed = jnp.outer(along_y, along_y) / (g + solved.terms[2])
    information = solved.precision / 2 * (changes @ changes.T - absorbed)
    return log_prior + value, rows[:, 0], information, solved
