"""The response as a monotone function of the treed GP, and its moments under a normal prediction.

The treed GP models a latent z, and the response is

    floor, if z <= low;     z or exp(z), in between;     ceiling, if z >= high.

The noise is added to z, as in Tobin's (1958) model of censored readings. Quantiles and samples pass
through this function. A probability is that of z passing `Link.latent` of the level.
"""

import math
import numbers
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

_FAR = 40.0  # deviations, beyond which a normal has no mass in float64
_LARGEST_LOG = 345.0  # A larger response has a square that overflows, so it stops at 1e150.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Link:
    """From the treed GP's scaled values to the response. It takes arrays of NumPy or of JAX."""

    log: bool = field(default=False, metadata={"static": True})
    is_limited: bool = field(default=False, metadata={"static": True})
    floor: Any = -math.inf
    ceiling: Any = math.inf
    low: Any = -math.inf
    high: Any = math.inf
    level: Any = 0.0  # This and the next are those of `Scaling`.
    spread: Any = 1.0

    @classmethod
    def of(cls, y: np.ndarray, log: bool, floor: float | None, ceiling: float | None) -> "Link":
        """For these readings. A 0 has no logarithm, and stands for under half of the next value."""
        limits = -math.inf if floor is None else floor, math.inf if ceiling is None else ceiling
        low, high = limits
        if log:
            least = low if low > 0 else y[y > 0].min() / 2 if y.min() == 0 else 0.0
            low, high = math.log(least) if least else -math.inf, math.log(high)
        return cls(log, (floor, ceiling) != (None, None), *limits, low, high)

    @property
    def is_plain(self) -> bool:
        """Whether it only undoes the scaling."""
        return not (self.log or self.is_limited)

    @property
    def options(self) -> dict[str, Any]:
        """Those of `TreedGP` that state it."""
        floor, ceiling = (x if math.isfinite(x) else None for x in (self.floor, self.ceiling))
        return {"response": "log" if self.log else "linear", "floor": floor, "ceiling": ceiling}

    def __call__(self, scaled: Any) -> Any:
        xp, z = _arrays(scaled), self.level + self.spread * scaled
        y = xp.exp(xp.minimum(z, _LARGEST_LOG)) if self.log else z
        if not self.is_limited:
            return y
        return xp.where(z < self.low, self.floor, xp.clip(y, self.floor, self.ceiling))

    def latent(self, y: Any) -> Any:
        """The inverse, before the scaling. A limit, or a value beyond, goes to its threshold."""
        xp = _arrays(y)
        return xp.clip(xp.log(xp.maximum(y, 1e-307)) if self.log else y, self.low, self.high)

    def scaled(self, y: Any) -> Any:
        return (self.latent(y) - self.level) / self.spread

    def scaled_noise(self, y: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The variance of the scaled z that a known `variance` of the readings comes to."""
        if self.log:
            variance = np.log1p(variance * np.exp(-2 * self.latent(y).clip(-300)))
        return variance / self.spread**2

    def allows(self, y: np.ndarray) -> np.ndarray:
        """Whether each reading is possible."""
        is_inside = (self.floor < y) & (y <= self.ceiling) & (y > 0 if self.log else True)
        return is_inside | (y == self.floor)

    def side(self, y: Any) -> Any:
        """-1 for a reading at the floor, 1 for one at the ceiling, and otherwise 0."""
        return 1 * (y >= self.ceiling) - 1 * (y <= self.floor)

    def log_slope(self, y: Any) -> Any:
        """The logarithm of the derivative at a reading, by which a density is divided."""
        return _arrays(y).log(self.spread) + (self.latent(y) if self.log else 0.0)

    def moments(self, mean: Any, variance: Any) -> tuple[Any, Any]:
        """The response's mean and variance, where the scaled z is normal with these."""
        xp, median = _arrays(mean), self(mean)
        if self.is_plain:
            return median, self.spread**2 * variance
        first, second = self._around(median, mean, variance, math.inf)
        return xp.clip(median + first, self.floor, self.ceiling), xp.maximum(second - first**2, 0.0)

    def improvement(self, mean: Any, variance: Any, f_min: Any) -> Any:
        """E[max(f_min - y, 0)], likewise."""
        gain = -self._around(f_min, mean, variance, f_min)[0]
        return _arrays(mean).maximum(gain, 0.0) * (f_min > self.floor)

    def _around(self, centre: Any, mean: Any, variance: Any, below: Any) -> tuple[Any, Any]:
        """E[y - centre] and E[(y - centre)²], over the outcomes in which y is `below` a value."""
        xp = _arrays(mean)
        m, s = self.level + self.spread * mean, xp.sqrt(self.spread**2 * variance + 1e-200)

        def score(z: Any, power: int = 0) -> Any:
            """Weighing a normal by exp(power·z) moves its mean by power·s²."""
            return xp.clip(z - m - power * s**2, -_FAR * s, _FAR * s) / s

        top = self.latent(xp.asarray(below, float))
        a, b = score(self.low), score(top)
        mass = _between(a, b)
        if self.log:
            one, two = (
                xp.exp(k * xp.minimum(m + k * s**2 / 2, _LARGEST_LOG))
                * _between(score(self.low, k), score(top, k))
                for k in (1, 2)
            )
            first, second = one - centre * mass, two - 2 * centre * one + centre**2 * mass
        else:
            at_a, at_b = (xp.exp(-(end**2) / 2) / math.sqrt(2 * math.pi) for end in (a, b))
            gap, part = m - centre, s * (at_a - at_b)
            first = gap * mass + part
            second = gap * (first + part) + s**2 * (mass + a * at_a - b * at_b)
        limits = (self.floor, a), (self.ceiling, -score(self.high))
        for limit, end in limits if self.is_limited else ():
            gap = xp.where(xp.isfinite(limit) & (limit < below), limit, centre) - centre
            first, second = first + gap * normal_cdf(end), second + gap**2 * normal_cdf(end)
        return first, second


def checked_limit(name: str, given: Any) -> float | str | None:
    """The option `floor` or `ceiling`."""
    if given is None or (isinstance(given, str) and given == "auto"):
        return given
    if isinstance(given, bool) or not isinstance(given, numbers.Real) or not math.isfinite(given):
        raise ValueError(f"{name} must be a finite number, 'auto', or None for none, not {given!r}")
    return float(given)


def normal_cdf(z: Any) -> Any:
    """Φ(z), with all its digits in the lower tail."""
    erfc = jax.lax.erfc if _arrays(z) is jnp else special.erfc
    return erfc(-z / math.sqrt(2)) / 2


def _between(a: Any, b: Any) -> Any:
    """Φ(b) - Φ(a), from the nearer tail."""
    sign = _arrays(a).where(a > 0, -1.0, 1.0)
    return sign * (normal_cdf(sign * b) - normal_cdf(sign * a))


def _arrays(values: Any) -> Any:
    return jnp if isinstance(values, jax.Array) else np
