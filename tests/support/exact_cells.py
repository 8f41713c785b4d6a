"""Tree priors that see the cell, each twice: as a user writes it, and in NumPy for an enumeration.

The NumPy one gives its rule for a whole array of sites, which stand for their prior.
"""

from collections import defaultdict

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from exact_trees import MIN_LEAF, OBLIQUE, SCALED, enumerated, rules, total_variation
from scipy import stats

LEVELS = (np.arange(400) + 0.5) / 400
LIFETIME, ALPHA = stats.expon(scale=1 / 3).ppf(LEVELS), stats.beta(2, 1).ppf(LEVELS)
RNG = np.random.default_rng(0)
CONCENTRATION = stats.lognorm(1).ppf((np.arange(8000) + 0.5) / 8000)
SHARES = np.array([RNG.dirichlet(np.full(3, c / 3)) for c in CONCENTRATION]) + 1e-300


def exact_mondrian(rows, depth):
    widths = np.ptp(SCALED[list(rows)], axis=0)
    split = 1 - np.exp(-LIFETIME * widths.sum() / (1 + depth))
    return split, widths, lambda axis, size, below, above: above - below


def learned(cell):
    """Its cuts read the site too, and it forbids some."""
    alpha = numpyro.sample("alpha", dist.Beta(2.0, 1.0))
    return {
        "split": alpha ** ((1 + cell.depth) * 4 / cell.size),
        "cuts": lambda cut: jnp.exp(4 * alpha * cut.above) * ((cut.axis != 0) | (cut.size != 3)),
    }


def exact_learned(rows, depth):
    def cuts(axis, size, below, above):
        return np.exp(4 * ALPHA * above) * ((axis, size) != (0, 3))

    return ALPHA ** ((1 + depth) * 4 / len(rows)), np.ones(3), cuts


def sparse(cell):
    concentration = numpyro.sample("concentration", dist.LogNormal(0.0, 1.0))
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.full(3, concentration / 3)))
    return {"split": 0.9, "inputs": shares}


def exact_sparse(rows, depth):
    return np.full(len(SHARES), 0.9), SHARES, None


# Each with its twin, the name of a site, and that site's values.
PRIORS = {
    "mondrian": ("mondrian", exact_mondrian, "lifetime", LIFETIME),
    "learned": (learned, exact_learned, "alpha", ALPHA),
    "sparse": (sparse, exact_sparse, "shares", SHARES),
}


def splits(rows, inputs, cuts):
    """The probability of each kind of split with each set of rows on its left."""
    options = rules(rows, OBLIQUE) if len(rows) >= 2 * MIN_LEAF else {}
    axes = sorted({kind for kind, _ in options if isinstance(kind, int)})
    for axis in axes:
        weights = {left: weight for (kind, left), weight in options.items() if kind == axis}
        for left in weights if cuts else ():
            x = np.sort(SCALED[list(rows), axis])
            weights[left] = cuts(axis, len(left), x[len(left) - 1], x[len(left)])
        share = (1 - OBLIQUE) * inputs[..., axis] / inputs[..., axes].sum(axis=-1)
        for left, weight in weights.items():
            yield (axis, left), share * weight / (sum(weights.values()) + 1e-300)
    yield from (option for option in options.items() if option[0][0] not in axes)


def joint(rule, likelihood):
    """For each tree, its probability together with each value of the sites."""

    def at_node(rows, depth):
        split, *weights = rule(rows, depth)
        options = dict(splits(rows, *weights))
        return split * bool(options), options

    weights = enumerated(at_node, likelihood)
    total = sum(weight.sum() for weight in weights.values())
    return {tree: weight / total for tree, weight in weights.items()}


def distances(trees, sites, name, likelihood):
    """In total variation: of the trees, and of the root's kind with the site's half."""
    _, rule, site, values = PRIORS[name]
    exact, difference = joint(rule, likelihood), defaultdict(float)
    values, drawn = (np.reshape(a, (len(a), -1))[:, 0] for a in (values, sites[site]))
    for (kind, _), is_high in zip(trees, drawn > np.median(values), strict=True):
        difference[kind, is_high] += 1 / len(trees)
    for (kind, _), weights in exact.items():
        for is_high in (False, True):
            difference[kind, is_high] -= weights[(values > np.median(values)) == is_high].sum()
    of_trees = total_variation(trees, {tree: weights.sum() for tree, weights in exact.items()})
    return of_trees, sum(map(abs, difference.values())) / 2
