"""Where the chains start: each search finds a good tree by itself, and none sees another's."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.draws import Checkpoint, Draws
from mads_tgp_jax.tgp.greedy.cuts import settled
from mads_tgp_jax.tgp.greedy.growing import SURVEYED, Cliffs
from mads_tgp_jax.tgp.greedy.joining import tuned, without_cap
from mads_tgp_jax.tgp.greedy.queries import (
    Probe,
    Query,
    Routine,
    Searcher,
    run_together,
)
from mads_tgp_jax.tgp.greedy.regrowth import Regrowth
from mads_tgp_jax.tgp.leaves.parameters import Parameters
from mads_tgp_jax.tgp.sampling.batches import DeviceTable
from mads_tgp_jax.tgp.sampling.target import Density, Shared
from mads_tgp_jax.tgp.trees.arrays import Leaves, padded_rows
from mads_tgp_jax.tgp.trees.space import Cell, Node, TreeSpace
from mads_tgp_jax.tgp.trees.tree import Leaf, rescaled

T = TypeVar("T")

NOT_FINITE = (
    "the likelihood is not finite at any start that was tried: check that the kernel "
    "is positive definite, and that the prior allows a nugget"
)
_GROWTH = 4  # of the data, from one stage to the next
_FIRST_POINTS = 120
_CLEAR_GAIN = 5.0  # in log evidence
_TRIES = 20  # of hyperparameters, for a finite likelihood
_FIRST_STEP_SIZE = 0.4  # in posterior standard deviations
# A fit with another kernel, without known noise, or from format 1 or 2 may lack these sites.
_OPTIONAL_SITES = "smoothness", "sigma_squared", "coefficient_variance"


def fresh_start(parameters: Parameters, rng: np.random.Generator) -> Checkpoint:
    """A single leaf, with hyperparameters near the prior's centre."""
    shared, z = (
        centre + spread * rng.normal(0, 0.5, len(centre))
        for centre, spread in (parameters.shared, parameters.leaf)
    )
    return Checkpoint(Leaf(0), shared, z[None], _FIRST_STEP_SIZE, parameters.shared.spread**-2)


def carried_over(earlier: Draws, data: Dataset, parameters: Parameters) -> list[Checkpoint]:
    """Where the chains of an earlier fit ended, for these data and sites.

    A site that only one of the fits may have starts at its prior's centre.
    """
    # A site that takes no room in the vectors, as the tree prior's, is not carried over.
    signatures = earlier.signature, parameters.signature
    old, new = ([site for site in sites if site[2] != [0]] for sites in signatures)
    same_inputs = earlier.data.x.shape[1] == data.x.shape[1] and earlier.data.levels == data.levels
    optional = [[name, False, []] for name in _OPTIONAL_SITES]
    essential = [[site for site in sites if site not in optional] for sites in (old, new)]
    if not same_inputs or essential[0] != essential[1]:
        raise ValueError("warm_start was fitted with other inputs, or a prior with other sites")

    def entries(signature: list[list[Any]]) -> list[tuple[str, int]]:
        """Of a leaf's vector z."""
        leaf_sites = [(name, shape) for name, is_shared, shape in signature if not is_shared]
        return [(name, i) for name, shape in leaf_sites for i in range(math.prod(shape))]

    starts = []
    for chain in earlier.chains:
        z = np.tile(parameters.leaf.centre, (len(chain.z), 1))
        for values, entry in zip(chain.z.T, entries(old), strict=True):
            if entry in entries(new):
                z[:, entries(new).index(entry)] = values
        tree = rescaled(chain.tree, earlier.data.scaling, data.scaling)
        starts.append(chain._replace(tree=tree, z=z))
    return starts


class TreeSearch:
    """The state of one greedy search: its tree on the data of `space`, which are one `output`'s."""

    def __init__(self, space: TreeSpace, output: int, start: Checkpoint) -> None:
        self.space, self.output = space, output
        self.root = space.adopt(start.tree, start.z, space.cell(np.arange(space.data.modelled)))
        self.shared, self.curvature, self.step_size = start.shared, start.curvature, start.step_size

    def take_in(self, cell: Cell) -> None:
        """Goes on with the points of another cell."""
        z = np.array([leaf.z for leaf in self.root.leaves()])
        self.root = self.space.adopt(self.space.export(self.root), z, cell)


def stages(space: TreeSpace, rng: np.random.Generator) -> list[Cell]:
    """Growing random samples of the data, up to all of it. Few points find a tree cheaply."""
    rows, counts = rng.permutation(space.data.modelled), [space.data.modelled]
    least = max(_FIRST_POINTS, 8 * space.prior.min_leaf)
    while counts[0] > max(SURVEYED, 1.25 * least):
        counts.insert(0, max(counts[0] // _GROWTH, least))
    return [space.cell(rows[:count]) for count in counts]


class TreeFinder:
    """Runs searches side by side, so that they share each call to the device."""

    def __init__(self, density: Density, stride: int, rng: np.random.Generator, bar: Any) -> None:
        """Each output has a block of `stride` rows in the table of `density`."""
        self._density, self._stride, self._rng, self._bar = density, stride, rng, bar
        self._cliffs: Cliffs = {}

    def find_trees(
        self, searches: Sequence[TreeSearch], expect_moves: Callable[[int], None]
    ) -> None:
        """For searches that start from nothing. `expect_moves` hears of the last leaves' sizes."""
        cells = {
            space: stages(space, self._rng) for space in dict.fromkeys(s.space for s in searches)
        }
        count = max(map(len, cells.values()))
        self._bar.total += count
        for stage in range(count):
            for search in searches:
                search.take_in(cells[search.space][: stage + 1][-1])
            if searches[0].root.log_prior > -math.inf:  # Otherwise a leaf is over its cap.
                for leaf in searches[0].root.leaves():
                    self._density.expect(len(leaf.cell.rows))
                    if stage == count - 1:
                        expect_moves(len(leaf.cell.rows))
            if stage == 0:
                self.make_finite(searches)
                self._regrow(searches, thorough=False)
            self.refit(searches, settle=stage > 0)
            self._bar.update()

    def refit(self, searches: Sequence[TreeSearch], settle: bool = True) -> None:
        """For searches that have a tree. Its cuts `settle` first if there are new points."""
        if settle:
            self._edit(searches, settled)
            if any(s.root.log_prior == -math.inf for s in searches):  # A leaf is too large.
                self._regrow(searches, thorough=False)
        self._fit_shared(searches)
        self._regrow(searches, thorough=True)

    def rescue(self, warm: Sequence[TreeSearch], scout: TreeSearch) -> None:
        """Each `warm` search takes over the state of one from nothing, if that is clearly better.

        Sites that were tuned across a step hide that step from any later search.
        """
        self.find_trees([scout], lambda points: None)
        *evidence, to_beat = self.climb([*warm, scout])
        for search, value in zip(warm, evidence, strict=True):
            if value < to_beat - _CLEAR_GAIN:
                vars(search).update(vars(scout))

    def lift_cap(self, searches: Sequence[TreeSearch]) -> list[TreeSearch]:
        """Joins the leaves that only the cap keeps apart. Searches that then agree become one."""
        self._edit(searches, without_cap)
        partitions = [frozenset(n.cell.rows.tobytes() for n in s.root.leaves()) for s in searches]
        distinct = dict(zip(partitions, searches, strict=True))
        self.tune_large(list(distinct.values()))
        return [distinct[partition] for partition in partitions]

    def tune_large(self, searches: Sequence[TreeSearch]) -> Sequence[TreeSearch]:
        """Takes the leaves that are over the cap towards their modes."""
        self._edit(searches, lambda s, root: tuned(s, root, len(searches) == 1))
        return searches

    def with_table(self, table: DeviceTable) -> "TreeFinder":
        return TreeFinder(self._density._replace(table=table), self._stride, self._rng, self._bar)

    def climb(self, searches: Sequence[TreeSearch]) -> list[float]:
        """Takes each to its mode, and gives the log evidence of its tree."""
        self.make_finite(searches)
        self._fit_shared(searches)
        modes = self._run(searches, lambda s, root: Regrowth(s, self._cliffs, False).scored(root))
        for search, mode in zip(searches, modes, strict=True):
            search.root = mode.node
        return [mode.value for mode in modes]

    def make_finite(self, searches: Sequence[TreeSearch]) -> None:
        """A search whose likelihood is not finite gets other hyperparameters, until it is."""
        parameters = self._density.target.parameters
        searches = [search for search in searches if search.root.log_prior > -math.inf]
        for _ in range(_TRIES):
            if searches:
                densities = self._density.given_trees(*self._leaves_of(searches))
                searches = [searches[i] for i in np.flatnonzero(densities == -np.inf)]
            if not searches:
                return
            for search in searches:
                fresh = [fresh_start(parameters, self._rng) for _ in range(search.root.n_leaves)]
                search.root = search.root.with_z(start.z[0] for start in fresh)
                search.shared = fresh[0].shared
        raise FloatingPointError(NOT_FINITE)

    def _fit_shared(self, searches: Sequence[TreeSearch]) -> None:
        """Moves each search's shared sites towards their mode."""
        curvature = np.array([search.curvature for search in searches])
        fitted = self._density.fit_shared(*self._leaves_of(searches), curvature)
        for search, *values in zip(searches, *fitted, strict=True):
            search.shared, search.curvature = values

    def _regrow(self, searches: Sequence[TreeSearch], thorough: bool) -> None:
        """One pass of `Regrowth` over each search's tree."""
        self._edit(searches, lambda s, root: Regrowth(s, self._cliffs, thorough).improved(root))
        if any(search.root.log_prior == -math.inf for search in searches):
            raise ValueError(
                "no tree was found whose leaves are all small enough: raise max_leaf_points or "
                "max_leaves, or average the response over repeated points"
            )

    def _edit(self, searches: Sequence[TreeSearch], edit: Callable[..., Routine[Node]]) -> None:
        for search, root in zip(searches, self._run(searches, edit), strict=True):
            search.root = root

    def _run(
        self, searches: Sequence[TreeSearch], routine: Callable[[Searcher, Node], Routine[T]]
    ) -> list[T]:
        """The result of a routine on each search's tree."""

        def answer(queries: list[tuple[int, Query]]) -> list[Any]:
            rows: dict[type, Any] = {}
            for kind, ask in ((Query, self._density.score), (Probe, self._density.expand)):
                if alike := [pair for pair in queries if type(pair[1]) is kind]:
                    rows[kind] = zip(*ask(*self._as_leaves(searches, alike)), strict=True)
            return [query.answer(*next(rows[type(query)])) for _, query in queries]

        prior = self._density.target.parameters.leaf
        routines = [routine(Searcher(s.space, prior, self._rng), s.root) for s in searches]
        with np.errstate(divide="ignore", invalid="ignore"):  # A forbidden cut has a log of -inf.
            return run_together(routines, answer)

    def _leaves_of(self, searches: Sequence[TreeSearch]) -> tuple[Leaves, Shared]:
        leaves = [(i, leaf) for i, search in enumerate(searches) for leaf in search.root.leaves()]
        return self._as_leaves(searches, [(i, Query(n.cell.rows, n.z)) for i, n in leaves])

    def _as_leaves(
        self, searches: Sequence[TreeSearch], queries: list[tuple[int, Query]]
    ) -> tuple[Leaves, Shared]:
        """The arguments of `Density`'s methods. Each query comes with the number of its search."""
        tree = np.array([number for number, _ in queries])
        rows = padded_rows([query.rows for _, query in queries])
        rows += (rows >= 0) * self._stride * np.array([s.output for s in searches])[tree, None]
        z = np.array([query.z for _, query in queries])
        return Leaves(tree, rows, z), np.array([search.shared for search in searches])
