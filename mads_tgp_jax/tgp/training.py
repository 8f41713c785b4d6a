"""Fits a model's params to the marginal likelihood, with optax, while the chains sample the rest.

This is Monte Carlo expectation-maximization (Wei and Tanner, 1990). By Fisher's identity, the
gradient of log p(y | params) is the posterior mean of that of log p(y, tree, sites | params). So a
round moves the chains, and then the optimizer climbs the mean of that density over their states.

Many weights can fit the marginal likelihood too well, and then the errors at the data say little of
those at new points. So a few replicas of the params are trained alongside, each without one fold of
the points. Their errors at those points tell which round to keep, and what to add to the variance.
"""

import functools
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mads_tgp_jax._common.arrays import Values
from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.leaves import extra_terms, trainable
from mads_tgp_jax.tgp.leaves.trainable import ByName, Params
from mads_tgp_jax.tgp.options import TreedGPOptions
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.replicates import point_numbers
from mads_tgp_jax.tgp.sampling.ascent import STEPS, Ascent
from mads_tgp_jax.tgp.sampling.diagnostics import ConvergenceWarning
from mads_tgp_jax.tgp.sampling.target import Density
from mads_tgp_jax.tgp.trees.arrays import Trees

ROUNDS = 16  # usually
_MOST_ROUNDS = 48  # for params that are still on their way
_STRAIGHT = 0.7  # of its path, which such a param has come. A random walk comes half as far.
_LEAST_GAIN = 0.01  # in log density, for a round that was of use
_PATIENCE = 4  # rounds, in which params that overfit may fail to predict better
_NEARLY = 1.05  # times the least error. A round's error varies so much with the chains' states.
_FOLDS = 4
_MOST_CHAINS = 8  # of an output, in the objective of one round
_CLEARLY = 2.0  # standard errors
_POOLED = 20  # points' worth of the whole data's excess, in that of each leaf
_LEAST_EXCESS = 0.2  # of the squared errors. Less is chance, or too little to matter.


@functools.cache
def default_optimizer() -> Any:
    """Adam, with steps of 0.01 near 0 and of 3% far from it, so that a param can cover decades."""
    import optax

    def relative(step: Array, value: Array) -> Array:
        return step * jnp.hypot(1, 3 * value)

    return optax.chain(optax.adam(0.01, b2=0.99), optax.stateless_with_tree_map(relative))


class _Round(NamedTuple):
    """The params after a round, and each point's squared error when the others predict it."""

    values: ByName
    free: Values  # the same, unconstrained and flat
    gain: float  # in log density
    unseen: Values  # with the replica that was trained without it
    seen: Values  # with the params themselves

    @property
    def error(self) -> float:
        """The mean absolute one, since a few points on the wrong side of a split sway a square."""
        return float(np.sqrt(self.unseen).mean())

    @property
    def is_optimistic(self) -> bool:
        return bool(self.unseen.mean() > (1 + _LEAST_EXCESS) * self.seen.mean())

    @property
    def overfits(self) -> bool:
        """Whether the unseen errors are larger, and at more points than chance would explain."""
        shares = (self.unseen - self.seen) / (self.unseen + self.seen + 1e-300)
        is_clear = shares.mean() > _CLEARLY * shares.std() / np.sqrt(len(shares))
        return is_clear and self.is_optimistic


class Trainer:
    """Trains the params of a fit, which all its outputs share. Use it inside `float64`.

    They start from those of the `earlier` draws, if there are any. The table of `density` always
    has their present values.
    """

    def __init__(
        self,
        density: Density,
        model: TreedGPOptions,
        datasets: Sequence[Dataset],
        stride: int,
        previous: Sequence[Draws | None],
        pad_to: int | None,
        rng: np.random.Generator,
    ) -> None:
        self._density, self._rng, self._data = density, rng, datasets[0]
        earlier, is_refit = next(filter(None, previous), None), pad_to is not None
        self._earlier, self._is_refit, self._rounds = earlier, is_refit, list[_Round]()
        first = density.target.covariance.params
        values, self._refits = first.values, 0
        if first.constraints and earlier:
            values = trainable.carried_over(earlier.covariance.params.values, first)
            self._refits = is_refit * (earlier.covariance.params.refits + 1)
        density.table.params = jax.device_put(values)
        # New values compile the predictions anew, so an optimizer trains in fit 1, 2, 4, 8, ...
        is_due = not self._refits & (self._refits + 1)
        self.is_on = bool(first.constraints) and is_due and self._data.modelled > 0
        if self.is_on:
            optimizer = model.optimizer or default_optimizer()
            self._ascent = Ascent(density.target, optimizer, density.table.n_inputs)
            self._progress = [self._ascent.start(values)] * (1 + _FOLDS)
            self._fold = np.full((len(datasets), stride), -1)
            for folds, data in zip(self._fold, datasets, strict=True):
                point = point_numbers(data.scaled_x)  # Replicates are held out together.
                folds[: len(point)] = rng.permutation(point.max() + 1)[point] % _FOLDS

    def step(self, trees: Trees) -> bool:
        """One round, over the chains' present states. Says whether another is due."""
        table, (outputs, stride) = self._density.table, self._fold.shape
        advance = functools.partial(self._ascent.advance, rng=self._rng)
        chains = np.arange(len(trees.order)).reshape(outputs, -1)
        some = trees.take(self._rng.permutation(chains, axis=1)[:, :_MOST_CHAINS].ravel())
        main = self._progress[0] = advance(self._progress[0], table, some.leaves(), some.shared)
        squares = np.zeros((2, outputs, stride))
        for fold in range(_FOLDS):  # Each replica follows one chain of each output.
            some = trees.take(chains[:, fold % chains.shape[1]])
            leaves = some.leaves()
            place = np.broadcast_arrays(leaves.tree[:, None], leaves.rows % stride)
            is_held = (leaves.rows >= 0) & (self._fold[*place] == fold)
            kept = leaves._replace(rows=np.where(is_held, -1, leaves.rows))
            replica = advance(self._progress[1 + fold], table, kept, some.shared)
            self._progress[1 + fold] = replica
            for found, progress in zip(squares, (replica, main), strict=True):
                table.params = progress.values
                errors = self._density.expand(leaves, some.shared).errors[is_held]
                # A point with a large noise scale has little say.
                weights = table.weights(leaves.rows[is_held]).clip(0, 1)
                found[*(index[is_held] for index in place)] = weights * errors**2
        gain, free = jax.device_get((main.gain, main.free))
        if np.isnan(gain) and not self._rounds:
            raise FloatingPointError(
                "the marginal likelihood has no finite gradient in the params: check their first "
                "values, and that each has the constraint that it needs"
            )
        squares = np.where(np.isfinite(squares).all(axis=0), squares, 0.0)[:, self._fold >= 0]
        free = np.concatenate(jax.tree.leaves(free), axis=None)
        self._rounds.append(_Round(main.values, free, gain * squares.shape[1], *squares))
        self.is_on = len(self._rounds) < ROUNDS or self._has_far_to_go()
        table.params = main.values if self.is_on else self._chosen().values
        return self.is_on

    def result(self) -> Params:
        """The trained params. The excess is that of the first output."""
        excess = np.zeros(self._data.modelled)
        if any(each.overfits for each in self._rounds) and (last := self._chosen()).is_optimistic:
            excess += (last.unseen - last.seen)[: len(excess)]
        excess = _with_earlier(excess, self._earlier, self._data)
        return Params(jax.device_get(self._density.table.params), {}, excess, self._refits)

    def _chosen(self) -> _Round:
        """The last round that did not overfit, or whose unseen errors were nearly the least."""
        most = _NEARLY * min(each.error for each in self._rounds)
        return [each for each in self._rounds if each.error <= most or not each.overfits][-1]

    def _has_far_to_go(self) -> bool:
        """Whether some param keeps its direction, and gains. Params that overfit must also have
        had their least unseen errors of late.
        """
        rounds, recent = self._rounds, self._rounds[-1 - ROUNDS // 2 :]
        steps = np.diff([each.free for each in recent], axis=0)
        is_straight = np.abs(steps.sum(axis=0)) > _STRAIGHT * np.abs(steps).sum(axis=0)
        is_moving = is_straight.any() and np.mean([each.gain for each in recent]) > _LEAST_GAIN
        if rounds[-1].overfits:
            is_moving &= np.argmin([each.error for each in rounds]) >= len(rounds) - _PATIENCE
        elif is_moving and len(rounds) == _MOST_ROUNDS and not self._is_refit:
            message = (
                f"the params were still moving after {STEPS * _MOST_ROUNDS:,} steps: start them "
                "nearer, give warm_start this posterior, or try optimizer=optax.lbfgs()"
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return bool(is_moving) and len(rounds) < _MOST_ROUNDS


def _with_earlier(excess: Values, earlier: Draws | None, data: Dataset) -> Values:
    """No replica can unsee what a warm start's params saw, so those points keep their excess."""
    if not (earlier and data.modelled and earlier.covariance.params.excess.any()):
        return excess
    old, new = (list(map(tuple, np.column_stack([d.x, d.y]))) for d in (earlier.data, data))
    is_old = data.by_point(np.array(list(map(set(old).__contains__, new)))) > 0
    units = (earlier.data.scaling.spread / data.scaling.spread) ** 2
    lacking = units * earlier.covariance.params.excess.mean() - is_old @ excess / max(
        is_old.sum(), 1
    )
    return excess + is_old * max(lacking, 0.0)


def with_training_error(draws: Draws) -> Draws:
    """The same draws, if their params predict new points as well as they do the data.

    Otherwise each leaf's function gets an independent error at each new point. Its variance is the
    mean excess of the leaf's points, drawn towards that of all. Call it inside `float64`.
    """
    covariance, hyper = draws.covariance, draws.hyper
    if not (excess := covariance.params.excess).any():
        return draws
    sites = np.dstack([hyper.sites, np.zeros(hyper.nugget.shape)])
    covariance = replace(covariance, layout=(*covariance.layout, (extra_terms.WHITE, ())))
    draws = replace(draws, covariance=covariance, hyper=hyper._replace(sites=sites))
    factors = Factors(draws, None)
    sigma2 = factors.sigma2()
    for leaf in factors.leaves:  # Draws that share a leaf go on sharing it.
        uses = tuple(np.transpose(leaf.uses))
        mean = (excess[leaf.rows].sum() + _POOLED * excess.mean()) / (len(leaf.rows) + _POOLED)
        sites[uses[0], factors.origins[uses], -1] = max(mean, 0.0) / sigma2[uses].mean()
    return draws
