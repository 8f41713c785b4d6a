"""A made-up pump-and-treat problem: six wells must catch two plumes, at the least total rate.

The aquifer has a uniform flow, and each well is a point sink. Particles from each plume follow the
streamlines. A constraint is the share of a plume that escapes, so it is flat wherever it holds.
"""

import numpy as np

from mads_tgp_jax._common.arrays import Point, Values

BOUNDS = [(0.0, 1000.0)] * 6  # m³/day

# Places are complex numbers, in metres. The water flows along the real axis.
_WELLS = np.array([250 + 420j, 520 + 250j, 780 + 480j, 150 - 380j, 480 - 520j, 700 - 200j])
_DISCHARGE = 1.0  # of the uniform flow, in m²/day
_RIVER = 1200.0  # A particle that gets this far has escaped.
_STEP, _STEPS = 20.0, 150
_PARTICLES = 200  # in each plume
_ALLOWED = 1e-3


def _plume(centre: complex, length: float, width: float, angle: float) -> np.ndarray:
    """Particles spread evenly over an ellipse, as the seeds of a sunflower are."""
    k = np.arange(_PARTICLES) + 0.5
    disc = np.sqrt(k / _PARTICLES) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * k)
    return centre + np.exp(1j * angle) * (length * disc.real + 1j * width * disc.imag)


_STARTS = np.concatenate([_plume(100 + 350j, 420, 170, 0.2), _plume(50 - 400j, 300, 240, -0.4)])


def evaluate(rates: Point) -> tuple[float, Values]:
    pull, escaped = rates / (2 * np.pi), np.zeros(len(_STARTS), dtype=bool)
    # A particle this close to a well counts as caught: the well's pull exceeds the flow there,
    # and one step of the integration could carry the particle past it.
    reach = np.minimum(_STEP, pull / _DISCHARGE)

    def heading(z: np.ndarray) -> np.ndarray:
        velocity = np.conj(_DISCHARGE - (pull / (z[:, None] - _WELLS)).sum(axis=1))
        return velocity / np.abs(velocity)

    z, moving = _STARTS, np.arange(len(_STARTS))
    for _ in range(_STEPS):
        z = z + _STEP * heading(z + _STEP / 2 * heading(z))
        escaped[moving] = z.real > _RIVER
        free = ~escaped[moving] & (np.abs(z[:, None] - _WELLS) >= reach).all(axis=1)
        z, moving = z[free], moving[free]
        if len(z) == 0:
            break
    return float(rates.sum()), escaped.reshape(2, -1).mean(axis=1) - _ALLOWED
