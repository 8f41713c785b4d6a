"""Fresh boundaries for the draws that are kept. The data cannot say where between them a jump is.

Given the points on each side of a split, its boundary has no part in the likelihood. So it can be
drawn again from its prior, at no cost to the device, and far more often than a chain moves it.
"""

import numpy as np
from jaxtyping import Float

from mads_tgp_jax.tgp.trees.arrays import Nodes, Trees, chosen, within
from mads_tgp_jax.tgp.trees.directions import SPREAD
from mads_tgp_jax.tgp.trees.prior import TreeArrays

_LEAST_DRAWS = 4  # An oblique split that fewer draws share is not worth the work.
_STEPS = 40
_CHORD = 12.0  # the longest that a step chooses from, in widths of the Dikin ellipsoid


def redraw(space: TreeArrays, trees: Trees, rng: np.random.Generator) -> None:
    """Gives the trees other boundaries, with the same partitions of the data."""
    splits = trees.is_split.nonzero()
    sides = trees.fingerprint[trees.below(splits)].reshape(2, -1)
    pattern = np.packbits(trees.weights[splits] != 0, axis=1)
    alike = np.column_stack([sides.T, pattern.astype(np.uint64)])
    _, group, counts = np.unique(alike, axis=0, return_inverse=True, return_counts=True)
    # The draws that share a split are stratified, so that they reach both ends of its gap.
    order = np.lexsort((rng.random(len(group)), group))
    rank = order.argsort() - (counts.cumsum() - counts)[group]
    shares = (rank + rng.random(len(rank))) / counts[group]
    trees.threshold[splits] = within(trees.gap[splits], shares)
    for number in np.unique(group[(trees.axis[splits] < 0) & (counts[group] >= _LEAST_DRAWS)]):
        _hit_and_run(space, trees, chosen(splits, group == number), rng)


def centre(trees: Trees) -> None:
    """Puts each split in the middle of its gap."""
    trees.threshold[trees.is_split] = within(trees.gap[trees.is_split], 0.5)


def _hit_and_run(space: TreeArrays, trees: Trees, nodes: Nodes, rng: np.random.Generator) -> None:
    """Metropolis steps along random chords of the cone of rules that keep each point on its side.

    A rule is its weights and then its threshold, and `sides @ rule` must stay positive.
    """
    first, least = chosen(nodes, [0]), space.limits.min_leaf
    used = trees.weights[first][0].nonzero()[0]
    features = space.features[trees.rows(first)[0]][:, used]
    signs = np.repeat([-1.0, 1.0], trees.size[trees.below(first)])
    sides = signs[:, None] * np.column_stack([features, -np.ones(len(features))])
    precision = np.append(SPREAD[used // space.n - 1, 0] ** -2, 0.0)
    rules = np.column_stack([trees.weights[nodes][:, used], trees.threshold[nodes]])
    if (rules @ sides.T <= 0).any():  # A point lies on a boundary, which then cannot move.
        return

    def log_prior(rules: np.ndarray) -> np.ndarray:
        ends = np.partition(rules[:, :-1] @ features.T, (least - 1, -least), axis=1)
        return -(rules**2 @ precision) / 2 - np.log(ends[:, -least] - ends[:, least - 1])

    root, density = _dikin_root(sides, precision, rules.mean(axis=0)), log_prior(rules)
    for _ in range(_STEPS):
        way = rng.standard_normal(rules.shape)
        way = way / np.linalg.norm(way, axis=1, keepdims=True) @ root.T
        rates, reach = (way @ sides.T) / (rules @ sides.T), _CHORD * rng.random(len(rules))
        back = np.minimum(reach, 1 / rates.max(axis=1).clip(1e-300))
        forth = np.minimum(_CHORD - reach, -1 / rates.min(axis=1).clip(max=-1e-300))
        proposed = rules + rng.uniform(-back, forth)[:, None] * way
        accepted = (new := log_prior(proposed)) - density > -rng.standard_exponential(len(rules))
        rules[accepted], density[accepted] = proposed[accepted], new[accepted]
    trees.weights[nodes[0][:, None], nodes[1][:, None], used] = rules[:, :-1]
    trees.threshold[nodes] = rules[:, -1]


def _dikin_root(
    sides: np.ndarray, precision: np.ndarray, rule: np.ndarray
) -> Float[np.ndarray, "k k"]:
    """The shape of the cone: the inverse root of a log barrier's Hessian, at its centre.

    The centre is unique, so the shape does not depend on the `rule` that Newton starts from.
    """
    pull = precision * len(sides) / (len(rule) - 1)  # holds the weights to the prior's length
    for _ in range(100):
        scaled = sides / (sides @ rule)[:, None]
        hessian, descent = scaled.T @ scaled + np.diag(pull), scaled.sum(axis=0) - pull * rule
        step = np.linalg.lstsq(hessian, descent)[0]
        if (decrement := np.sqrt(abs(step @ descent))) < 1e-3:
            break
        rule = rule + step / (1 + decrement)
    values, vectors = np.linalg.eigh(hessian)
    return vectors / np.sqrt(values.clip(1e-14 * values[-1]))
