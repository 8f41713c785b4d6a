"""A fit from start to end: burn-in, the steps that are kept, and the record of their draws."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from mads_tgp_jax._common.progress import progress_bar
from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.device import find_device, float64, is_accelerator, padded_size
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.leaves.batches import Batching
from mads_tgp_jax.tgp.leaves.covariance import Covariance
from mads_tgp_jax.tgp.leaves.parameters import Evaluated, Parameters
from mads_tgp_jax.tgp.leaves.parts import leaf_parts
from mads_tgp_jax.tgp.sampling import mode
from mads_tgp_jax.tgp.sampling.burn_in import BurnIn
from mads_tgp_jax.tgp.sampling.chain import Chain, Checkpoint, State
from mads_tgp_jax.tgp.sampling.sampler import Sampler
from mads_tgp_jax.tgp.sampling.target import Target, prior_at
from mads_tgp_jax.tgp.trees.boundaries import centred, redrawn
from mads_tgp_jax.tgp.trees.space import TreePrior, TreeSpace
from mads_tgp_jax.tgp.trees.tree import rescaled

if TYPE_CHECKING:
    from mads_tgp_jax.tgp.model import TreedGP

LARGEST_LEAF = 2000  # Its gradient takes a second, and a fit takes hundreds.
_LEAF_OF_LARGE_DATA = 256
_MAX_LEAVES = 16
_LAG = 6  # in log density, beyond one for each of a leaf's sites
_JOINT_POINTS = 128  # Up to here a chain's hyperparameters move together.
_WARM_SHARE = 0.1  # of the burn-in, for chains that carry over


class Room(NamedTuple):
    """What the device's arrays are sized for. Fits in one room share their compiled code."""

    points: int  # of each output
    outputs: int = 1
    one_size: bool = False  # Pad every leaf to `points`: less to compile, and more to compute.


def parts_of(
    model: "TreedGP", n_inputs: int, data: Dataset | None = None
) -> tuple[Parameters, Covariance]:
    """Raises if the model's prior, kernel or mean is not usable."""
    of_data: Any = () if data is None else (data.level_counts, data.noise_kind)
    with float64(model.device):
        return leaf_parts(model.prior, model.kernel, model.mean, model.units, n_inputs, *of_data)


def tree_prior_of(
    model: "TreedGP", points: int, n_inputs: int, data: Dataset | None = None
) -> TreePrior:
    """The model's limits on a tree of so many points, with those that it leaves open filled in."""
    min_leaf, max_leaf = model.min_leaf or max(10, n_inputs + 2) + 1, model.max_leaf_points
    if data is not None and data.modelled < len(data.point_of):
        # The fewest distinct points that are sure to hold so many observations.
        enough = int(np.sort(data.repeats).cumsum().searchsorted(min_leaf)) + 1
        min_leaf = min(min_leaf, max(enough, n_inputs + 2))
    weights: Any = model.input_weights
    if isinstance(weights, tuple) and len(weights) != n_inputs:
        raise ValueError(f"input_weights must have one weight for each of the {n_inputs} inputs")
    if max_leaf is None and points > LARGEST_LEAF:
        for_few_leaves = 2 * points // model.max_leaves if model.max_leaves else 0
        max_leaf = min(max(_LEAF_OF_LARGE_DATA, 4 * min_leaf, for_few_leaves), LARGEST_LEAF)
    if max_leaf is None or max_leaf >= points:
        max_leaves = model.max_leaves or _MAX_LEAVES
        return TreePrior(model.tree_prior, model.oblique, min_leaf, math.inf, max_leaves, weights)
    max_leaves = model.max_leaves or max(
        _MAX_LEAVES, 2 ** math.ceil(math.log2(3 * points / max_leaf))
    )
    if max_leaf < 2 * min_leaf:
        raise ValueError(f"max_leaf_points must be at least twice min_leaf, which is {min_leaf}")
    if max_leaves * max_leaf < points:
        raise ValueError(
            f"{points:,} points do not fit in {max_leaves} leaves of at most {max_leaf:,} points: "
            "raise max_leaves or leave it out, or subsample"
        )
    return TreePrior(model.tree_prior, model.oblique, min_leaf, max_leaf, max_leaves, weights)


def most_leaves(prior: TreePrior, points: int) -> int:
    """In any data that are padded to the same size."""
    return min(max(padded_size(points) // prior.min_leaf, 1), prior.max_leaves)


class Fit:
    """Independent models of several outputs, sampled together. Use it inside `float64`.

    An output's chains go on from those of its `previous` draws, if it has any.
    `bar` counts the steps.
    """

    def __init__(
        self,
        model: "TreedGP",
        datasets: Sequence[Dataset],
        previous: Sequence[Draws | None],
        room: Room,
        rng: np.random.Generator,
        bar: Any = None,
    ) -> None:
        self._model, self._rng, self.thin = model, rng, model.thin
        self._bar: Any = progress_bar(False) if bar is None else bar
        n, size = datasets[0].x.shape[1], padded_size(room.points)
        self.prior = prior = tree_prior_of(model, room.points, n, datasets[0])
        batching = Batching.up_to(int(min(size, prior.max_leaf)), is_accelerator(find_device(None)))
        batching = Batching(batching.sizes[-room.one_size :], batching.side_by_side)
        self._target = Target(*parts_of(model, n, datasets[0]), batching)
        tables = [data.table(model.units) for data in datasets]
        table = np.zeros((room.outputs, size, tables[0].shape[1]))
        for own, rows in zip(table, tables, strict=False):
            own[: len(rows)] = rows
        self._table = jax.device_put(np.concatenate(table))
        shape = room.outputs * model.chains, most_leaves(prior, room.points)
        # Large leaves mix faster apart, unless many shared sites tie them together.
        apart = (
            size > _JOINT_POINTS
            and self._target.parameters.shared_size <= 2
            and model.sampler != "map"
        )
        kind = mode.ModeFinder if model.sampler == "map" else Sampler
        self._sampler = kind(
            self._target, model.sampler.upper(), self._table, None if apart else shape, rng
        )
        self._burn_in = BurnIn(self._sampler, self._bar)
        self.chains: list[Chain] = []
        self._warm: list[Chain] = []
        for i, (data, earlier) in enumerate(zip(datasets, previous, strict=True)):
            self._add_chains(TreeSpace(data, prior), i * size, earlier)
        self._states: dict[Chain, list[State]] = {chain: [] for chain in self.chains}

    def run(self) -> None:
        is_map = self._model.sampler == "map"
        steps = mode.STEPS if is_map else self._model.burn_in
        self._bar.total = 0
        if fresh := [chain for chain in self.chains if chain not in self._warm]:
            self._burn_in.from_scratch(fresh, steps)
        if self._warm:
            self._burn_in.on_new_data(self._warm, max(2, round(_WARM_SHARE * steps)))
        if not is_map:
            self._sample(self.chains)

    def lagging(self, margins: float = 1.0) -> list[Chain]:
        """The chains whose log density lies far below the best one's."""
        heights = [np.mean([s.log_density for s in self._states[chain]]) for chain in self.chains]
        least = max(heights) - margins * (_LAG + self._target.parameters.leaf_size)
        return [chain for chain, own in zip(self.chains, heights, strict=True) if own < least]

    def restart(self, chains: list[Chain]) -> None:
        """From scratch, so that they agree with the others only if they find the same mode."""
        self._burn_in.afresh(chains, self._model.burn_in)
        self._states |= {chain: [] for chain in chains}
        self._sample(chains)

    def run_on(self) -> None:
        """Make the chains twice as long, and keep every other state.

        Chains that have disagreed for long were not burnt in, so their states so far are dropped.
        """
        if self.thin > 2 * self._model.thin:
            self._burn_in.again(self.chains, self._model.burn_in)
            self._states, self.thin = {chain: [] for chain in self.chains}, 2 * self.thin
            self._sample(self.chains)
        else:
            self._sample(self.chains)
            self._states = {chain: own[1::2] for chain, own in self._states.items()}
            self.thin *= 2

    def _sample(self, chains: list[Chain]) -> None:
        """Each keeps its share of the model's draws, one in every `thin` steps."""
        count = -(-self._model.draws // self._model.chains)
        self._bar.total += self.thin * count
        for _ in range(count):
            for _ in range(self.thin):
                self._sampler.step(chains)
                self._bar.update()
            for chain in chains:
                self._states[chain].append(chain.state)

    def draws(self) -> list[Draws]:
        """Of each output."""
        count, outputs = self._model.chains, []
        for first in range(0, len(self.chains), count):
            chains = self.chains[first : first + count]
            if isinstance(self._sampler, mode.ModeFinder):
                chains = [self._sampler.best(chains)]
                states = [chains[0].state]
            else:
                turns = zip(*(self._states[chain] for chain in chains), strict=True)
                states = list(itertools.chain(*turns))[-self._model.draws :]
            outputs.append((chains, states))
        vectors = [
            np.append(state.shared, leaf.z)
            for _, states in outputs
            for state in states
            for leaf in state.root.leaves()
        ]
        prior = prior_at(self._target.parameters, np.array(vectors))
        places = itertools.count()
        return [self._record(chains, states, prior, places) for chains, states in outputs]

    def _add_chains(self, space: TreeSpace, offset: int, earlier: Draws | None) -> None:
        parameters, count, data = self._target.parameters, self._model.chains, space.data
        starts: list[Checkpoint] = []
        if earlier is not None:
            same_inputs = earlier.data.x.shape[1] == data.x.shape[1]
            same_inputs &= earlier.data.levels == data.levels
            if not same_inputs or earlier.signature != parameters.signature:
                raise ValueError(
                    "warm_start was fitted with other inputs, or a prior with other sites"
                )
            carried = [
                chain._replace(tree=rescaled(chain.tree, earlier.data.scaling, data.scaling))
                for chain in earlier.chains
            ]
            starts = list(itertools.islice(itertools.cycle(carried), count))
        cell = space.cell(np.arange(data.modelled))
        for i in range(count):
            start = starts[i] if starts else Checkpoint.fresh(parameters, self._rng)
            self.chains.append(Chain(space, offset, cell, start, parameters))
            self._warm += self.chains[-1:] if starts else []

    def _record(
        self, chains: list[Chain], states: list[State], prior: Evaluated, places: Iterator[int]
    ) -> Draws:
        space, parameters = chains[0].space, self._target.parameters
        slots = max(state.root.n_leaves for state in states)
        place, count = np.zeros((2, len(states), slots), dtype=int)
        for i, state in enumerate(states):
            own = [(next(places), space.data.count(leaf.cell.rows)) for leaf in state.root.leaves()]
            place[i], count[i] = np.transpose(own + own[:1] * (slots - len(own)))
        hyper, sites = jax.tree.map(lambda a: a[place], (prior.hyper, prior.sites))
        # Given the rest, σ² is inverse gamma. "map" takes its centre.
        freedom = hyper.variance_shape + np.maximum(count, 1)
        roots = [state.root for state in states]
        shared = {name for name, is_shared, _ in parameters.signature if is_shared}
        is_map = self._model.sampler == "map"
        is_certain = is_map or space.data.noise_kind == "known"
        roots = list(map(centred, roots)) if is_map else redrawn(space, roots, self._rng)
        return Draws(
            data=space.data,
            covariance=self._target.covariance,
            trees=list(map(space.export, roots)),
            hyper=hyper,
            sites={name: own[:, 0] if name in shared else own for name, own in sites.items()},
            chi_squares=freedom if is_certain else self._rng.chisquare(freedom),
            log_density=np.array([state.log_density for state in states]),
            chains=[chain.checkpoint() for chain in chains],
            signature=parameters.signature,
        )
