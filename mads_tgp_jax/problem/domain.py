"""Known constraints: cheap functions of x, outside which the blackbox is never called.

They are the "a priori, unrelaxable" constraints of Le Digabel and Wild's taxonomy. A trial point
that breaks them is moved to their edge, as one that crosses a bound is moved onto it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from mads_tgp_jax._common.arrays import Point, Points, Values
from mads_tgp_jax.problem.linear import LinearEqualities
from mads_tgp_jax.problem.outputs import feasible, satisfied, violation
from mads_tgp_jax.variables.bounds import admit
from mads_tgp_jax.variables.box import Box

_DIFFERENCE = 1e-5  # the step of a finite difference, in units of the scale
_BISECTIONS = 40
_DRAWS = 25  # random points for each one wanted, before projection takes over
_PROJECTIONS = 50  # the most for one sample, since each takes many calls of the constraints


@dataclass(frozen=True)
class Domain:
    """The points of `bounds` whose `values` are all at or below 0. None allows them all.

    `values` is only ever called within the bounds and on their grid.
    """

    bounds: Box
    values: Callable[[Point], Values] | None = None
    inner: Point | None = None  # a point known to be inside
    equalities: LinearEqualities | None = None  # Only `admit` checks them; see `SearchSpace`.

    @property
    def constrained(self) -> bool:
        return self.values is not None

    def at(self, x: Point) -> Values:
        return np.empty(0) if self.values is None else self.values(self.bounds.clip(x))

    def contains(self, x: Point) -> bool:
        return not self.constrained or bool(feasible(self.at(x)))

    def inside(self, points: Points) -> Points:
        if not self.constrained:
            return points
        return points[np.array([self.contains(x) for x in points], dtype=bool)]

    def admit(self, name: str, x: Point) -> Point:
        """`x` on the grid. Raises if it is not a point of the domain."""
        if not self.contains(x := admit(name, x, self.bounds)):
            values = self.at(x)
            first = int(np.argmin(satisfied(values)))
            raise ValueError(
                f"{name} = {x} is outside known_constraints: value {first} is {values[first]:g}, "
                "and must be at most 0"
            )
        if self.equalities is not None and (broken := self.equalities.broken(x)).any():
            raise ValueError(
                f"{name} = {x} is outside known_constraints: it breaks equality {broken.argmax()} "
                "by more than rounding"
            )
        return x

    def mapped(self, bounds: Box, to_x: Callable[[Point], Point]) -> "Domain":
        """The same region in other coordinates. `to_x` takes `bounds` to the present ones."""
        values = self.values
        return Domain(bounds, None if values is None else lambda u: values(to_x(u)))

    def sample(self, box: Box, count: int, rng: np.random.Generator) -> Points:
        """A Latin hypercube in `box`, with each point outside replaced by another one inside.

        It may have fewer than `count` points, if the region is hard to find.
        """
        points = self.inside(box.latin_hypercube(count, rng))
        if len(points) == count:
            return points
        spare, found = box.latin_hypercube(_DRAWS * count, rng), list(points)
        for x in spare:
            if self.contains(x):
                found.append(x)
            if len(found) == count:
                return np.array(found)
        # The region is too small to hit by chance.
        scale = np.where(box.width > 0, box.width, 1.0)
        for x in spare[:_PROJECTIONS]:
            if len(found) == count:
                break
            moved = self.nearest(x, scale)
            if self.inner is not None:
                # Points on the edge alone would say nothing of the interior.
                edge = self._edge(self.inner, x) if moved is None else moved
                mixed = self.bounds.clip(
                    edge + rng.random() * (rng.choice([self.inner, *found]) - edge)
                )
                moved = mixed if self.contains(mixed) else edge
            if moved is not None:
                found.append(moved)
        return np.reshape(found, (len(found), len(box.lower)))

    def pulled_in(
        self, points: Points, centre: Point, scale: Point, rng: np.random.Generator
    ) -> Points:
        """`pull_in` of each of `points`."""
        if not self.constrained:
            return points
        return np.reshape([self.pull_in(x, centre, scale, rng) for x in points], points.shape)

    def pull_in(self, x: Point, centre: Point, scale: Point, rng: np.random.Generator) -> Point:
        """`x` if it is inside, or else a point near it on the edge. `centre` must be inside."""
        if self.contains(x):
            return x
        if (moved := self.nearest(x, scale)) is not None:
            return moved
        if (moved := self._traded(x, centre, rng)) is not None:
            return moved
        # There is no slope to follow, as with a 0/1 flag. From a centre on the edge, the line to x
        # leaves at once, so bisect from a point that lies deeper inside.
        reach = np.abs((x - centre) / scale).max() * scale
        steps = rng.uniform(-2, 2, (10 * len(x), len(x))) * reach
        around = self.inside(self.bounds.clip(centre + steps))
        deeper = self.bounds.clip(around.mean(axis=0)) if len(around) else centre
        return self._edge(deeper if self.contains(deeper) else centre, x)

    def nearest(self, x: Point, scale: Point) -> Point | None:
        """The projection of `x`, with distances in units of `scale`. None if SLSQP finds none.

        Granular variables keep their values.
        """
        real = ~self.bounds.granular
        if not real.any():
            return None

        def point(u: Point) -> Point:
            moved = x.copy()
            moved[real] += u * scale[real]
            return self.bounds.clip(moved)

        def values(u: Point) -> Values:
            return self.at(point(u))

        u = np.zeros(real.sum())
        lower, upper = ((np.array([self.bounds.lower, self.bounds.upper]) - x) / scale)[:, real]
        if np.isnan(here := values(u)).any():
            return None
        slopes = np.linalg.norm(jacobian(values, u), axis=1)
        if not np.isfinite(slopes).all() or violation(here[slopes == 0]) > 0:
            return None
        # In these units a constraint's value is about the distance to its edge.
        slopes = np.where(slopes > 0, slopes, 1.0)
        u = minimize(
            lambda u: (u @ u / 2, u),
            u,
            jac=True,
            method="SLSQP",
            bounds=np.transpose([lower, upper]),
            constraints=as_inequality(lambda u: values(u) / slopes),
            options={"maxiter": 20, "ftol": 1e-8},
        ).x
        # SLSQP may end a little outside. Newton steps then aim ever further in.
        for margin in 10.0 ** np.arange(-15, -3):
            if not np.isfinite(u).all():
                return None
            if self.contains(point(u)):
                return point(u)
            excess, slope = values(u) / slopes + margin, jacobian(values, u) / slopes[:, None]
            if not (np.isfinite(excess).all() and np.isfinite(slope).all()):
                return None
            # Constraints that are nearly active keep their values, and so do variables on a bound.
            rows, free = excess > -1e-6, (u > lower + 1e-9) & (u < upper - 1e-9)
            u[free] -= np.linalg.lstsq(slope[rows][:, free], excess[rows].clip(0))[0]
        return None

    def _traded(self, x: Point, centre: Point, rng: np.random.Generator) -> Point | None:
        """A point inside that differs from `x` by a few units of one granular variable.

        It is not `centre`, so a step up in one variable becomes a trade against another.
        """
        units = np.diag(self.bounds.unit)[self.bounds.granular & ~self.bounds.categorical]
        for count in (1, 2, 3):
            around = self.bounds.clip(x + count * np.vstack([units, -units]))
            if len(allowed := self.inside(around[(around != centre).any(axis=1)])):
                return rng.choice(allowed)
        return None

    def _edge(self, inner: Point, outer: Point) -> Point:
        """The last point inside on the way from `inner` to `outer`, by bisection."""
        low, high, found = 0.0, 1.0, inner
        for _ in range(_BISECTIONS):
            if (
                np.abs(outer - inner) * (high - low) <= self.bounds.unit * self.bounds.granular
            ).all():
                break
            share = (low + high) / 2
            if self.contains(x := self.bounds.clip(inner + share * (outer - inner))):
                low, found = share, x
            else:
                high = share
        return found


def jacobian(function: Callable[[Point], Values], u: Point) -> np.ndarray:
    """Central differences, with a row for each value."""
    steps = _DIFFERENCE * np.eye(len(u))
    with np.errstate(invalid="ignore"):
        return np.transpose([function(u + h) - function(u - h) for h in steps]) / (2 * _DIFFERENCE)


def as_inequality(function: Callable[[Point], Values]) -> dict[str, object]:
    """`function(u) <= 0`, in the form that SLSQP takes."""
    return {"type": "ineq", "fun": lambda u: -function(u), "jac": lambda u: -jacobian(function, u)}
