"""`TreedGP`: the model's options, and its fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from numpy.typing import ArrayLike

from mads_tgp_jax.arrays import Points, Values
from mads_tgp_jax.checks import one_of, whole_number
from mads_tgp_jax.tgp import kriging
from mads_tgp_jax.tgp.data import Scaling, check_data
from mads_tgp_jax.tgp.device import float64, padded_size
from mads_tgp_jax.tgp.kernels import KERNELS
from mads_tgp_jax.tgp.likelihood import Covariance
from mads_tgp_jax.tgp.parameters import LeafPrior, parameters_of
from mads_tgp_jax.tgp.posterior import Posterior
from mads_tgp_jax.tgp.priors import PRIORS, split_probability
from mads_tgp_jax.tgp.sampler import Chain, Sampler
from mads_tgp_jax.tgp.sweep import Target
from mads_tgp_jax.tgp.tree import Tree, leaf_boxes
from mads_tgp_jax.tgp.tree_space import TreeSpace

_WARM_SHARE = 0.1  # of the burn-in, for chains that carry over


@dataclass(frozen=True, kw_only=True)
class TreedGP:
    """A Bayesian treed Gaussian process.

    Args:
        prior: "wide", "tgp", or a NumPyro model of one leaf's hyperparameters.
        kernel: "separable" or "isotropic" (both Gaussian), or the paper's "exponential".
        mean: Each leaf's mean: "linear" or "constant".
        draws: How many draws to keep, over all chains.
        chains: How many chains to run side by side.
        burn_in: The sweeps of each chain before any is kept.
        thin: The sweeps for each kept draw.
        tree_prior: The probability that a node is split, as a function of its depth.
        min_leaf: The fewest points in a leaf. None is tgp's rule: more than max(10, n + 2).
        max_leaves: The most leaves in a tree. With 1, the model is a plain GP.
    """

    prior: str | LeafPrior = "wide"
    kernel: str = "separable"
    mean: str = "linear"
    draws: int = 200
    chains: int = 4
    burn_in: int = 100
    thin: int = 2
    tree_prior: Callable[[int], float] = split_probability
    min_leaf: int | None = None
    max_leaves: int = 16

    def __post_init__(self) -> None:
        if not callable(self.prior):
            one_of("prior, unless it is a NumPyro model,", self.prior, PRIORS)
        one_of("kernel", self.kernel, KERNELS)
        one_of("mean", self.mean, ("linear", "constant"))
        counts = ["draws", "chains", "burn_in", "thin", "max_leaves"]
        for name in counts + ["min_leaf"] * (self.min_leaf is not None):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), 1))
        if not callable(self.tree_prior):
            raise TypeError(f"tree_prior must be a function of the depth, not {self.tree_prior!r}")
        for depth in range(self.max_leaves):
            if not 0 <= (value := self.tree_prior(depth)) < 1:
                raise ValueError(f"tree_prior({depth}) is {value}, but must be in [0, 1)")

    def fit(self, X: ArrayLike, y: ArrayLike, seed: int | None = 0) -> Posterior:
        """Sample the posterior given `X`, with a row a point, and the response `y`."""
        x, y = check_data(X, y)
        rng = np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))
        return fit_together(self, [(x, y)], len(x), rng)[0]


def target_of(model: TreedGP, n_inputs: int) -> Target:
    """Raises if the model's prior is not usable."""
    prior = model.prior if callable(model.prior) else PRIORS[model.prior]
    with float64():
        parameters = parameters_of(prior, n_inputs)
    return Target(parameters, Covariance(KERNELS[model.kernel], model.mean == "linear"))


def fit_together(
    model: TreedGP,
    datasets: Sequence[tuple[Points, Values]],
    max_points: int,
    rng: np.random.Generator,
    previous: Sequence[Posterior] | None = None,
) -> list[Posterior]:
    """Fit independent models in one batch, going on from the chains of `previous` if given.

    The shapes depend on `max_points` and not on the data, so a refit never compiles.
    """
    n, size = datasets[0][0].shape[1], padded_size(max_points)
    target = target_of(model, n)
    min_leaf = model.min_leaf or max(10, n + 2) + 1
    slots = min(max(size // min_leaf, 1), model.max_leaves)

    scalings = [Scaling.of(*data) for data in datasets]
    x, y, spaces = np.zeros((len(datasets), size, n)), np.zeros((len(datasets), size)), []
    for i, ((inputs, response), scaling) in enumerate(zip(datasets, scalings, strict=True)):
        p = len(response) if scaling.spread else 0  # A constant needs no model.
        x[i, :p], y[i, :p] = scaling.inputs(inputs[:p]), scaling.response(response[:p])
        spaces.append(TreeSpace(inputs[:p], min_leaf, slots, model.tree_prior))

    output = np.repeat(np.arange(len(datasets)), model.chains)
    if previous is None:
        chains = [Chain.fresh(target.parameters, slots, rng) for _ in output]
        burn_in = model.burn_in
    else:
        chains = [chain for posterior in previous for chain in posterior._chains]
        burn_in = max(2, round(_WARM_SHARE * model.burn_in))

    with float64():
        sampler = Sampler(target, [spaces[i] for i in output], x[output], y[output], chains, rng)
        sampler.burn_in(burn_in)
        z, slot, trees = _keep_draws(sampler, -(-model.draws // model.chains), model.thin)
        chains, posteriors = sampler.chains(), []
        for i, scaling in enumerate(scalings):
            own = np.flatnonzero(output == i)
            kept = [(row, chain) for row in range(len(z)) for chain in own][-model.draws :]
            index = tuple(np.transpose(kept))
            own_trees = [trees[row][chain] for row, chain in kept]
            draws = _complete(target, scaling, x[i], y[i], z[index], slot[index], own_trees, rng)
            best = float(datasets[i][1].min(initial=np.inf))
            own_chains = [chains[chain] for chain in own]
            posteriors.append(
                Posterior(target.covariance, scaling, x[i], best, draws, own_trees, own_chains)
            )
    return posteriors


def _keep_draws(
    sampler: Sampler, count: int, thin: int
) -> tuple[np.ndarray, np.ndarray, list[list[Tree]]]:
    """z, the points' slots and the tree, each indexed by draw and then by chain."""
    z, slot, trees = [], [], []
    for _ in range(count):
        for _ in range(thin):
            sampler.sweep()
        z.append(sampler.position.z)
        slot.append(sampler.slots_of_points(sampler.layouts))
        trees.append([layout.tree for layout in sampler.layouts])
    return np.array(z), np.array(slot), trees


def _complete(
    target: Target,
    scaling: Scaling,
    x: Points,
    y: Values,
    z: np.ndarray,
    slot: np.ndarray,
    trees: list[Tree],
    rng: np.random.Generator,
) -> kriging.Draws:
    """Add what prediction needs, with a draw of each leaf's σ² from its inverse gamma."""
    hyper, weights, squares = jax.device_get(kriging.solve(target, x, y, z, slot))
    slots = squares.shape[1]
    count = (slot[..., None] == np.arange(slots)).sum(axis=1)
    sigma2 = (hyper.variance_scale + squares) / rng.chisquare(
        hyper.variance_shape + count + (count == 0)
    )
    boxes = {tree: scaling.inputs(leaf_boxes(tree, slots, x.shape[1])) for tree in set(trees)}
    return kriging.Draws(slot, np.array([boxes[tree] for tree in trees]), hyper, sigma2, weights)
