"""The reversible-jump moves on a tree: grow, prune, change, and swap with its rotation.

Each gives its part of the Metropolis-Hastings ratio. The device adds the likelihood and the
hyperparameters' prior, and `newborn.py` the density of a new leaf's hyperparameters.
"""

import functools
import math
import random
from collections.abc import Callable
from typing import NamedTuple

from mads_tgp_jax.tgp.trees.space import Layout, Node, TreeSpace
from mads_tgp_jax.tgp.trees.tree import Leaf, Split, Tree, count_leaves, leaves, replace_node

# Rescaled over the moves that a tree allows, so that no sweep tries to prune a single leaf.
_WEIGHTS = {"grow": 1, "prune": 1, "change": 2, "swap": 1}
_REVERSE = {"grow": "prune", "prune": "grow", "change": "change", "swap": "swap"}


class Jump(NamedTuple):
    """How a move changes the slots in use."""

    direction: int = 0  # +1: `child` is born; -1: it dies
    parent: int = 0  # the slot that stays
    child: int = 0


class Proposal(NamedTuple):
    layout: Layout
    log_ratio: float  # log of p(T′) q(T | T′) / (p(T) q(T′ | T))
    jump: Jump = Jump()


class _Edit(NamedTuple):
    subtree: Tree
    log_back_over_forth: float = 0.0  # once the move and its node are chosen
    jump: Jump = Jump()


def propose(space: TreeSpace, layout: Layout, rng: random.Random) -> Proposal:
    """A move from `layout`. One that the prior forbids comes back as the same tree."""
    targets = _targets(space, layout)
    if not targets:
        return Proposal(layout, -math.inf)
    (move,) = rng.choices(list(targets), [_WEIGHTS[move] for move in targets])
    node = rng.choice(targets[move])
    edit = _EDITS[move](space, layout, node, rng)
    path = node.path[:-1] if move == "swap" else node.path
    new = space.layout(replace_node(layout.tree, path, edit.subtree))
    if new.log_prior == -math.inf:
        return Proposal(layout, -math.inf)
    log_choice = _log_choice(_targets(space, new), _REVERSE[move]) - _log_choice(targets, move)
    log_ratio = new.log_prior - layout.log_prior + log_choice + edit.log_back_over_forth
    return Proposal(new, log_ratio, edit.jump)


def _targets(space: TreeSpace, layout: Layout) -> dict[str, list[Node]]:
    """The nodes that each move can act on."""
    splits = [node for node in layout.nodes if isinstance(node.tree, Split)]
    has_free_slot = len(splits) + 1 < space.slots
    targets = {
        "grow": [
            node
            for node in layout.nodes
            if has_free_slot and isinstance(node.tree, Leaf) and node.cell.allowed
        ],
        "prune": [node for node in splits if count_leaves(node.tree) == 2],
        "change": splits,
        "swap": [node for node in splits if node.path],  # with its parent
    }
    return {move: nodes for move, nodes in targets.items() if nodes}


def _log_choice(targets: dict[str, list[Node]], move: str) -> float:
    """The log probability of choosing this move, and then one given node for it."""
    return math.log(_WEIGHTS[move] / sum(_WEIGHTS[m] for m in targets) / len(targets[move]))


def _grow(space: TreeSpace, layout: Layout, node: Node, rng: random.Random) -> _Edit:
    """One child, by a coin, keeps the parent's hyperparameters. Prune's coin cancels this one."""
    assert isinstance(node.tree, Leaf)
    axis, value = node.cell.draw_rule(rng)
    free = min(set(range(space.slots)) - {leaf.slot for leaf in leaves(layout.tree)})
    children = rng.sample([node.tree, Leaf(free)], 2)
    log_forth = node.cell.log_rule_probability(axis, value)
    return _Edit(Split(axis, value, *children), -log_forth, Jump(+1, node.tree.slot, free))


def _prune(space: TreeSpace, layout: Layout, node: Node, rng: random.Random) -> _Edit:
    assert isinstance(node.tree, Split)
    kept, dropped = rng.sample(list(leaves(node.tree)), 2)
    log_back = node.cell.log_rule_probability(node.tree.axis, node.tree.value)
    return _Edit(kept, log_back, Jump(-1, kept.slot, dropped.slot))


def _change(space: TreeSpace, layout: Layout, node: Node, rng: random.Random) -> _Edit:
    """Slide the split along its input by a symmetric step, or draw its rule afresh."""
    split = node.tree
    assert isinstance(split, Split)
    if rng.random() < 0.75:
        cuts = space.cuts[split.axis]
        reach = max(2.0, len(cuts) / 4)
        at = int(cuts.searchsorted(split.value)) + rng.choice((-1, 1)) * int(reach ** rng.random())
        return _Edit(split._replace(value=float(cuts[at]) if 0 <= at < len(cuts) else math.inf))
    axis, value = node.cell.draw_rule(rng)
    log_rule = node.cell.log_rule_probability
    log_ratio = log_rule(split.axis, split.value) - log_rule(axis, value)
    return _Edit(split._replace(axis=axis, value=value), log_ratio)


def _swap(space: TreeSpace, layout: Layout, node: Node, rng: random.Random) -> _Edit:
    """Exchange the rules of a split and its parent. Done again, it restores the tree."""
    parent = functools.reduce(_child, node.path[:-1], layout.tree)
    child = node.tree
    assert isinstance(parent, Split)
    assert isinstance(child, Split)
    is_right = node.path[-1]
    if parent.axis != child.axis:
        lowered = child._replace(axis=parent.axis, value=parent.value)
        raised = parent._replace(axis=child.axis, value=child.value)
        return _Edit(replace_node(raised, (is_right,), lowered))
    # On one input an exchange would empty a leaf. A rotation keeps the partition instead.
    rotated = replace_node(parent, (is_right,), _child(child, not is_right))
    return _Edit(replace_node(child, (not is_right,), rotated))


def _child(tree: Tree, is_right: bool) -> Tree:
    assert isinstance(tree, Split)
    return tree.right if is_right else tree.left


_EDITS: dict[str, Callable[[TreeSpace, Layout, Node, random.Random], _Edit]] = {
    "grow": _grow,
    "prune": _prune,
    "change": _change,
    "swap": _swap,
}
