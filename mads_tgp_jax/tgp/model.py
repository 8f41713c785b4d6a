"""`TreedGP`: the model's options, and its fit."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from mads_tgp_jax._common.checks import one_of, whole_number
from mads_tgp_jax.tgp.data import Dataset, check_data, column_names
from mads_tgp_jax.tgp.device import float64, padded_size
from mads_tgp_jax.tgp.fitted import Fitted
from mads_tgp_jax.tgp.leaves.kernels import KernelFunction, kernel_of
from mads_tgp_jax.tgp.leaves.likelihood import Covariance
from mads_tgp_jax.tgp.leaves.parameters import Hyper, LeafPrior, Parameters, parameters_of
from mads_tgp_jax.tgp.leaves.priors import PRIORS, split_probability
from mads_tgp_jax.tgp.posterior import Posterior
from mads_tgp_jax.tgp.sampling.diagnostics import LEAST_DRAWS, R_HAT_LIMIT, ConvergenceWarning
from mads_tgp_jax.tgp.sampling.mode import ModeFinder
from mads_tgp_jax.tgp.sampling.sampler import Chain, Kept, Sampler, padded_slots
from mads_tgp_jax.tgp.sampling.sweep import Target
from mads_tgp_jax.tgp.trees.space import TreeSpace

_WARM_SHARE = 0.1  # of the burn-in, for chains that carry over


@dataclass(frozen=True, kw_only=True)
class TreedGP:
    """A Bayesian treed Gaussian process.

    Args:
        prior: "wide", "tgp", "lognormal", "saas", or a NumPyro model of one leaf.
        kernel: "separable" or "isotropic" (both Gaussian), the paper's "exponential", "matern32",
            "matern52", "none" for leaves without a GP, or a function `k(u, v)` of two points that
            have been divided by their lengthscales.
        mean: Each leaf's mean: "linear" or "constant".
        tree_prior: The probability that a node is split, as a function of its depth.
        min_leaf: The fewest points in a leaf. None is tgp's rule: more than max(10, n + 2).
        max_leaves: The most leaves in a tree. With 1, the model is a plain GP.
        sampler: "hmc", "nuts", or "map" for a single best tree and its hyperparameters' mode.
        draws: How many draws to keep, over all chains.
        chains: How many chains to run side by side; for "map", how many starts.
        burn_in: The sweeps of each chain before any is kept; a tenth of it after a warm start.
        thin: The sweeps for each kept draw.
    """

    prior: str | LeafPrior = "wide"
    kernel: str | KernelFunction = "separable"
    mean: str = "linear"
    tree_prior: Callable[[int], float] = split_probability
    min_leaf: int | None = None
    max_leaves: int = 16
    sampler: str = "hmc"
    draws: int = 200
    chains: int = 4
    burn_in: int = 60
    thin: int = 1

    def __post_init__(self) -> None:
        if not callable(self.prior):
            one_of("prior, unless it is a NumPyro model,", self.prior, PRIORS)
        kernel_of(self.kernel)
        one_of("mean", self.mean, ("linear", "constant"))
        one_of("sampler", self.sampler, ("hmc", "nuts", "map"))
        counts = ["draws", "chains", "burn_in", "thin", "max_leaves"]
        for name in counts + ["min_leaf"] * (self.min_leaf is not None):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), 1))
        if not callable(self.tree_prior):
            raise TypeError(f"tree_prior must be a function of the depth, not {self.tree_prior!r}")
        for depth in range(self.max_leaves + 1):
            if not 0 <= (value := self.tree_prior(depth)) < 1:
                raise ValueError(f"tree_prior({depth}) is {value}, but must be in [0, 1)")

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        seed: int | None = 0,
        *,
        warm_start: Posterior | None = None,
    ) -> Posterior:
        """Sample the posterior given `X`, with a row a point, and the response `y`.

        With `warm_start`, the chains go on from those of an earlier posterior, on any data with
        the same inputs. Warns if the chains disagree.
        """
        x, y = check_data(X, y)
        rng = np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))
        if warm_start is not None and not isinstance(warm_start, Posterior):
            raise TypeError(f"warm_start must be a Posterior, not {warm_start!r}")
        data = Dataset(x, y, padded_size(len(x)), column_names(X))
        (fitted,) = fit_together(self, [data], rng, [warm_start._fitted] if warm_start else [])
        posterior = Posterior(fitted)
        if len(fitted.trees) >= LEAST_DRAWS * self.chains:
            diagnostics = posterior.diagnostics()
            if np.median(diagnostics.r_hat) > R_HAT_LIMIT:
                advice = "raise burn_in and thin, or fit again with this posterior as warm_start"
                message = f"the chains disagree ({diagnostics}): {advice}"
                warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return posterior


def target_of(model: TreedGP, n_inputs: int) -> Target:
    """Raises if the model's prior or kernel is not usable."""
    prior = model.prior if callable(model.prior) else PRIORS[model.prior]
    kernel = kernel_of(model.kernel)
    with float64():
        jax.eval_shape(kernel.diagonal, np.zeros((n_inputs, 1)))
        return Target(parameters_of(prior, n_inputs), Covariance(kernel, model.mean == "linear"))


def fit_together(
    model: TreedGP,
    datasets: Sequence[Dataset],
    rng: np.random.Generator,
    previous: Sequence[Fitted],
) -> list[Fitted]:
    """Fit independent models in one batch, going on from the chains of `previous` if any."""
    size, n = datasets[0].scaled_x.shape
    target = target_of(model, n)
    min_leaf = model.min_leaf or max(10, n + 2) + 1
    slots = min(max(size // min_leaf, 1), model.max_leaves)
    spaces = [TreeSpace(d.x[: d.modelled], min_leaf, slots, model.tree_prior) for d in datasets]
    starts = [
        _starts(model, target.parameters, space, earlier, rng)
        for space, earlier in itertools.zip_longest(spaces, previous)
    ]
    with float64():
        if model.sampler == "map":
            kept = [
                [ModeFinder(target, data, space, model.chains).find(chains)]
                for data, space, chains in zip(datasets, spaces, starts, strict=True)
            ]
        else:
            output = [i for i, chains in enumerate(starts) for _ in chains]
            sampler = Sampler(
                target,
                model.sampler.upper(),
                [spaces[i] for i in output],
                np.array([datasets[i].scaled_x for i in output]),
                np.array([datasets[i].scaled_y for i in output]),
                [chain for chains in starts for chain in chains],
                rng,
            )
            sampler.burn_in(
                max(2, round(_WARM_SHARE * model.burn_in)) if previous else model.burn_in
            )
            every = sampler.keep(-(-model.draws // model.chains), model.thin)
            kept = [every[i : i + model.chains] for i in range(0, len(every), model.chains)]
        return [
            _record(model, target, *own, rng) for own in zip(datasets, spaces, kept, strict=True)
        ]


def _starts(
    model: TreedGP,
    parameters: Parameters,
    space: TreeSpace,
    earlier: Fitted | None,
    rng: np.random.Generator,
) -> list[Chain]:
    if earlier is None:
        return [Chain.fresh(parameters, space.slots, rng) for _ in range(model.chains)]
    if (earlier.signature, earlier.data.x.shape[1]) != (parameters.signature, space.x.shape[1]):
        raise ValueError("warm_start was fitted with other inputs, or a prior with other sites")
    chains = [chain.carried_to(space, parameters) for chain in earlier.chains]
    if model.sampler == "map":
        # A greedy tree cannot shrink, so fresh starts compete with the old one.
        chains = chains[:1] + _starts(model, parameters, space, None, rng)
    return list(itertools.islice(itertools.cycle(chains), model.chains))


@partial(jax.jit, static_argnames="parameters")
def constrain(parameters: Parameters, z: Array) -> tuple[Hyper, dict[str, Array]]:
    return jax.vmap(parameters.constrain)(z)


def _record(
    model: TreedGP,
    target: Target,
    data: Dataset,
    space: TreeSpace,
    kept: list[Kept],
    rng: np.random.Generator,
) -> Fitted:
    order = [(chain, i) for i in range(len(kept[0].z)) for chain in kept][-model.draws :]
    layouts = [chain.layouts[i] for chain, i in order]
    z = np.array([chain.z[i] for chain, i in order])
    hyper, sites = jax.device_get(constrain(target.parameters, z))
    slot = padded_slots(layouts, len(data.scaled_y))
    # Given the rest, σ² is inverse gamma and a split is uniform in its gap. "map" takes centres.
    centres = model.sampler == "map"
    count = (slot[..., None] == np.arange(hyper.nugget.shape[1])).sum(axis=1)
    freedom = hyper.variance_shape + np.maximum(count, 1)
    # A draw that a rejected step repeats keeps its splits, so that Δσ² can skip it.
    states = [(own.tree, row.tobytes()) for own, row in zip(layouts, z, strict=True)]
    trees = {s: s[0] if centres else space.within_gaps(s[0], rng) for s in dict.fromkeys(states)}
    return Fitted(
        data=data,
        covariance=target.covariance,
        trees=[trees[state] for state in states],
        slot=slot,
        hyper=hyper,
        sites=sites,
        chi_squares=freedom if centres else rng.chisquare(freedom),
        log_density=np.array([chain.log_density[i] for chain, i in order]),
        chains=[chain.last for chain in kept],
        signature=target.parameters.signature,
    )
