"""Problems with cliffs, hidden regimes, kinks, many valleys or noise, in 2 to 12 variables.

Each is drawn from its seed, lies in [-5, 5]^n, and has a least value of 0. The functions below take
the number of variables and a generator, and work in the unit cube.
"""

import numpy as np
from scipy import optimize, stats


def _bowl(n, rng, centre, condition=4.0):
    turn = stats.ortho_group.rvs(n, random_state=rng) * condition ** np.linspace(-0.25, 0.25, n)
    return lambda u: float(np.sum(((u - centre) @ turn) ** 2))


def _behind(bowl, walls, heights, start):
    """The bowl, raised beyond each wall. The least value is at their foot."""
    limits = [{"type": "ineq", "fun": lambda u, wall=wall: -wall(u)} for wall in walls]
    options = {"constraints": limits, "bounds": [(0, 1)] * len(start), "tol": 1e-15}
    least = optimize.minimize(bowl, start, method="SLSQP", **options).fun
    steps = least * heights
    return lambda u: bowl(u) - least + float(steps @ [wall(u) > 0 for wall in walls])


def two_steps(n, rng):
    centre, axes = rng.uniform(0.3, 0.7, n), rng.permutation(n)[:2]
    sides, gaps = rng.choice([-1, 1], 2), rng.uniform(0.08, 0.2, 2)
    walls = [
        lambda u, i=i, side=side, gap=gap: side * (u[i] - centre[i]) + gap
        for i, side, gap in zip(axes, sides, gaps, strict=True)
    ]
    return _behind(_bowl(n, rng, centre), walls, 10 ** rng.uniform(0.3, 1.5, 2), centre)


def slanted_step(n, rng):
    centre, normal, gap = rng.uniform(0.35, 0.65, n), rng.normal(size=n), rng.uniform(0.1, 0.25)
    wall = lambda u: normal @ (u - centre) / np.linalg.norm(normal) + gap  # noqa: E731
    return _behind(_bowl(n, rng, centre), [wall], 10 ** rng.uniform(0.3, 1.5, 1), centre)


def curved_step(n, rng):
    """The raised side is the inside of a ball, or the outside."""
    centre, away = rng.uniform(0.4, 0.6, n), rng.normal(size=n)
    gap, radius, side = rng.uniform(0.1, 0.2), 0.25 * n**0.5, rng.choice([-1, 1])
    middle = centre + away / np.linalg.norm(away) * (radius + side * gap)
    wall = lambda u: side * (np.linalg.norm(u - middle) - radius)  # noqa: E731
    return _behind(_bowl(n, rng, centre), [wall], 10 ** rng.uniform(0.3, 1.5, 1), centre)


def staircase(n, rng):
    """Steps along each variable, and a bowl. They separate, so each has its own least value."""
    centre, count, height = rng.uniform(0.5, 0.8, n), rng.uniform(4, 8, n), rng.uniform(0.04, 0.08)

    def parts(u):
        return (u - centre) ** 2 + height * np.floor(count * u)

    feet = np.arange(1, 9)[:, None] / count - 1e-15
    least = parts(np.vstack([feet, centre])).min(axis=0).sum()
    return lambda u: float(parts(u).sum() - least)


def _regime(n, rng, inside, best):
    """A wide bowl with a least value of 1, and where `inside` a steeper one that reaches 0."""
    while inside(centre := rng.uniform(0.15, 0.85, n)):
        pass
    wide, steep, rise = _bowl(n, rng, centre), _bowl(n, rng, best), rng.uniform(20, 80) / n**0.5
    return lambda u: rise * steep(u) if inside(u) else 1 + 2 * wide(u)


def corner_regime(n, rng):
    axes, sides, best = rng.permutation(n)[:2], rng.choice([-1, 1], 2), rng.uniform(0.2, 0.8, n)
    best[axes] = 0.5 + sides * rng.uniform(0.2, 0.4, 2)
    return _regime(n, rng, lambda u: (sides * (u[axes] - 0.5) > 0.5 - 6**-0.5).all(), best)


def slanted_regime(n, rng):
    normal, points = rng.normal(size=n), rng.uniform(0.1, 0.9, (200, n))
    edge = np.quantile(rng.random((2000, n)) @ normal, 5 / 6)
    return _regime(n, rng, lambda u: u @ normal > edge, points[np.argsort(points @ normal)[-4]])


def polyhedral(n, rng):
    """A turned sum of absolute values, and a bowl."""
    centre, turn = rng.uniform(0.2, 0.8, n), stats.ortho_group.rvs(n, random_state=rng)
    return lambda u: float(np.abs((u - centre) @ turn).sum() + np.sum((u - centre) ** 2))


def worst_bowl(n, rng):
    """The largest of three bowls, which meet at the least value."""
    centre, pulls = rng.uniform(0.3, 0.7, n), rng.normal(0, 0.5, (3, n))
    pulls, bowls = pulls - pulls.mean(axis=0), [_bowl(n, rng, centre) for _ in range(3)]
    return lambda u: float(np.max(pulls @ (u - centre) + [bowl(u) for bowl in bowls]))


def ridge(n, rng):
    """A smooth descent along a sharp, bent valley."""
    centre, turn = rng.uniform(0.3, 0.7, n), stats.ortho_group.rvs(n, random_state=rng)

    def function(u):
        z = (u - centre) @ turn
        return float(z[1:] @ z[1:] + 3 * abs(z[0] - z[1] ** 2))

    return function


def narrow_valleys(n, rng):
    """It separates."""
    centre, waves = rng.uniform(0.2, 0.8, n), rng.uniform(15, 35, n)
    return lambda u: float(np.sum(2 * (u - centre) ** 2 + 1 - np.cos(waves * (u - centre)) ** 8))


def ripples(n, rng):
    """Rastrigin's function, turned."""
    centre, turn = rng.uniform(0.2, 0.8, n), stats.ortho_group.rvs(n, random_state=rng)

    def function(u):
        z = 10 * (u - centre) @ turn
        return float(np.sum(z**2 + 10 - 10 * np.cos(2 * np.pi * z)))

    return function


def funnel(n, rng, width=20):
    """Ackley's function."""
    centre = rng.uniform(0.2, 0.8, n)

    def function(u):
        z = width * (u - centre)
        waves = np.e - np.exp(np.cos(2 * np.pi * z).mean())
        return float(20 - 20 * np.exp(-0.2 * np.sqrt(np.mean(z**2))) + waves)

    return function


def bowl(n, rng):
    quadratic = _bowl(n, rng, rng.uniform(0.2, 0.8, n), condition=20.0)
    return lambda u: 10 * quadratic(u)


def valley(n, rng):
    """Rosenbrock's function, at a hundredth of its size."""
    centre = rng.uniform(0.55, 0.75, n)
    return lambda u: float(optimize.rosen(1 + 4 * (u - centre))) / 100


def well(n, rng):
    """Flat far from its least value, and lopsided near it."""
    centre, skew = rng.uniform(0.25, 0.75, n), rng.uniform(-3, 3, n)
    quadratic = _bowl(n, rng, 0.0)
    return lambda u: (
        3 - 3 * float(np.exp(-12 / n * quadratic(np.expm1(skew * (u - centre)) / skew)))
    )


def cone(n, rng):
    quadratic = _bowl(n, rng, rng.uniform(0.2, 0.8, n))
    return lambda u: 4 * quadratic(u) ** 0.5


def flagged(n, rng):
    """A cheap likeness of STYRENE, in at least 5 variables. It returns (f, two flags), or None.

    The objective pulls two variables up. The first passes a limit only if the second comes down and
    a third goes up. Short of that limit no value is under 0.3.
    """
    order, limit = rng.permutation(n), rng.uniform(0.65, 0.75)
    rest = _bowl(n - 3, rng, rng.uniform(0.2, 0.5, n - 3))

    def function(u):
        pulled, traded, helping, *others = u[order]
        f = 3 * (1 - pulled) + 0.5 * (0.4 - traded) + 0.2 * (helping - 0.6) + rest(np.array(others))
        flags = (pulled > limit) * np.array([traded > 0.4, helping < 0.6], dtype=float)
        return None if max(others[:2]) > 0.7 else (f, flags)

    return function


def badly_scaled(n, rng):
    """It returns a function and its bounds. Half of the variables lie decades below theirs."""
    count, turn = (n + 1) // 2, _bowl(n, rng, 0.0)
    rates, centre = 10 ** rng.uniform(-3, 1, count), rng.uniform(-2, 2, n - count)

    def function(x):
        return turn(np.append(np.log(x[:count] / rates), x[count:] - centre))

    return function, [(1e-6, 1e5)] * count + [(-3.0, 3.0)] * (n - count)


def noise(n, rng):
    """The deviation at each point. For every other size, it is five times as large on one side."""
    axis, edge, level = rng.integers(n), rng.uniform(0.3, 0.7), 10 ** rng.uniform(-1.5, -0.5)
    return lambda u: level * (1 + 4 * (n % 2 and u[axis] > edge))


# Each function, and its numbers of variables. All of these functions were used in tuning.
FAMILIES = {
    "cliffs": {
        two_steps: (2, 5, 10),
        slanted_step: (3, 6, 2),
        curved_step: (2, 4, 8),
        staircase: (3, 6, 12),
    },
    "regimes": {corner_regime: (2, 4, 6, 8, 12), slanted_regime: (3, 2, 5, 4)},
    "kinked": {polyhedral: (2, 5, 8), worst_bowl: (3, 8, 5), ridge: (2, 4, 12)},
    "rugged": {narrow_valleys: (3, 6, 10), ripples: (2, 5, 3), funnel: (2, 8, 4)},
    "noisy": {bowl: (3, 6, 2), valley: (2, 4, 3), well: (2, 5, 6), cone: (3, 4, 5)},
}
MAKERS = {maker.__name__: maker for family in FAMILIES.values() for maker in family}


def names(family):
    return [f"{maker.__name__} {n}" for maker, sizes in FAMILIES[family].items() for n in sizes]
