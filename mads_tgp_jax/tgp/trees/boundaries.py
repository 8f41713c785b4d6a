"""Fresh boundaries for the draws that are kept. The data cannot say where between them a jump is.

Given the points on each side of a split, its boundary has no part in the likelihood. So it can be
drawn again from its prior, at no cost to the device, and far more often than a chain moves it.
"""

from collections import defaultdict
from typing import Any

import numpy as np
from jaxtyping import Float

from mads_tgp_jax.tgp.trees.space import Node, TreeSpace

_LEAST_DRAWS = 4  # An oblique split that fewer draws share is not worth the work.
_STEPS = 40
_CHORD = 12.0  # the longest that a step chooses from, in widths of the Dikin ellipsoid


def redrawn(space: TreeSpace, roots: list[Node], rng: np.random.Generator) -> list[Node]:
    """The same partitions of the data, with other boundaries."""
    alike: dict[tuple[Any, ...], list[Node]] = defaultdict(list)
    for root in roots:
        for _, node in root.walk():
            if node.children:
                kind: Any = node.direction
                kind = tuple(map(bool, kind)) if node.is_oblique else kind
                alike[kind, *(child.cell.rows.tobytes() for child in node.children)].append(node)
    rules = defaultdict(list)
    for (kind, *_), nodes in alike.items():
        if not isinstance(kind, tuple) or len(nodes) < _LEAST_DRAWS:
            # Stratified, so that the draws reach both ends of the gap.
            shares = (rng.permutation(len(nodes)) + rng.random(len(nodes))) / len(nodes)
            new = [
                (n.direction, n.line.within_gap(n.cut, s))
                for n, s in zip(nodes, shares, strict=True)
            ]
        else:
            new = _hit_and_run(space, nodes, np.array(kind), rng)
        for node, rule in zip(nodes, new, strict=True):
            rules[id(node)].append(rule)

    def rebuild(node: Node) -> Node:
        if not node.children:
            return node
        (direction, threshold), children = rules[id(node)].pop(), tuple(map(rebuild, node.children))
        return node._replace(direction=direction, threshold=threshold, children=children)

    return list(map(rebuild, roots))


def centred(node: Node) -> Node:
    """With each split in the middle of its gap."""
    if not node.children:
        return node
    threshold = node.line.within_gap(node.cut, 0.5)
    return node._replace(threshold=threshold, children=tuple(map(centred, node.children)))


def _hit_and_run(
    space: TreeSpace, nodes: list[Node], used: np.ndarray, rng: np.random.Generator
) -> list[tuple]:
    """Metropolis steps along random chords of the cone of rules that keep each point on its side.

    A rule is its weights and then its threshold, and `sides @ rule` must stay positive.
    """
    left, right = (space.coordinates.features[c.cell.rows][:, used] for c in nodes[0].children)
    features, least = np.vstack([left, right]), space.prior.min_leaf
    signs = np.repeat([-1.0, 1.0], [len(left), len(right)])
    sides = signs[:, None] * np.column_stack([features, -np.ones(len(features))])
    precision = np.append(space.oblique.spread[used] ** -2, 0.0)
    rules = np.array([[*np.array(node.direction)[used], node.threshold] for node in nodes])
    if (rules @ sides.T <= 0).any():  # A point lies on a boundary, so there is no room.
        return [(node.direction, node.threshold) for node in nodes]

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
    weights = np.zeros((len(rules), len(used)))
    weights[:, used] = rules[:, :-1]
    return list(zip(map(tuple, weights.tolist()), rules[:, -1].tolist(), strict=True))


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
