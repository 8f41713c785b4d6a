"""The goal as a known function of the variables and of the simulator's outputs.

A search that models the outputs, which are smooth, computes the goal from those models (Astudillo
and Frazier, 2019). The *parts* of an evaluation are the outputs that the goal reads, end to end.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax.problem.expressions import Node, joined
from mads_tgp_jax.problem.goal import Goal, entries_of
from mads_tgp_jax.problem.space import SearchSpace
from mads_tgp_jax.variables.variables import Variables

Parts = Float[np.ndarray, "*batch parts"]
_MOST_BRANCHES = 4096  # of a sum of two maxima, which has one for each pair of theirs


class Pieces(NamedTuple):
    """The smooth functions of which the goal is made, in standard form."""

    # For each objective, which is `branches.max(-1).sum(-1)`. A smooth one has one branch.
    objectives: list[Float[np.ndarray, "*batch terms branches"]]
    # For each objective that rises with `(residuals**2).sum(-1)` alone, those; or else None.
    residuals: list[Float[np.ndarray, "*batch residuals"] | None]
    # For each entry of `c`, which is `branches.max(-1)`.
    constraints: list[Float[np.ndarray, "*batch branches"]]


class Composition:
    """Maps points in the search's coordinates, and parts, to the objectives and `c`.

    The batch axes of the points and of the parts broadcast against each other.

    Attributes:
        size: The number of parts.
        outputs: The slice of the parts that each output fills.
        uses: For each objective, and then each entry of `c`, the indices of the parts it reads.
        known: For each objective, whether it depends on the variables alone.
    """

    def __init__(
        self, goal: Goal, variables: Variables, space: SearchSpace, example: Mapping[str, Any]
    ) -> None:
        """`example` has the outputs of one evaluation, which show the lengths of the vectors."""
        self._goal, self._variables, self._space = goal, variables, space
        self._trees = goal.trees_for(example)
        names = dict.fromkeys(name for tree in self._trees.values() for name in tree.names)
        used = names.keys() - example.keys()  # An output hides a variable of the same name.
        self._places = {name: i for i, name in enumerate(variables.names) if name in used}
        self._names = [name for name in names if name not in [*self._places, *goal.constants]]
        ends = np.cumsum([0, *(np.size(example.get(name, 0)) for name in self._names)]).tolist()
        self.size, self.outputs = ends[-1], list(map(slice, ends, ends[1:]))
        texts = [limit.name for limit in goal.limits]
        texts = [*goal.objectives, *texts, *(texts[j] for j in goal.equalities)]
        owners = np.repeat(np.array(self._names, dtype=str), np.diff(ends))
        self.uses = [np.flatnonzero(np.isin(owners, self._trees[text].names)) for text in texts]
        self.known = tuple(len(used) == 0 for used in self.uses[: goal.n_objectives])
        self._tolerances = goal.tolerances(np.zeros(len(goal.limits)))

    @property
    def is_plain(self) -> bool:
        """Whether each objective and each limit is just a part, so that nothing is gained."""
        known = {self._goal.limits[j].name for j in self._goal.known}
        trees = [tree for text, tree in self._trees.items() if text not in known]
        are_names = all(tree.kind == "name" for tree in trees)
        return are_names and self.size == len(self._names) and not any(self.known)

    def suits(self, outputs: Mapping[str, Any]) -> bool:
        """Whether these outputs have the names and the lengths of the example's."""
        sizes = [np.size(outputs[name]) if name in outputs else 0 for name in self._names]
        is_alike = sizes == [place.stop - place.start for place in self.outputs]
        return is_alike and self._goal.trees_for(outputs) == self._trees

    def parts_of(self, outputs: Mapping[str, Any]) -> Float[np.ndarray, " parts"]:
        """NaN for a value that is missing or infinite, and for a vector of another length."""
        parts = np.full(self.size, np.nan)
        for name, place in zip(self._names, self.outputs, strict=True):
            if len(entries := entries_of(outputs.get(name))) == len(parts[place]):
                parts[place] = np.where(np.isfinite(entries), entries, np.nan)
        return parts

    @np.errstate(all="ignore")
    def __call__(self, u: Points, parts: Parts) -> tuple[np.ndarray, np.ndarray]:
        """What `Evaluation.objectives` and `Evaluation.c` would be. NaN where undefined."""
        goal, (values, zero) = self._goal, self._values(u, parts)
        f = joined([self._trees[text].at(values) + zero for text in goal.objectives])
        c = [side.max(axis=-1, keepdims=True) for side in self._sides(values, zero)]
        return f * goal.signs, joined([zero[..., :0], *c])

    @np.errstate(all="ignore")
    def pieces(self, u: Points, parts: Parts) -> Pieces:
        """The same, taken apart at the kinks of `max`, `min` and `abs`, and at a sum of squares.

        The shapes depend only on the goal. A kink that no maximum can express stays in its branch.
        """
        (values, zero), objectives, residuals = self._values(u, parts), [], []
        for text, sign in zip(self._goal.objectives, self._goal.signs, strict=True):
            tree, weight = self._trees[text], 1.0
            roots = _roots(tree, values) if sign > 0 else None
            residuals.append(None if roots is None else roots + zero)
            if tree.kind in ("sum", "mean") and len(tree.children) == 1:
                terms = _branches(tree.children[0], sign, values)
                weight = 1 / terms.shape[-2] if tree.kind == "mean" else 1.0
            else:
                terms = _branches(tree, sign, values)
            objectives.append(weight * terms + zero[..., None])
        return Pieces(objectives, residuals, self._sides(values, zero))

    def _values(self, u: Points, parts: Parts) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The value of each name, and a zero with the shape of the batch."""
        values = dict(self._goal.constants)
        values |= {name: parts[..., at] for name, at in zip(self._names, self.outputs, strict=True)}
        if self._places:
            x = self._variables.quantities(self._space.unrounded(u))
            values |= {name: x[..., [i]] for name, i in self._places.items()}
        return values, np.zeros((*np.broadcast_shapes(u.shape[:-1], parts.shape[:-1]), 1))

    def _sides(self, values: Mapping[str, np.ndarray], zero: np.ndarray) -> list[np.ndarray]:
        """The branches of each limit, and then of each equality's mirror."""
        goal, tolerances, sides = self._goal, self._tolerances, []
        signs = [(j, limit.sign) for j, limit in enumerate(goal.limits)]
        for j, sign in signs + [(j, -1.0) for j in goal.equalities]:
            if j in goal.known:  # The domain keeps it, so to the search it always holds.
                sides.append(zero - 1)
                continue
            branches = _flat(_branches(self._trees[goal.limits[j].name], sign, values))
            sides.append(branches - sign * goal.limits[j].value - tolerances[j] + zero)
        return sides


def _flat(branches: np.ndarray) -> np.ndarray:
    return branches.reshape(*branches.shape[:-2], branches.shape[-2] * branches.shape[-1])


def _branches(tree: Node, weight: float, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """`weight * tree` as a maximum over a new last axis, entry by entry."""
    kind, children = tree.kind, tree.children
    if kind == ("max" if weight > 0 else "min"):
        return joined([_flat(_branches(child, weight, values)) for child in children])[..., None, :]
    if kind == "abs" and weight > 0:
        return joined([_branches(children[0], sign * weight, values) for sign in (1, -1)])
    if kind in ("+", "-"):
        left = _branches(children[0], weight, values)
        right = _branches(children[1], weight if kind == "+" else -weight, values)
        if 1 in (counts := (left.shape[-1], right.shape[-1])) or np.prod(counts) <= _MOST_BRANCHES:
            return _flat(left[..., :, None] + right[..., None, :])
    for scaled, factor in {"*": [children, children[::-1]], "/": [children]}.get(kind, []):
        if not factor.names and (number := float(factor.at({})[0])):
            return _branches(scaled, weight * number if kind == "*" else weight / number, values)
        if (branches := _branches(scaled, weight, values)).shape[-1] > 1:
            # Only a positive factor keeps the order of the branches.
            by, whole = factor.at(values)[..., None], weight * tree.at(values)[..., None]
            return np.where(by > 0, branches * np.abs(by) ** (1 if kind == "*" else -1), whole)
    return weight * tree.at(values)[..., None]


def _roots(tree: Node, values: Mapping[str, np.ndarray], is_whole: bool = True) -> Any:
    """The r for which `tree` is sum(r**2) or, if it `is_whole`, rises with that. None if none."""
    kind, children = tree.kind, tree.children
    if kind in ("sqrt", "log", "log10") and is_whole:
        return _roots(children[0], values)
    if kind == "**" and children[1] == Node("number", value=2.0):
        return children[0].at(values)
    if kind in ("+", "sum", "mean"):
        roots = [_roots(child, values, False) for child in children]
        counts = [child.at(values).shape[-1] for child in children]
        if all(root is not None for root in roots) and (kind != "+" or len(set(counts)) == 1):
            return joined(roots) / np.sqrt(sum(counts) if kind == "mean" else 1)
    for scaled, factor in {"*": [children, children[::-1]], "/": [children]}.get(kind, []):
        if not factor.names and (number := float(factor.at({})[0])) > 0:
            root = _roots(scaled, values, is_whole)
            return None if root is None else root * number ** (0.5 if kind == "*" else -0.5)
    return None
