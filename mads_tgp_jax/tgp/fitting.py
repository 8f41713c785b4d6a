"""A fit from start to end: the search for trees, burn-in, and the record of the draws."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from mads_tgp_jax._common.progress import progress_bar
from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.device import padded_size
from mads_tgp_jax.tgp.draws import Checkpoint, Draws, count_searches, search_of_each
from mads_tgp_jax.tgp.greedy.joining import as_one_leaf
from mads_tgp_jax.tgp.leaves.parts import Parts
from mads_tgp_jax.tgp.options import TreedGPOptions, parts_of, run_length_of, tree_prior_of
from mads_tgp_jax.tgp.sampling import ahead
from mads_tgp_jax.tgp.sampling.batches import DeviceTable, padded_sizes
from mads_tgp_jax.tgp.sampling.noise_scales import ScaleSampler, with_scales
from mads_tgp_jax.tgp.sampling.sampler import Chains, Sampler
from mads_tgp_jax.tgp.sampling.starts import TreeFinder, TreeSearch, carried_over, fresh_start
from mads_tgp_jax.tgp.sampling.target import Density, Target
from mads_tgp_jax.tgp.training import ROUNDS, Trainer
from mads_tgp_jax.tgp.trees import boundaries, learning
from mads_tgp_jax.tgp.trees.arrays import Trees, joined
from mads_tgp_jax.tgp.trees.prior import TreeArrays
from mads_tgp_jax.tgp.trees.space import TreeSpace
from mads_tgp_jax.tgp.trees.tree import LARGEST_LEAF

_WARM_SHARE = 0.1  # of the burn-in, for chains that carry over
_JOINED_SIZES = 252, 504, 1008, LARGEST_LEAF  # few, since each compiles
_NO_WEIGHT = 1e-14  # 1 / a noise scale that outweighs even the least nugget
_TRAINING_STEPS = 4  # of the chains, in each round of training
_OUTGROWN = 2  # Data that have grown so many times are fitted from nothing.


class Fit:
    """Independent models of several outputs, sampled together. Use it inside `float64`.

    An output's chains go on from those of its `previous` draws, if it has any. `bar` counts the
    steps. `pad_to`, the most points of an output, fixes the size of every leaf's arrays, so that
    later fits reuse the compiled code. `parts` are the model's, if they were traced earlier.
    Where the likelihood is a mixture, the `suspects` among the points start with no weight.
    """

    def __init__(
        self,
        model: TreedGPOptions,
        datasets: Sequence[Dataset],
        previous: Sequence[Draws | None],
        pad_to: int | None,
        rng: np.random.Generator,
        bar: Any = None,
        parts: Parts | None = None,
        suspects: Sequence[int] = (),
    ) -> None:
        self._model, self._rng = model, rng
        self._bar: Any = progress_bar(False) if bar is None else bar
        self._bar.total = self._steps = 0
        first = datasets[0]
        n, points = first.x.shape[1], pad_to or first.modelled or len(first.x)
        self.length = run_length_of(model, points, is_refit=pad_to is not None)
        prior = tree_prior_of(model, points, n, first)
        self._target = Target(*(parts or parts_of(model, n, first)))
        covariance = self._target.covariance
        # Each chain has noise scales of its own, and so its own copy of the data.
        self._mixes = covariance.mixture is not None and model.sampler != "map" and first.modelled
        self._copies = copies = self.length.chains if self._mixes else 1
        spaces = [TreeSpace(data, prior) for data in datasets]
        self._arrays = TreeArrays([space for space in spaces for _ in range(copies)])
        stride, largest = self._arrays.stride, int(min(points, prior.max_leaf))
        tables = [data.table(covariance) for data in datasets]
        blocks = [np.pad(table, ((0, stride - len(table)), (0, 0))) for table in tables]
        sizes = padded_sizes(largest) if pad_to is None else (padded_size(largest),)
        self._table = partial(DeviceTable, np.concatenate(np.repeat(blocks, copies, axis=0)), n)
        self._density = Density(self._target, self._table(sizes))
        if covariance.mixture:
            weights = np.where(np.isin(np.arange(stride), suspects), _NO_WEIGHT, 1.0)
            self._density.table.weigh(np.tile(weights, len(self._arrays.spaces)))
        self._trainer = Trainer(self._density, model, datasets, stride, previous, pad_to, rng)
        self._finder = TreeFinder(self._density, copies * stride, rng, self._bar)
        sampler = ScaleSampler if self._mixes else Sampler
        self._sampler = sampler(self._density, self._arrays, model.sampler.upper(), points, rng)
        self._previous, self._is_refit = list(previous), pad_to is not None
        if not self._is_refit and (earlier := previous[0]):
            carried_over(earlier, first, self._target.parameters)  # It raises if they do not match.
            if first.modelled >= _OUTGROWN * earlier.data.modelled:
                self._previous = [None]
        self.kept: list[Trees] = []  # of each output; its chains take turns, and end together
        self.capped: Trees | None = None  # the states that were kept before `lift_cap`

    def run(self) -> None:
        """Finds a first tree for each chain, and then samples, or climbs to the mode for "map"."""
        is_map, (chains, burn_in, _) = self._model.sampler == "map", self.length
        count = chains if is_map else count_searches(chains)
        groups = [self._searches(output, count) for output in range(len(self._previous))]
        searches = [search for group in groups for search in group]
        if fresh := [search for search in searches if self._previous[search.output] is None]:
            self._finder.find_trees(fresh, self._sampler.expect)
        if warm := [search for search in searches if search not in fresh]:
            self._finder.refit(warm)
            if not self._is_refit:
                start = fresh_start(self._target.parameters, self._rng)
                self._finder.rescue(warm, TreeSearch(self.space, 0, start))
        if self._target.covariance.params.values:
            self._train(groups)
        if is_map:
            self._chains = self._at_best_modes(searches, count)
            self.kept = [self._chains.trees.take([output]) for output in range(len(groups))]
        else:
            self._finder.make_finite(fresh + warm)
            self._chains = self._chains_from([g[i % count] for g in groups for i in range(chains)])
            steps = burn_in if fresh else max(2, round(_WARM_SHARE * burn_in))
            self._sampler.tune(self._chains, steps, self._bar)
            self._sample()
        ahead.wait_for_all()

    def take_over(self, joint: "Fit", output: int) -> None:
        """In place of `run`: goes on from where one output of a `joint` fit has come to."""
        count = self.length.chains
        ends = joint._starts_at(joint._chains.trees)[output * count :][:count]
        self._chains = self._chains_from([TreeSearch(self.space, 0, end) for end in ends])
        kept = joint.kept[output]
        self.kept = [kept._replace(order=kept.order - output * joint._arrays.stride)]

    def run_on(self, factor: int) -> None:
        """Drops the states so far, tunes again, and keeps new ones `factor` times as far apart."""
        self._sampler.tune(self._chains, self.length.burn_in, self._bar)
        self.length = self.length._replace(thin=factor * self.length.thin)
        self._sample()

    def draws(self, plain: Trees | None = None) -> list[Draws]:
        """The record of each output. The state of a `plain` GP comes after those of the chains."""
        checkpoints = self._starts_at(self._chains.trees)
        each = len(checkpoints) // len(self.kept)
        return [
            self._record(kept, plain, checkpoints[output * each :][:each])
            for output, kept in enumerate(self.kept)
        ]

    @property
    def space(self) -> TreeSpace:
        """Of the first output. The public methods from here on are for a fit that has no other."""
        return self._arrays.spaces[0]

    def left_out(self, trees: Trees) -> Float[np.ndarray, "2 trees points"]:
        """Each point's error when the others predict it, and the variance expected of it."""
        leaves = trees.leaves()
        found, is_point = self._density.expand(leaves, trees.shared), leaves.rows >= 0
        result = np.empty((2, len(trees.order), self.space.data.modelled))
        places = leaves.tree[is_point.nonzero()[0]], leaves.rows[is_point]
        result[:, *places] = found.errors[is_point], found.variances[is_point]
        return result

    def record(self, trees: Trees) -> Draws:
        """Some states as draws, which no chain goes on from."""
        return self._record(trees, None, [])

    def plain_mode(self) -> Trees | None:
        """A single leaf at its mode, unless the user's cap forbids one."""
        data, prior = self.space.data, self.space.prior
        if self.capped is not None:
            search = TreeSearch(self.space, 0, self._starts_at(self.kept[0].take([-1]))[0])
            search.root = as_one_leaf(self.space.without_cap(), search.root)
            trees = self._chains_from(self._finder.tune_large([search])).trees
            trees.log_prior[:] = trees.log_given_tree[:] = 0.0
            return trees
        if data.modelled > prior.max_leaf:
            return None
        start = fresh_start(self._target.parameters, self._rng)
        search = TreeSearch(TreeSpace(data, replace(prior, max_leaves=1)), 0, start)
        self._finder.find_trees([search], lambda points: None)
        return self._at_best_modes([search], 1).trees

    def lift_cap(self) -> None:
        """Replaces the kept states by ones without the splits that the cap alone made.

        Large leaves are dear to factor, so each search gives only its last state. Its draws still
        differ in σ², and in where a boundary lies between the data.
        """
        self.capped = self.kept[0]
        search = search_of_each(len(self.capped.order), len(self._chains.curvature))
        last = self.capped.take([np.flatnonzero(search == i)[-1] for i in np.unique(search)])
        searches = [TreeSearch(self.space, 0, start) for start in self._starts_at(last)]
        table = self._table(_JOINED_SIZES, self._density.table.params)
        self._finder = self._finder.with_table(table)
        ends = self._chains_from(self._finder.lift_cap(searches)).trees
        ends.log_prior[:], ends.log_given_tree[:] = last.log_prior, last.log_given_tree
        ends.sites[:] = last.sites
        self.kept = [ends.take(search)]

    def with_capped(self, draws: Draws) -> Draws:
        """Puts the capped chains before the stacked `draws` of a lifted cap, for diagnostics."""
        if self.capped is None or draws.stacking is None:
            return draws
        both = self.record(self.capped).followed_by(draws)
        rows = len(self.capped.order) + draws.stacking.rows
        return replace(both, stacking=draws.stacking._replace(rows=rows))

    def _searches(self, output: int, count: int) -> list[TreeSearch]:
        """An output's searches, at its earlier chains' trees or else at a single leaf."""
        parameters, space = self._target.parameters, self._arrays.spaces[output * self._copies]
        if (earlier := self._previous[output]) is None:
            starts = [fresh_start(parameters, self._rng) for _ in range(count)]
        else:
            starts = carried_over(earlier, space.data, parameters)
        return [TreeSearch(space, output, starts[i % len(starts)]) for i in range(count)]

    def _train(self, groups: list[list[TreeSearch]]) -> None:
        """Rounds of training. Half way and at the end, the searches look for trees that suit the
        params as they then are.
        """
        trainer, is_map, count = self._trainer, self._model.sampler == "map", len(groups[0])
        searches = [search for group in groups for search in group]
        starts = [group[i % count] for group in groups for i in range(self.length.chains)]
        while trainer.is_on:
            self._finder.make_finite(searches)
            self._chains = self._chains_from(starts)
            for _ in range(ROUNDS // 2):
                if is_map:
                    self._chains = self._at_best_modes(searches, count)
                else:
                    self._sampler.tune(self._chains, _TRAINING_STEPS, self._bar)
                if not trainer.step(self._chains.trees):
                    break
            if not is_map:
                for search, end in zip(starts, self._starts_at(self._chains.trees), strict=True):
                    vars(search).update(vars(TreeSearch(search.space, search.output, end)))
            self._finder.refit(searches)
        parts = Parts(self._target.parameters, self._target.covariance)
        self._target = Target(*parts.given(trainer.result()))

    def _at_best_modes(self, searches: Sequence[TreeSearch], count: int) -> Chains:
        """Of each `count` searches in a row, the one whose tree has the most evidence."""
        evidence = np.reshape(self._finder.climb(searches), (-1, count))
        best = count * np.arange(len(evidence)) + evidence.argmax(axis=1)
        chains = self._chains_from([searches[i] for i in best])
        chains.trees.log_given_tree[:] = evidence.max(axis=1) - chains.trees.log_prior
        return chains

    def _chains_from(self, searches: Sequence[TreeSearch]) -> Chains:
        """A chain at each search's tree. A search may start several."""
        states = [(s.output, s.root, s.shared, s.curvature, s.step_size) for s in searches]
        outputs, roots, shared, curvature, step_sizes = zip(*states, strict=True)
        blocks = self._copies * np.array(outputs) + np.arange(len(outputs)) % self._copies
        with np.errstate(divide="ignore", invalid="ignore"):
            trees = self._arrays.of(blocks.tolist(), roots, np.array(shared))
        if self._mixes:
            trees = trees._replace(scales=1 / self._density.table.weights(np.sort(trees.order)))
        learning.start_sites(self._arrays, trees, self._rng)
        spread = self._target.parameters.leaf.spread
        return Chains(trees, np.array(curvature), np.array(step_sizes), spread)

    def _sample(self) -> None:
        """Each chain keeps its share of the model's draws, one in every `thin` steps."""
        (count, _, thin), chains = self.length, self._chains
        turns, each = [], np.arange(len(chains.curvature))
        self._bar.total += thin * (draws := -(-self._model.draws // count))
        for _ in range(draws):
            chains.trees.statistics[:, 0] = 0  # No trajectory has diverged since the last draw.
            for _ in range(thin):
                self._sampler.step(chains, self._steps)
                self._steps += 1
                self._bar.update()
            turns.append(chains.trees.take(each))
        states = joined(turns)
        by_output = np.arange(draws * len(each)).reshape(draws, -1, count).swapaxes(0, 1)
        self.kept = [states.take(rows.ravel()[-self._model.draws :]) for rows in by_output]

    def _starts_at(self, trees: Trees) -> list[Checkpoint]:
        """For a later start from these trees, each with the tuning of the chain in its row."""
        chains = self._chains
        z = np.split(trees.z[trees.leaf_nodes()], trees.n_leaves.cumsum()[:-1])
        columns = self._arrays.export(trees), trees.shared.copy(), z, chains.step_size.tolist()
        return list(map(Checkpoint, *columns, chains.curvature))

    def _record(self, kept: Trees, plain: Trees | None, chains: list[Checkpoint]) -> Draws:
        """Turns states into draws, each with its σ² and with fresh boundaries between the data."""
        trees, sampled = joined([kept] if plain is None else [kept, plain]), len(kept.order)
        parameters = self._target.parameters
        data = self._arrays.spaces[trees.order[0, 0] // self._arrays.stride].data
        leaves, n_leaves = trees.leaves(), trees.n_leaves
        # A free slot repeats the first leaf.
        slots = np.arange(n_leaves.max())
        leaf = (n_leaves.cumsum() - n_leaves)[:, None] + slots * (slots < n_leaves[:, None])
        prior = parameters.constrained(np.hstack([trees.shared[leaves.tree], leaves.z]))
        hyper, sites = jax.tree.map(lambda a: a[leaf], (prior.hyper, prior.sites))
        # Given the rest, σ² is inverse gamma. At a mode, it takes its centre.
        counts = data.count(np.where(leaves.rows < 0, -1, leaves.rows % self._arrays.stride))
        chi_squares = hyper.variance_shape + np.maximum(counts, 1)[leaf]
        if self._model.sampler == "map":
            boundaries.centre(trees)
        else:
            boundaries.redraw(self._arrays, trees, self._rng)
            if data.noise_kind != "known":
                chi_squares[:sampled] = self._rng.chisquare(chi_squares[:sampled])
        shared = {name for name, is_shared, _ in parameters.signature if is_shared}
        log_learnt, learnt = learning.values_of(self._arrays, trees)  # the tree prior's sites
        draws = Draws(
            data=data,
            covariance=self._target.covariance,
            trees=self._arrays.export(trees),
            hyper=hyper,
            sites={k: a[:, 0] if k in shared else a for k, a in sites.items()} | learnt,
            chi_squares=chi_squares,
            log_density=trees.log_prior + trees.log_given_tree + log_learnt,
            statistics=trees.statistics,
            chains=chains,
            signature=parameters.signature + [[name, True, [0]] for name in learnt],
        )
        return with_scales(draws, trees.scales, self._rng) if self._mixes else draws
