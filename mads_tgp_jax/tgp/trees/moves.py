"""The reversible-jump moves on trees: grow or prune, change, slide, turn and swap.

All trees make the same kind of move at once, each at a random node. The first three kinds are
informed: they score all the cuts along a direction, and draw one by its posterior weight.

An edit changes the proposed trees in place. It returns its part of the Metropolis-Hastings ratio,
which is all but the trees' priors and the choice of the node.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from mads_tgp_jax._common.arrays import Values
from mads_tgp_jax.tgp.trees import directions
from mads_tgp_jax.tgp.trees.arrays import (
    Indices,
    Leaves,
    Nodes,
    SortedCell,
    Trees,
    along_rows,
    chosen,
    within,
)
from mads_tgp_jax.tgp.trees.birth import BirthProposal
from mads_tgp_jax.tgp.trees.prior import TreeArrays

# The kinds of move take turns in this order. Each leaves the posterior as it is.
SCHEDULE = (
    *("grow or prune", "slide", "grow or prune", "turn", "grow or prune", "change"),
    *("grow or prune", "slide", "grow or prune", "turn", "grow or prune", "swap"),
)
_WINDOW = 32  # the cuts that a slide chooses among


class Scores(NamedTuple):
    """Log densities of leaves."""

    prefixes: Float[np.ndarray, "k points+1"]  # the likelihood of the first 0, 1, 2, ... points
    log_likelihood: Values  # of all of them
    log_prior: Values  # of a leaf's sites, given the shared ones
    log_shared: Values


class Mover(NamedTuple):
    """What the moves draw on."""

    space: TreeArrays
    birth: BirthProposal
    rng: np.random.Generator
    score: Callable[[Leaves, np.ndarray], Scores]  # given each tree's shared sites
    cheap_cell: float = np.inf  # A move that factors more points than this is tried less often.


def move(mover: Mover, trees: Trees, kind: str, counts: np.ndarray | None = None) -> Trees:
    """One Metropolis-Hastings step of each tree (Green, 1995). It may edit the arrays given.

    A proposal is accepted with the probability min(1, r), where r is the ratio of the posterior
    densities, times that of proposing the reverse move over proposing this one. The two rows of
    `counts` gain each tree's proposal, and its acceptance.
    """
    find_targets, edit = _KINDS[kind]
    rng, targets = mover.rng, find_targets(mover.space, trees)
    if not targets.any():
        return trees
    place = (targets + rng.random(targets.shape)).argmax(axis=1)
    takes_part = targets.sum(axis=1) > 0
    if kind in ("grow or prune", "change"):
        # A move and its reverse act on the same cell, so skipping by its size keeps the balance.
        size = trees.size[np.arange(len(place)), place]
        takes_part &= rng.random(len(place)) * size**2 <= mover.cheap_cell**2
    if not len(active := takes_part.nonzero()[0]):
        return trees
    trees = trees.with_places(2 * trees.n_leaves.max() + 1)
    new = trees.take(active)
    log_ratio = edit(mover, new, (np.arange(len(active)), place[active]))
    log_ratio += new.log_prior - trees.log_prior[active]
    log_ratio += _log_choice(find_targets(mover.space, new)) - _log_choice(targets[active])
    is_accepted = np.isfinite(log_ratio) & (log_ratio > -rng.standard_exponential(len(active)))
    if counts is not None:
        counts[:, active] += np.ones(len(active)), is_accepted
    if len(accepted := is_accepted.nonzero()[0]):
        trees.put(active[accepted], new, accepted)
    return trees


def _log_choice(targets: Bool[np.ndarray, "trees nodes"]) -> Values:
    """The log probability of choosing one given node."""
    return -np.log(targets.sum(axis=1))


def _prunable(space: TreeArrays, trees: Trees) -> Bool[np.ndarray, "trees nodes"]:
    """The splits of two leaves that would fit in one."""
    is_split = trees.is_split
    has_split_below = is_split[np.arange(len(is_split))[:, None, None], trees.children].any(axis=2)
    return is_split & ~has_split_below & (trees.size <= space.limits.max_leaf)


def _growable_or_prunable(space: TreeArrays, trees: Trees) -> Bool[np.ndarray, "trees nodes"]:
    may_grow = trees.n_leaves[:, None] < space.limits.max_leaves
    return _prunable(space, trees) | (may_grow & trees.is_leaf & trees.cuttable.any(axis=2))


def _turnable(space: TreeArrays, trees: Trees) -> Bool[np.ndarray, "trees nodes"]:
    may_slant = space.oblique_share(space.numeric(trees, np.arange(len(trees.axis)))) > 0
    return trees.is_split & (may_slant[:, None] | space.is_label[trees.axis])


def _grow_or_prune(mover: Mover, trees: Trees, nodes: Nodes) -> Values:
    """A leaf is split, and a split of two leaves is pruned. Each is the other's reverse.

    One child, by a coin, has the hyperparameters of the single leaf. The chosen cut's likelihood
    cancels against its proposal, which leaves the total over all cuts.
    """
    space, birth, rng = mover[:3]
    each, grows = nodes[0], trees.children[nodes][:, 0] < 0
    growing, pruned = chosen(nodes, grows), chosen(nodes, ~grows)
    kept = (rng.random(len(each)) < 0.5).astype(int)
    trees.add_children(growing)
    heir, newborn = ((each, trees.children[*nodes, side]) for side in (kept, 1 - kept))
    if grows.any():
        space.draw_directions(trees, growing, rng)
        trees.z[chosen(heir, grows)] = trees.z[growing]
        trees.z[chosen(newborn, grows)] = birth.draw(trees.z[growing], rng)

    lines, weights, scores = _cut_weights(mover, trees, nodes)
    log_ratio = np.logaddexp.reduce(weights, axis=1) - space.log_direction(trees, nodes)
    log_ratio += scores.log_prior[(1 - kept) * len(each) + each]
    log_ratio -= scores.log_likelihood[kept * len(each) + each]
    log_ratio -= birth.log_density(trees.z[newborn], trees.z[heir])

    trees.threshold[nodes] = _draw_threshold(lines, weights, rng)
    trees.z[nodes] = trees.z[heir]
    trees.drop_children(pruned)
    space.lay(trees, growing)
    return np.where(grows, log_ratio, -log_ratio)


def _change(mover: Mover, trees: Trees, nodes: Nodes) -> Values:
    """A fresh direction for a split of two leaves, which may trade their hyperparameters."""
    space, rng = mover.space, mover.rng
    before = np.logaddexp.reduce(_cut_weights(mover, trees, nodes)[1], axis=1)
    before -= space.log_direction(trees, nodes)
    space.draw_directions(trees, nodes, rng)
    _mirror(trees, chosen(nodes, rng.random(len(before)) < 0.5))
    lines, weights, _ = _cut_weights(mover, trees, nodes)
    trees.threshold[nodes] = _draw_threshold(lines, weights, rng)
    space.lay(trees, nodes)
    return np.logaddexp.reduce(weights, axis=1) - space.log_direction(trees, nodes) - before


def _cut_weights(mover: Mover, trees: Trees, nodes: Nodes) -> tuple[SortedCell, np.ndarray, Scores]:
    """The log of each cut's likelihood times the width of its gap, for splits of two leaves.

    The left child scores the points in order, and the right child in reverse.
    """
    lines, below = mover.space.lines(trees, nodes), trees.below(nodes)
    rows = np.concatenate([lines.rows, lines.backwards(lines.rows)])
    scores = mover.score(Leaves(below[0], rows, trees.z[below]), trees.shared)
    left, right = scores.prefixes.reshape(2, len(lines.rows), -1)
    return lines, left + lines.backwards(right, extra=1) + lines.log_gaps(), scores


def _draw_threshold(
    lines: SortedCell, log_weights: np.ndarray, rng: np.random.Generator, first: Indices | int = 0
) -> Values:
    """Within the gap of a cut that is drawn by its weight. The weights begin at cut `first`."""
    cut = first + (log_weights + rng.gumbel(size=log_weights.shape)).argmax(axis=1)
    return within(lines.gap(np.maximum(cut, 0)), rng.random(len(cut)))


def _slide(mover: Mover, trees: Trees, nodes: Nodes) -> Values:
    """A Gibbs step among the cuts of a window, which is placed at random around the present one."""
    space, rng = mover.space, mover.rng
    lines, least = space.lines(trees, nodes), space.limits.min_leaf
    present = trees.size[nodes[0], trees.children[*nodes, 0]]
    first = present - (_WINDOW * rng.random(len(present))).astype(int)
    cuts = first[:, None] + np.arange(_WINDOW)
    # The points between those cuts may change sides.
    is_free = (cuts >= least) & (cuts < lines.size[:, None] - least)
    window = np.where(is_free, along_rows(lines.rows, cuts * is_free), -1)[:, :-1]
    left, right = np.split(
        _with_points(mover, trees, trees.below(nodes), np.concatenate([window, window[:, ::-1]])), 2
    )
    log_gaps = along_rows(lines.log_gaps(), cuts.clip(0, lines.rows.shape[1]))
    weights = left + right[:, ::-1] + log_gaps
    trees.threshold[nodes] = _draw_threshold(lines, weights, rng, first)
    space.lay(trees, nodes)
    return np.where(weights.max(axis=1) > -np.inf, 0.0, -np.inf)


def _with_points(mover: Mover, trees: Trees, nodes: Nodes, offered: np.ndarray) -> np.ndarray:
    """The log likelihood of each subtree, up to a constant, if of the points that it is `offered`
    it held just the first 0, 1, 2, ... It is -inf where a leaf would be too small or too large.
    """
    space, limits = mover.space, mover.space.limits
    tree, place = nodes[0][:, None], nodes[1][:, None].repeat(offered.shape[1], axis=1)
    while (is_split := trees.children[tree, place, 0] >= 0).any():
        is_right = (
            space.positions(offered, trees.weights[tree, place]) > trees.threshold[tree, place]
        )
        place = np.where(is_split, trees.children[tree, place, 1 * is_right], place)
    # Each leaf that would get any of them is scored once, with those points last and in order.
    is_reached = np.zeros((len(offered), trees.axis.shape[1] + 1), bool)
    is_reached[np.arange(len(offered))[:, None], np.where(offered < 0, -1, place)] = True
    subtree, leaf = is_reached[:, :-1].nonzero()
    leaves = trees.leaves((nodes[0][subtree], leaf))
    is_offered = np.zeros((len(offered), space.stride), bool)
    item, step = (offered >= 0).nonzero()
    is_offered[item, offered[item, step] % space.stride] = True
    stays = (leaves.rows >= 0) & ~is_offered[subtree[:, None], leaves.rows % space.stride]
    comes = (place[subtree] == leaf[:, None]) & (offered[subtree] >= 0)
    rows = np.where(np.hstack([stays, comes]), np.hstack([leaves.rows, offered[subtree]]), -1)
    longest = int(min(rows.shape[1], limits.max_leaf))
    rows = along_rows(rows, (rows < 0).argsort(axis=1, kind="stable")[:, :longest])
    prefixes = mover.score(leaves._replace(rows=rows), trees.shared).prefixes
    counts = np.column_stack([stays.sum(axis=1), comes]).cumsum(axis=1)
    is_allowed = (counts >= limits.min_leaf) & (counts <= longest)
    total = np.zeros((len(offered), offered.shape[1] + 1))
    np.add.at(
        total, subtree, np.where(is_allowed, along_rows(prefixes, counts * is_allowed), -np.inf)
    )
    return total


def _turn(mover: Mover, trees: Trees, nodes: Nodes) -> Values:
    """A nearby direction: other weights of the inputs, or another position for one level."""
    space, before = mover.space, _with_cells_copied(trees)
    axis, log_ratio = trees.axis[nodes], np.zeros(len(nodes[0]))
    is_label = space.is_label[axis] & (axis >= 0)
    if is_label.any():
        _move_level(mover, trees, chosen(nodes, is_label))
    if not is_label.all():
        log_ratio[~is_label] = _slant(mover, trees, chosen(nodes, ~is_label))
    space.lay(trees, nodes)
    return _rescored(mover, trees, before, log_ratio)


def _move_level(mover: Mover, trees: Trees, nodes: Nodes) -> None:
    """One level gets a fresh position, and so perhaps the other side. It is symmetric."""
    space, rng = mover.space, mover.rng
    is_level = space.label_of_level == trees.axis[nodes][:, None]
    level = (is_level + rng.random(is_level.shape)).argmax(axis=1)
    trees.weights[*nodes, 3 * space.n + level] = rng.random(len(level))


def _slant(mover: Mover, trees: Trees, nodes: Nodes) -> Values:
    """The new direction has as many points on each side as the old."""
    space, rng = mover.space, mover.rng
    old = space.oblique_weights(trees, nodes)
    old[:, 0] += trees.weights[*nodes, : space.n] * rng.standard_normal((len(old), 1))
    turn = directions.turn(old, space.numeric(trees, nodes[0]), rng)
    space.set_oblique(trees, nodes, turn.weights)
    is_used = turn.weights.reshape(len(old), -1) != 0
    if (is_axis := is_used.sum(axis=1) == 1).any():
        space.set_axes(trees, chosen(nodes, is_axis), is_used[is_axis].argmax(axis=1), rng)
    _mirror(trees, chosen(nodes, turn.mirrored))
    gap = space.lines(trees, nodes).gap(trees.size[nodes[0], trees.children[*nodes, 0]])
    trees.threshold[nodes] = within(gap, rng.random(len(old)))
    return turn.log_back_over_forth + np.log(np.diff(gap) / np.diff(trees.gap[nodes]))[:, 0]


def _mirror(trees: Trees, nodes: Nodes) -> None:
    trees.children[nodes] = trees.children[nodes][:, ::-1]


def _swap(mover: Mover, trees: Trees, nodes: Nodes) -> Values:
    """Exchanges the rules of a split and its parent. Done again, it restores the tree."""
    before, parents = _with_cells_copied(trees), (nodes[0], trees.parent[nodes])
    for rule in (trees.axis, trees.weights, trees.threshold):
        rule[nodes], rule[parents] = rule[parents], rule[nodes]
    # Along one direction an exchange would empty a leaf. A rotation keeps the partition instead.
    rotates = (trees.weights[nodes] == trees.weights[parents]).all(axis=1)
    (tree, child), (_, parent) = chosen(nodes, rotates), chosen(parents, rotates)
    side = 1 * (trees.children[tree, parent, 1] == child)
    children = trees.children
    outer, inner = children[tree, child, side], children[tree, child, 1 - side]
    sibling = children[tree, parent, 1 - side]
    children[tree, child, side], children[tree, child, 1 - side] = inner, sibling
    children[tree, parent, side], children[tree, parent, 1 - side] = outer, child
    mover.space.lay(trees, parents)
    return _rescored(mover, trees, before, np.zeros(len(rotates)))


def _with_cells_copied(trees: Trees) -> Trees:
    """It keeps each leaf's points through an edit of the rules."""
    names = "order", "start", "size", "fingerprint"
    return trees._replace(**{name: getattr(trees, name).copy() for name in names})


def _rescored(mover: Mover, trees: Trees, before: Trees, log_ratio: Values) -> Values:
    """Adds the likelihood ratio of the leaves whose points have changed."""
    is_possible = (log_ratio + trees.log_prior > -np.inf)[:, None]
    changed = (is_possible & trees.is_leaf & (trees.fingerprint != before.fingerprint)).nonzero()
    if not (count := len(changed[0])):
        return log_ratio
    new, old = trees.rows(changed), before.rows(changed)
    rows = np.full((2, count, max(new.shape[1], old.shape[1])), -1)
    rows[0, :, : new.shape[1]], rows[1, :, : old.shape[1]] = new, old
    both = np.concatenate([changed[0]] * 2), np.concatenate([changed[1]] * 2)
    scores = mover.score(Leaves(both[0], rows.reshape(2 * count, -1), trees.z[both]), trees.shared)
    change = scores.log_likelihood[:count] - scores.log_likelihood[count:]
    return log_ratio + np.bincount(changed[0], change, len(log_ratio))


_KINDS: dict[str, tuple[Callable[..., np.ndarray], Callable[[Mover, Trees, Nodes], Values]]] = {
    "grow or prune": (_growable_or_prunable, _grow_or_prune),
    "change": (_prunable, _change),
    "slide": (lambda _, trees: trees.is_split, _slide),
    "turn": (_turnable, _turn),
    "swap": (lambda _, trees: trees.is_split & (trees.depth > 0), _swap),
}
