"""The linear algebra of a leaf's covariance C = LLᵀ. All NaN if C is not positive definite.

Half of a triangular matrix is zero, and XLA has no product that knows it. So a CPU multiplies
large ones by halves, which skips the zero corner. On an accelerator the pieces would cost more in
traffic and in launches than they save in arithmetic. Both invert by halves, since a triangular
solve is several times slower than a product.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mads_tgp_jax.tgp.device import inner, is_wide

_LEAST_HALF = 80  # A smaller block is as fast whole, and compiles sooner.
_LEAST_BAND = 40
_BORDER = 1e300


def cholesky(matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def whitener(matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """L⁻¹."""
    return _invert(cholesky(matrix))


def factor_and_whiten(matrix: Float[Array, "p p"], y: Float[Array, " p"]) -> tuple[Array, Array]:
    """The diagonal of L, and L⁻¹y."""
    if not is_wide():
        lower = cholesky(matrix)
        white = jax.lax.linalg.triangular_solve(lower, y[:, None], left_side=True, lower=True)
        return jnp.diag(lower), white[:, 0]
    # The factor of [[C, y], [yᵀ, k]] has L⁻¹y as its last row, for any k above yᵀC⁻¹y. That spares
    # an accelerator a solve, whose many serial steps take half as long as the factorization.
    lower = cholesky(jnp.block([[matrix, y[:, None]], [y, jnp.full(1, _BORDER)]]))
    return jnp.diag(lower)[:-1], lower[-1, :-1]


def inverse(whitener: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """C⁻¹ = L⁻ᵀL⁻¹."""
    if is_wide() or not (half := _half(whitener)):
        return inner(whitener, whitener)
    first, corner, second = whitener[:half, :half], whitener[half:, :half], whitener[half:, half:]
    below = inner(second, corner)
    top = inner(first, first) + inner(corner, corner)
    return jnp.block([[top, below.T], [below, inner(second, second)]])


def explained(whitener: Float[Array, "p p"], cross: Float[Array, "p points"]) -> Array:
    """kᵀC⁻¹k for each column k of `cross`."""
    size = len(whitener)
    band = size if is_wide() else size // min(max(size // _LEAST_BAND, 1), 4)
    ends = [*range(band, size - band + 1, band), size]
    bands = [whitener[a:b, :b] @ cross[:b] for a, b in itertools.pairwise([0, *ends])]
    return functools.reduce(jnp.add, [(band**2).sum(axis=0) for band in bands])


def _invert(lower: Float[Array, "*batch p p"]) -> Float[Array, "*batch p p"]:
    """[[A, 0], [B, D]]⁻¹ = [[A⁻¹, 0], [-D⁻¹BA⁻¹, D⁻¹]]."""
    if not (half := _half(lower)):
        identity = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
        return jax.lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
    first, second = _invert(jnp.stack([lower[..., :half, :half], lower[..., half:, half:]]))
    corner = -second @ (lower[..., half:, :half] @ first)
    return jnp.block([[first, jnp.zeros_like(first)], [corner, second]])


def _half(matrix: Array) -> int:
    half, odd = divmod(matrix.shape[-1], 2)
    return 0 if odd or half < _LEAST_HALF else half
