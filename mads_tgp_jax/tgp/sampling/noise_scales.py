"""The Gibbs step of a likelihood's noise scales λ, one for each point.

Given the scales, the noise ε of a leaf's points is jointly normal, and is drawn on the device.
Given ε, the scales are independent, with p(λ | ε) ∝ p(λ)·λ^(-1/2)·exp(-u / 2λ), where
u = ε² / (σ²·nugget). So all of them move at once, on the host.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.tgp.device import power_of_two
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.leaves import factoring, mixtures
from mads_tgp_jax.tgp.leaves.covariance import RATIOS, LeafData
from mads_tgp_jax.tgp.leaves.mixtures import Mixture
from mads_tgp_jax.tgp.leaves.parameters import Hyper, in_batches
from mads_tgp_jax.tgp.sampling.sampler import Chains, Sampler
from mads_tgp_jax.tgp.sampling.target import Target

_CANDIDATES = 8  # for each scale, in a step
_BATCH = 512  # points in one call


class ScaleSampler(Sampler):
    """It moves the noise scales too. Each chain's are in its own block of the table."""

    def _move_sites(self, chains: Chains, gain: float) -> None:
        trees, density, rng = chains.trees, self._density, self._rng
        leaves, mixture = trees.leaves(), density.target.covariance.mixture
        assert mixture is not None
        vectors = np.hstack([trees.shared[leaves.tree], leaves.z])
        hyper = jax.tree.map(
            lambda a: a[: len(vectors)], self._parameters.constrained(vectors).hyper
        )
        is_point = leaves.rows >= 0
        chi_squares = rng.chisquare(hyper.variance_shape + is_point.sum(axis=1))
        numbers = np.column_stack([vectors, chi_squares, rng.integers(2**31, size=len(vectors))])
        job, rows = _Noise(density.target), leaves.rows[:, None]
        u = density.table.map(job, numbers, rows, leaves.rows.shape[1])[is_point]
        leaf = is_point.nonzero()[0]
        place = leaves.tree[leaf], leaves.rows[is_point] % self._space.stride
        of_points = Hyper(*(values[leaf] for values in hyper))
        trees.scales[place] = _moved(mixture, trees.scales[place], u, of_points, rng)
        density.table.weigh(1 / trees.scales.ravel())
        super()._move_sites(chains, gain)  # It also brings the chains' densities up to date.


@dataclass(frozen=True)
class _Noise:
    """Draws u for the points of a leaf, from its sites, the χ² that fixes σ², and a seed."""

    target: Target

    def __call__(self, vector: Array, data: LeafData) -> Array:
        parameters, covariance = self.target.parameters, self.target.covariance
        hyper = parameters.evaluate(*jnp.split(vector[:-2], [parameters.shared_size])).hyper
        key = jax.random.key(vector[-1].astype(int), impl="threefry2x32")
        normals = jax.random.normal(key, (2, len(data.y)))
        matrix, residual = covariance.of_data(data, hyper)
        nugget = hyper.nugget - hyper.jitter()
        variances = jnp.where(data.real, nugget / jnp.where(data.real, data.repeats, 1), 0.0)
        whitener = factoring.whitener(matrix)
        white = whitener @ residual
        sigma = jnp.sqrt((hyper.variance_scale + white @ white) / vector[-2])
        # Matheron's rule: a draw of the prior, and then the kriged noise in what it leaves of y.
        rest = covariance.of_data(data, hyper._replace(nugget=hyper.jitter()))[0]
        noise = jnp.sqrt(variances) * normals[0]
        left = white / sigma - whitener @ (factoring.cholesky(rest) @ normals[1] + noise)
        return (noise + variances * (left @ whitener)) ** 2 / nugget


def _moved(
    mixture: Mixture, scales: Values, u: Values, hyper: Hyper, rng: np.random.Generator
) -> Values:
    """Two moves, each of which leaves p(λ | ε) as it is. A scale stays if its `u` is not finite."""

    def log_likelihood(scales: Any, u: Any) -> Any:
        return -(np.log(scales) + u / scales) / 2

    is_valid = (u > 0) & (u < np.inf)
    u, each = np.where(is_valid, u, 1.0), np.arange(len(u))
    # 1. Importance resampling among the present scale and candidates (Andrieu and others, 2010).
    # Their logarithms are logistic around 0, where the prior lies, or around log u.
    centres = np.column_stack([0 * u, np.log(u)])
    picked = centres[each[:, None], rng.integers(2, size=(len(u), _CANDIDATES))]
    logs = np.column_stack([np.log(scales), rng.logistic(picked)])
    candidates = np.column_stack([scales, np.exp(logs[:, 1:])])
    log_prior = in_batches(_AtEach(mixture), _BATCH, candidates, hyper)[: len(u)]
    distances = np.abs(logs[..., None] - centres[:, None])
    log_proposal = np.logaddexp.reduce(-distances - 2 * np.log1p(np.exp(-distances)), axis=2)
    weights = log_prior + log_likelihood(candidates, u[:, None]) + logs - log_proposal
    chosen = (weights + rng.gumbel(size=weights.shape)).argmax(axis=1)
    # 2. A proposal from the prior, which also moves a scale that has only a few values.
    moved, proposed = candidates[each, chosen], drawn(mixture, hyper, rng)
    gain = log_likelihood(proposed, u) - log_likelihood(moved, u)
    accepted = (gain > -rng.standard_exponential(len(u))) | (log_prior[each, chosen] == -np.inf)
    return np.where(is_valid, np.where(accepted, proposed, moved), scales)


@dataclass(frozen=True)
class _AtEach:
    """The log density of several scales."""

    mixture: Mixture

    def __call__(self, scales: Array, hyper: Hyper) -> Array:
        return jax.vmap(self.mixture.log_density, (0, None))(scales, hyper)


def drawn(mixture: Mixture, hyper: Hyper, rng: np.random.Generator) -> Values:
    """A scale from the likelihood, for each row of `hyper`."""
    seeds = rng.integers(2**62, size=len(hyper.nugget))
    scales = in_batches(mixture.draw, _BATCH, seeds, hyper)[: len(seeds)]
    if not (scales >= 0).all():
        raise ValueError(
            f"the likelihood gave {scales.min():.3g}, but it must be the distribution of a factor "
            "on the noise's variance: for Student's t, return dist.InverseGamma(ν / 2, ν / 2)"
        )
    return scales.clip(1e-100, 1e100)


def with_scales(draws: Draws, scales: Points, rng: np.random.Generator) -> Draws:
    """The draws of a mixture as those of a normal likelihood, so that every prediction serves.

    A leaf's nugget becomes that of one new observation, whose scale is drawn here. Each point's own
    nugget is a multiple of that, and these ratios go first among the leaf's sites.
    """
    hyper, covariance, data = draws.hyper, draws.covariance, draws.data
    assert covariance.mixture is not None
    flat = Hyper(*(np.concatenate(values) for values in hyper))
    new = drawn(covariance.mixture, flat, rng).reshape(hyper.nugget.shape)
    jitter = hyper.jitter()[..., None]
    scaled = hyper.nugget[..., None] - jitter
    nugget, size = jitter + scaled * new[..., None], power_of_two(scales.shape[1])
    own: Float[np.ndarray, "draws slots size"] = (
        jitter + scaled * np.pad(scales, ((0, 0), (0, size - scales.shape[1])))[:, None]
    )
    return replace(
        draws,
        covariance=replace(
            covariance, layout=((RATIOS, (size,)), *covariance.layout), mixture=None
        ),
        hyper=hyper._replace(nugget=nugget[..., 0], sites=np.dstack([own / nugget, hyper.sites])),
        sites=draws.sites | {mixtures.SITE: scales[:, data.point_of]},
        signature=[*draws.signature, [mixtures.SITE, True, [0]]],
    )
