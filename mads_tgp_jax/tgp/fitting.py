"""A fit from start to end: burn-in, the steps that are kept, and the record of their draws."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from mads_tgp_jax._common.progress import progress_bar
from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.device import find_device, is_accelerator, padded_size
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.leaves.parameters import Evaluated
from mads_tgp_jax.tgp.options import parts_of, tree_prior_of
from mads_tgp_jax.tgp.sampling.batches import SIZES, Table
from mads_tgp_jax.tgp.sampling.burn_in import BurnIn
from mads_tgp_jax.tgp.sampling.chain import Chain, Checkpoint, State
from mads_tgp_jax.tgp.sampling.sampler import Sampler
from mads_tgp_jax.tgp.sampling.target import LeafState, Target, prior_at
from mads_tgp_jax.tgp.trees.boundaries import centred, redrawn
from mads_tgp_jax.tgp.trees.space import TreeSpace
from mads_tgp_jax.tgp.warm_start import carried_over

if TYPE_CHECKING:
    from mads_tgp_jax.tgp.model import TreedGP

_LEFT_OUT_STATES = 3  # of each chain, by which it is judged
_WARM_SHARE = 0.1  # of the burn-in, for chains that carry over


class LeftOut(NamedTuple):
    """Each point's error when the others predict it, and the variance that is expected of it."""

    errors: Float[np.ndarray, "chains states points"]
    variances: Float[np.ndarray, "chains states points"]


class Fit:
    """Independent models of several outputs, sampled together. Use it inside `float64`.

    An output's chains go on from those of its `previous` draws, if it has any. `bar` counts the
    steps. A series of fits with one `room`, the most points of an output, pads every leaf to that:
    so only the first compiles.
    """

    def __init__(
        self,
        model: "TreedGP",
        datasets: Sequence[Dataset],
        previous: Sequence[Draws | None],
        room: int | None,
        rng: np.random.Generator,
        bar: Any = None,
    ) -> None:
        self._model = model
        self._rng = rng
        self.thin = model.thin
        self._bar: Any = progress_bar(False) if bar is None else bar
        self._bar.total = self._steps = 0
        first = datasets[0]
        n = first.x.shape[1]
        points = room or first.modelled or len(first.x)
        prior = tree_prior_of(model, points, n, first)
        self._target = Target(*parts_of(model, n, first))
        tables = [data.table(model.units) for data in datasets]
        sizes = SIZES if room is None else (padded_size(int(min(room, prior.max_leaf))),)
        table = Table(np.concatenate(tables), n, sizes, is_accelerator(find_device(None)))
        self._sampler = Sampler(self._target, model.sampler.upper(), table, points, rng)
        self._burn_in = BurnIn(self._sampler, self._bar)
        self.chains: list[Chain] = []
        self._warm: list[Chain] = []
        offset = 0
        for data, earlier in zip(datasets, previous, strict=True):
            self._add_chains(TreeSpace(data, prior), offset, earlier)
            offset += data.modelled
        self._states: dict[Chain, list[State]] = {chain: [] for chain in self.chains}

    def run(self) -> None:
        model, burn_in = self._model, self._burn_in
        if fresh := [chain for chain in self.chains if chain not in self._warm]:
            burn_in.find_trees(fresh)
        if self._warm:
            burn_in.refit(self._warm)
        if model.sampler == "map":
            burn_in.climb(self.chains)
            self._states = {chain: [chain.state] for chain in self.chains}
            return
        if fresh:
            burn_in.tune(fresh, model.burn_in)
        if self._warm:
            burn_in.tune(self._warm, max(2, round(_WARM_SHARE * model.burn_in)))
        self._sample()

    def run_on(self) -> None:
        """Drop the states so far as burn-in, tune again, and keep new ones at twice the spacing."""
        self._burn_in.tune(self.chains, self._model.burn_in)
        self.thin *= 2
        self._sample()

    def _sample(self) -> None:
        """Each chain keeps its share of the model's draws, one in every `thin` steps."""
        count = -(-self._model.draws // self._model.chains)
        self._bar.total += self.thin * count
        self._states = {chain: [] for chain in self.chains}
        for _ in range(count):
            for _ in range(self.thin):
                self._sampler.step(self.chains, self._steps)
                self._steps += 1
                self._bar.update()
            for chain in self.chains:
                self._states[chain].append(chain.state)

    @property
    def space(self) -> TreeSpace:
        """Of the first output. This and the next three methods are for a fit that has no other."""
        return self.chains[0].space

    def has_split(self) -> bool:
        return any(state.root.children for states in self._states.values() for state in states)

    def left_out(self, state: State | None = None) -> LeftOut:
        """At a few states of each chain, from the last one back.

        Given a `state`, it is that of one chain which stayed there.
        """
        step = math.ceil(len(self._states[self.chains[0]]) / _LEFT_OUT_STATES)
        chosen = [states[::-step] for states in self._states.values()]
        count = len(chosen[0])
        if state is not None:
            chosen = [[state]]
        places, leaves = [], []
        for i, states in enumerate(chosen):
            for j, (root, shared, _) in enumerate(states):
                for leaf in root.leaves():
                    places.append((i, j, leaf.cell.rows))
                    leaves.append(LeafState(leaf.cell.rows, shared, leaf.z))
        result = np.empty((2, len(chosen), len(chosen[0]), self.space.data.modelled))
        errors, variances = result
        for at, found in zip(places, self._target.expand(self._sampler.table, leaves), strict=True):
            errors[at], variances[at] = found.errors, found.variances
        return LeftOut(*result.repeat(count // len(chosen[0]), axis=2))

    def plain_mode(self) -> State | None:
        """A single leaf at its mode, unless the data are too many for one."""
        data, prior, parameters = self.space.data, self.space.prior, self._target.parameters
        if data.modelled > prior.max_leaf:
            return None
        space = TreeSpace(data, replace(prior, max_leaves=1))
        start = Checkpoint.fresh(parameters, self._rng)
        chain = Chain(space, 0, space.cell(np.arange(data.modelled)), start, parameters)
        self._burn_in.find_trees([chain])
        self._burn_in.climb([chain])
        return chain.state

    def draws(self, plain: State | None = None) -> list[Draws]:
        """Of each output. The state of a `plain` GP comes after the chains'."""
        count, outputs = self._model.chains, []
        for first in range(0, len(self.chains), count):
            chains = self.chains[first : first + count]
            if self._model.sampler == "map":
                chains = [max(chains, key=lambda chain: chain.log_density)]
            turns = zip(*(self._states[chain] for chain in chains), strict=True)
            states = list(itertools.chain(*turns))[-self._model.draws :]
            outputs.append((chains, states if plain is None else [*states, plain]))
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
            starts = carried_over(earlier, data, parameters)
        cell = space.cell(np.arange(data.modelled))
        for i in range(count):
            start = starts[i % len(starts)] if starts else Checkpoint.fresh(parameters, self._rng)
            self.chains.append(Chain(space, offset, cell, start, parameters))
            if starts:
                self._warm.append(self.chains[-1])

    def _record(
        self, chains: list[Chain], states: list[State], prior: Evaluated, places: Iterator[int]
    ) -> Draws:
        space, parameters = chains[0].space, self._target.parameters
        slots = max(state.root.n_leaves for state in states)
        place, count = np.zeros((2, len(states), slots), dtype=int)
        for i, state in enumerate(states):
            leaves = [(next(places), space.data.count(n.cell.rows)) for n in state.root.leaves()]
            # A free slot repeats the first leaf.
            place[i], count[i] = np.transpose(leaves + leaves[:1] * (slots - len(leaves)))
        hyper, sites = jax.tree.map(lambda a: a[place], (prior.hyper, prior.sites))
        # Given the rest, σ² is inverse gamma. "map" takes its centre.
        freedom = hyper.variance_shape + np.maximum(count, 1)
        roots = [state.root for state in states]
        shared = {name for name, is_shared, _ in parameters.signature if is_shared}
        is_map = self._model.sampler == "map"
        is_certain = is_map or space.data.noise_kind == "known"
        roots = list(map(centred, roots)) if is_map else redrawn(space, roots, self._rng)
        chi_squares = freedom if is_certain else self._rng.chisquare(freedom)
        chi_squares[self._model.draws :] = freedom[self._model.draws :]  # a plain GP's mode
        return Draws(
            data=space.data,
            covariance=self._target.covariance,
            trees=list(map(space.export, roots)),
            hyper=hyper,
            sites={k: values[:, 0] if k in shared else values for k, values in sites.items()},
            chi_squares=chi_squares,
            log_density=np.array([state.log_density for state in states]),
            chains=[chain.checkpoint() for chain in chains],
            signature=parameters.signature,
        )
