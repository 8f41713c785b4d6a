"""Regressors that a fit adds to its leaves, beside those of the mean. `tgp/unseen.py` finds them.

They travel among a leaf's sites, so that fits with as many terms share their compiled code.
"""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

# A factor on all the terms; rows of an intercept and a slope for each input; rows of `Quadratic`;
# and, if there are any, rows of i, j and a coefficient of xᵢᵃxⱼᵇ for each (a, b) in `POWERS`.
SITES = "extra scale", "extra slopes", "extra quadratics", "extra quartics"
# The variance, over σ², of an error that is independent at each new point. See `tgp/training.py`.
WHITE = "extra variance"
POWERS = [(degree - b, b) for degree in range(5) for b in range(degree + 1)]


class Quadratic(NamedTuple):
    """product·xᵢxⱼ + of_i·xᵢ + of_j·xⱼ + level. If it `is_clipped`, only where that is negative."""

    i: int
    j: int
    product: float
    of_i: float
    of_j: float
    level: float
    is_clipped: bool = False

    def times(self, factor: float) -> "Quadratic":
        product, of_i, of_j, level = (factor * weight for weight in self[2:6])
        return self._replace(product=product, of_i=of_i, of_j=of_j, level=level)


def at(x: Any, slopes: Any, quadratics: Any, quartics: Any = None) -> Any:
    """The terms at scaled points, with a row a term. For NumPy or JAX arrays."""
    xp = x.__array_namespace__()
    u, v = (x.T[quadratics[:, k].astype("int32")] for k in (0, 1))
    product, of_i, of_j, level, is_clipped = quadratics.T[2:, :, None]
    values = product * u * v + of_i * u + of_j * v + level
    values = xp.where((is_clipped > 0) & (values > 0), 0.0, values)
    blocks = [slopes[:, :1] + slopes[:, 1:] @ x.T, values]
    if quartics is not None:
        u, v = (x.T[quartics[:, k].astype("int32")] for k in (0, 1))
        blocks.append(sum(quartics[:, k, None] * u**a * v**b for k, (a, b) in enumerate(POWERS, 2)))
    return xp.concat(blocks)


def basis(x: Float[Array, "points n"], sites: dict[str, Array]) -> list[Array]:
    """A leaf's block of regressors, if it has any."""
    if SITES[0] not in sites:
        return []
    scale, *terms = (sites[name] for name in SITES if name in sites)
    return [scale * at(x, *terms)]
