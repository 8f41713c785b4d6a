"""Points that are outside the known constraints only by rounding: of arithmetic, or of printing."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mads_tgp_jax._common.arrays import MISSING_SIZE, Point, Values
from mads_tgp_jax.problem.domain import Domain
from mads_tgp_jax.problem.space import SearchSpace
from mads_tgp_jax.variables.box import Box
from mads_tgp_jax.variables.variables import Variables

PRINTING = 1e-5  # of a variable's size: the most that printing it with six digits can move it
_COMPUTING = 1e-9  # the same, for a point that has all its digits
_ARITHMETIC = 2e-15  # of the size of a sum's terms: a few units in the last place
_BESIDE_A_CONSTANT = 1e-10  # the same, where a far larger constant is among them
_WORTH_A_LOOK = 1e-6  # A larger violation is taken as it is, which saves calls.
_NUDGE = 1e-6  # of a real variable's size


@dataclass(frozen=True)
class OnGrid:
    """Constraints whose violation counts as 0 where it is only the rounding of grid values.

    In floats 0.1 + 0.2 exceeds 0.3. A real variable can step inside by a hair, but one on a grid
    would lose the point.
    """

    values: Callable[[Point], Values]
    variables: Variables

    def __call__(self, x: Point) -> Values:
        values = self.values(x)
        if not (self.variables.box.granular.any() and 0 < values.max(initial=0.0) <= _WORTH_A_LOOK):
            return values
        return np.where((values > 0) & (values <= self._rounding(x, values)), 0.0, values)

    def _rounding(self, x: Point, values: Values) -> Values:
        """For each constraint. The terms' sizes are found from the neighbours on the grid."""
        bounds, here = self.variables.box, self.variables.quantities(x)
        steps = np.where(bounds.granular, bounds.unit, _NUDGE * sizes_at(x, bounds, self.variables))
        terms, can_step_inside = np.zeros((len(x), len(values))), np.zeros(len(values), bool)
        for i in np.flatnonzero(bounds.width > 0):
            for step in (-steps[i], steps[i]):
                neighbour = bounds.clip(x + step * (np.arange(len(x)) == i))
                if neighbour[i] == x[i]:
                    continue
                change = self.values(neighbour) - values
                change = np.where(np.abs(change) < MISSING_SIZE, change, 0.0)
                if bounds.granular[i]:
                    gap = abs(self.variables.quantities(neighbour)[i] - here[i])
                    terms[i] = np.maximum(terms[i], np.abs(change) * max(abs(here[i]) / gap, 1))
                else:
                    can_step_inside |= values + change <= 0
        # A constant among the terms, as in x + 273.15, shows in no change. But what its rounding
        # leaves has only a bit or two, unlike a margin that the user has written.
        is_last_bits = np.isin(np.frexp(values)[0], (0.5, 0.75))
        share = np.where(is_last_bits, _BESIDE_A_CONSTANT, _ARITHMETIC)
        return np.where(can_step_inside, 0.0, share * terms.sum(axis=0))


def sizes_at(x: np.ndarray, bounds: Box, variables: Variables) -> np.ndarray:
    """The size of each variable, against which rounding is measured. For one point or many."""
    # Near 0, a value may have been printed with six decimals.
    least = np.nan_to_num(bounds.span, posinf=0).clip(1e-100, 1)
    least[list(variables.logs)] = 0
    return np.where(bounds.granular, bounds.unit, np.maximum(np.abs(x), least))


def admit_rounded(name: str, x: Point, domain: Domain, variables: Variables) -> Point:
    """As `Domain.admit`, but a point that rounding has taken outside is moved back in."""
    try:
        return domain.admit(name, x)
    except ValueError:
        moved = _moved_in(x, domain, variables)
        if moved is None:
            raise
    return domain.admit(name, moved)


def _moved_in(given: Point, domain: Domain, variables: Variables) -> Point | None:
    bounds, linear = domain.bounds, domain.equalities
    x = bounds.clip(given)
    sizes = sizes_at(x, bounds, variables)
    is_on_grid = bounds.granular & (np.abs(x - given) <= PRINTING * sizes)
    if not all(map(could_print_as, x[~is_on_grid], given[~is_on_grid])):
        return None
    if linear is not None and linear.broken(x).any():
        is_free = ~bounds.granular & (bounds.lower < x) & (x < bounds.upper)
        x = bounds.clip(linear.nearest(x, sizes * is_free))
    if not domain.contains(x):
        # There the equalities go on holding, whatever the step.
        space = SearchSpace(domain, variables, np.empty((0, len(x))))
        scale = np.where(np.isin(np.arange(len(x)), variables.logs), 1.0, sizes)
        scale = np.maximum(scale, 1e-3 * scale.max())
        if (inside := space.domain.nearest(space.inward(x), scale[space.free])) is None:
            return None
        x = space.outward(inside)
    if linear is not None and linear.broken(x).any():
        return None
    allowed = np.full(len(x), _COMPUTING * np.abs(given).max())
    if all(map(_is_short, given[~bounds.granular])):
        allowed = np.maximum(allowed, PRINTING * sizes)
    is_near = np.where(bounds.granular, x == bounds.clip(given), np.abs(x - given) <= allowed)
    return x if is_near.all() else None


def could_print_as(value: float, printed: float) -> bool:
    """As a bound of 2/3 prints as 0.666667, while one of 2 never prints as 2.000001."""
    if value == printed:
        return True
    spellings = [f"{value:.{digits}{form}}" for digits in range(6, 18) for form in "gf"]
    return printed in map(float, spellings) or printed == _single(value)


def _is_short(value: float) -> bool:
    """Whether it seems to have lost digits, in a text file or in float32."""
    return value == float(f"{value:.12g}") or value == _single(value)


def _single(value: float) -> float:
    with np.errstate(over="ignore"):
        return float(np.float32(value))
