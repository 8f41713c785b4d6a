"""The reversible-jump moves on a tree: grow, prune, change, slide, turn and swap.

The first four are informed: they score all the cuts along a direction, and draw one by its
posterior weight. Each move gives its part of the Metropolis-Hastings ratio.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mads_tgp_jax.tgp.trees.birth import BirthProposal
from mads_tgp_jax.tgp.trees.cuts import draw_index, from_both_ends, log_sum, shifted_cuts
from mads_tgp_jax.tgp.trees.queries import Query, Routine, Score
from mads_tgp_jax.tgp.trees.space import Line, Node, Path, TreeSpace, log, replace_node
from mads_tgp_jax.tgp.trees.sparsity import InputWeights
from mads_tgp_jax.tgp.trees.tree import Ordering

# Rescaled over the moves that a tree allows, so that no step tries to prune a single leaf.
_WEIGHTS = {"grow": 2, "prune": 2, "change": 1, "slide": 2, "turn": 2, "swap": 1}
_REVERSE = {"grow": "prune", "prune": "grow"}
_WINDOW = 32  # the cuts that a slide chooses among
_CHEAP_CELL = 128  # A move that factors more points than this is tried less often.


class Mover(NamedTuple):
    """What the moves of one chain draw on."""

    space: TreeSpace
    birth: BirthProposal
    rng: np.random.Generator
    input_weights: InputWeights | None = None  # if they are learnt


class _Edit(NamedTuple):
    """A proposed subtree."""

    node: Node
    log_ratio: float  # all of the ratio but the trees' priors and the choice of move and node


def move(mover: Mover, root: Node) -> Routine[Node]:
    """One Metropolis-Hastings step."""
    rng, targets = mover.rng, _targets(mover.space, root)
    if not targets:
        return root
    if mover.input_weights:
        mover.input_weights.redraw(root, rng)
    names = [name for name in targets for _ in range(_WEIGHTS[name])]
    name = names[int(rng.random() * len(names))]
    path = targets[name][int(rng.random() * len(targets[name]))]
    if name == "swap":
        path, edit = path[:-1], (yield from _swap(mover, root.at(path[:-1]), path[-1]))
    else:
        edit = yield from _EDITS[name](mover, root.at(path))
    if edit is None:
        return root
    log_ratio = edit.log_ratio + edit.node.log_prior - root.at(path).log_prior
    if not log_ratio > -50:  # No choice of move makes up for that.
        return root
    new = replace_node(root, path, edit.node)
    if weights := mover.input_weights:
        log_ratio += weights.log_ratio(new) - weights.log_ratio(root)
    log_ratio += _log_choice(_targets(mover.space, new), _REVERSE.get(name, name))
    return new if log_ratio - _log_choice(targets, name) > -rng.standard_exponential() else root


def _targets(space: TreeSpace, root: Node) -> dict[str, list[Path]]:
    """The nodes that each move can act on."""
    nodes, has_room = list(root.walk()), root.n_leaves < space.prior.max_leaves
    splits = [path for path, node in nodes if node.children]
    twigs = [
        p for p, node in nodes if node.n_leaves == 2 and len(node.cell.rows) <= space.prior.max_leaf
    ]
    targets = {
        "grow": [path for path, node in nodes if has_room and not node.children and node.cell.axes],
        "prune": twigs,
        "change": twigs,
        "slide": splits,
        "turn": splits if space.oblique_share or space.data.levels else [],
        "swap": splits[1:],  # with its parent
    }
    return {name: paths for name, paths in targets.items() if paths}


def _log_choice(targets: dict[str, list[Path]], name: str) -> float:
    """The log probability of choosing this move, and then one given node for it."""
    return math.log(_WEIGHTS[name] / sum(_WEIGHTS[m] for m in targets) / len(targets[name]))


def _skips(mover: Mover, node: Node) -> bool:
    """A move and its reverse act on the same cell, so skipping by its size keeps the balance."""
    return mover.rng.random() * len(node.cell.rows) ** 2 > _CHEAP_CELL**2


def _cut_weights(line: Line, left: Score, right: Score) -> np.ndarray:
    """Each cut's likelihood, times the width of its gap."""
    return left.prefixes + right.prefixes[::-1] + line.log_gaps()


def _grow(mover: Mover, node: Node) -> Routine[_Edit | None]:
    """One child, by a coin, keeps the parent's hyperparameters. Prune's coin cancels this one."""
    space, birth, rng, _ = mover
    cell = node.cell
    if _skips(mover, node):
        return None
    direction, kept = space.draw_direction(cell, rng), int(rng.random() < 0.5)
    line, z = cell.line(direction), [birth.draw(node.z, rng)] * 2
    z[kept] = node.z
    scores = yield from_both_ends(line, *z)
    weights = _cut_weights(line, *scores)
    if (total := log_sum(weights)) == -math.inf:
        return None
    threshold = line.within_gap(draw_index(weights, rng), rng.random())
    children = (node._replace(z=own) for own in z)
    new = space.split(cell, node.depth, direction, threshold, *children)
    return _Edit(new, _log_grow_ratio(mover, new, kept, scores, total))


def _prune(mover: Mover, node: Node) -> Routine[_Edit | None]:
    if _skips(mover, node):
        return None
    kept, z = int(mover.rng.random() < 0.5), [child.z for child in node.children]
    scores = yield from_both_ends(node.line, *z)
    total = log_sum(_cut_weights(node.line, *scores))
    if total == -math.inf:
        return None
    new = mover.space.leaf(node.cell, node.depth, z[kept])
    return _Edit(new, -_log_grow_ratio(mover, node, kept, scores, total))


def _log_grow_ratio(
    mover: Mover, split: Node, kept: int, scores: list[Score], total: float
) -> float:
    """The cut's own likelihood cancels against its proposal, which leaves the `total` over cuts."""
    parent, child = split.children[kept].z, split.children[1 - kept].z
    of_child = scores[1 - kept].log_prior - mover.birth.log_density(child, parent)
    of_direction = mover.space.log_direction(split.cell, split.direction)
    return total - float(scores[kept].prefixes[-1]) + of_child - of_direction


def _change(mover: Mover, node: Node) -> Routine[_Edit | None]:
    """A fresh direction for a split of two leaves, which may trade their hyperparameters."""
    space, rng, cell = mover.space, mover.rng, node.cell
    if _skips(mover, node):
        return None
    direction = space.draw_direction(cell, rng)
    line, children = cell.line(direction), node.children[:: 1 if rng.random() < 0.5 else -1]
    old = from_both_ends(node.line, *(child.z for child in node.children))
    scores = yield old + from_both_ends(line, *(child.z for child in children))
    weights = _cut_weights(line, *scores[2:])
    totals = log_sum(weights), log_sum(_cut_weights(node.line, *scores[:2]))
    if -math.inf in totals:
        return None
    threshold = line.within_gap(draw_index(weights, rng), rng.random())
    new = space.split(cell, node.depth, direction, threshold, *children)
    of_direction = space.log_direction(cell, node.direction) - space.log_direction(cell, direction)
    return _Edit(new, totals[0] - totals[1] + of_direction)


def _slide(mover: Mover, node: Node) -> Routine[_Edit | None]:
    """A Gibbs step among the cuts of a window, which is placed at random around the present one."""
    first = node.cut - int(mover.rng.random() * _WINDOW)
    new = yield from redraw_cut(mover, node, first, first + _WINDOW - 1)
    return _Edit(new, 0.0)


def redraw_cut(
    mover: Mover, node: Node, first: int, last: int, nearest: float = np.inf
) -> Routine[Node]:
    """The split at a cut from `first` to `last`, drawn by its likelihood and its gap."""
    space, rng, line = mover.space, mover.rng, node.line
    first, last = max(first, space.prior.min_leaf), min(last, len(line.rows) - space.prior.min_leaf)
    likelihoods = yield from shifted_cuts(space, node, first, last, nearest)
    weights = likelihoods + line.log_gaps()[first : last + 1]
    if weights.max() == -math.inf:
        return node
    threshold = line.within_gap(first + draw_index(weights, rng), rng.random())
    return space.split(node.cell, node.depth, node.direction, threshold, *node.children)


def _turn(mover: Mover, node: Node) -> Routine[_Edit | None]:
    """A nearby direction, with as many points on each side as before."""
    space, rng = mover.space, mover.rng
    if isinstance(node.direction, Ordering):
        return (yield from _move_level(mover, node, node.direction))
    if not space.oblique_share or (turn := space.oblique.turn(node.direction, rng)) is None:
        return None
    line = node.cell.line(turn.direction)
    cut = len(line.rows) - node.cut if turn.mirrored else node.cut
    if not line.gap(cut) > 0:
        return None
    threshold = line.within_gap(cut, rng.random())
    children = node.children[::-1] if turn.mirrored else node.children
    new = space.split(node.cell, node.depth, turn.direction, threshold, *children)
    of_gaps = log(line.gap(cut)) - log(node.line.gap(node.cut))
    return (yield from _rescored(mover, node, new, turn.log_back_over_forth + of_gaps))


def _move_level(mover: Mover, node: Node, ordering: Ordering) -> Routine[_Edit | None]:
    """One level gets a fresh position, and so perhaps the other side. It is symmetric."""
    positions, rng = list(ordering.positions), mover.rng
    positions[int(rng.random() * len(positions))] = rng.random()
    direction = Ordering(ordering.axis, tuple(positions))
    new = mover.space.split(node.cell, node.depth, direction, node.threshold, *node.children)
    return (yield from _rescored(mover, node, new, 0.0))


def _swap(mover: Mover, parent: Node, is_right: bool) -> Routine[_Edit | None]:
    """Exchange the rules of a split and its parent. Done again, it restores the tree."""
    child, other = parent.children[is_right], parent.children[not is_right]
    children: tuple[Node, ...]
    if parent.direction != child.direction:
        lowered = parent._replace(children=child.children)
        children = (other, lowered) if is_right else (lowered, other)
    else:  # On one input an exchange would empty a leaf. A rotation keeps the partition instead.
        outer, inner = child.children[::-1] if is_right else child.children
        lowered = parent._replace(children=(other, inner) if is_right else (inner, other))
        children = (lowered, outer) if is_right else (outer, lowered)
    # The lowered split has its parent's depth, so it is laid over its points afresh.
    new = mover.space.split(parent.cell, parent.depth, child.direction, child.threshold, *children)
    return (yield from _rescored(mover, parent, new, 0.0))


def _rescored(mover: Mover, old: Node, new: Node, log_ratio: float) -> Routine[_Edit | None]:
    """Adds the likelihood ratio of the leaves whose points have changed."""
    if new.log_prior == -math.inf:
        return None
    before = {id(leaf.z): leaf.cell.rows for leaf in old.leaves()}
    queries = [
        Query(rows, leaf.z)
        for leaf in new.leaves()
        if not np.array_equal(leaf.cell.rows, before[id(leaf.z)])
        for rows in (leaf.cell.rows, before[id(leaf.z)])
    ]
    values = [float(score.prefixes[-1]) for score in (yield queries)] if queries else []
    return _Edit(new, log_ratio + sum(values[::2]) - sum(values[1::2]))


_EDITS: dict[str, Callable[[Mover, Node], Routine[_Edit | None]]] = {
    "grow": _grow,
    "prune": _prune,
    "change": _change,
    "slide": _slide,
    "turn": _turn,
}
