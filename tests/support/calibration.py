"""Prior recovery and simulation-based calibration (Talts and others, 2018), as p-values.

The prior is simulated here in NumPy, apart from the NumPyro model that the sampler reads.
"""

from unittest import mock

import exact_trees
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from dense import DenseLeaf, slot_of
from exact_trees import X
from scipy import stats

import mads_tgp_jax as mt
from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.model import fit_together
from mads_tgp_jax.tgp.sampling import sweep
from mads_tgp_jax.tgp.sampling.newborn import Newborn
from mads_tgp_jax.tgp.trees import moves
from mads_tgp_jax.tgp.trees.tree import Leaf, Split, leaves, renumbered

TREES = exact_trees.exact(lambda rows: 1.0)
SCALED = X / np.ptp(X, axis=0) - 0.5


def remove(patch, term):
    """Take one term out of the acceptance ratio, through `patch(owner, name, value)`."""
    if term == "choice of move":
        patch(moves, "_log_choice", lambda *args: 0.0)
    elif term == "new leaf":
        patch(Newborn, "log_density", lambda self, child, parent: 0.0)
    elif term is not None:
        edit = moves._EDITS[term]
        broken = {term: lambda *args: edit(*args)._replace(log_back_over_forth=0)}
        patch(moves, "_EDITS", moves._EDITS | broken)


def prior(n_inputs):
    scale = numpyro.sample("variance_scale", dist.Gamma(3.0, 3.0), infer={"shared": True})
    numpyro.sample("lengthscale", dist.Gamma(jnp.full(n_inputs, 2.0), 3.0))
    numpyro.sample("nugget", dist.LogNormal(jnp.log(scale) - 3, 1.5))
    numpyro.deterministic("variance_shape", 4.0)
    numpyro.deterministic("coefficient_variance", 2.0)


def prior_alone(n_inputs):
    """Its own function, so that what is compiled without a likelihood is never used with one."""
    prior(n_inputs)


def simulate(rng):
    """A tree, its leaves' lengthscales and nuggets, and the shared g."""

    def build(shape):
        return Split(*shape[:2], *map(build, shape[2:])) if shape else Leaf(0)

    tree = renumbered(build(list(TREES)[rng.choice(len(TREES), p=list(TREES.values()))]))
    g = rng.gamma(3, 1 / 3)
    return tree, rng.gamma(2, 1 / 3, (4, 2)), rng.lognormal(np.log(g) - 3, 1.5, 4), g


def summarize(tree, lengthscale, nugget, g):
    slot = [slot_of(tree, point) for point in X]
    return {
        "leaves": len(list(leaves(tree))),
        "size of the first point's leaf": slot.count(slot[0]),
        "first point's lengthscale": lengthscale[slot[0], 0],
        "last point's nugget": nugget[slot[-1]],
        "variance_scale": g,
    }


def summaries(fitted):
    hyper = fitted.hyper
    draws = fitted.trees, hyper.lengthscale, hyper.nugget, hyper.variance_scale[:, 0]
    return list(map(summarize, *draws))


def model(prior, **options):
    tree = {"tree_prior": exact_trees.tree_prior, "min_leaf": exact_trees.MIN_LEAF}
    return mt.TreedGP(prior=prior, **tree, **options)


def recover_prior(chains, sweeps, sampler="hmc"):
    """Each chain gives one draw, after `sweeps` of tuning and as many without."""
    rng = np.random.default_rng(0)
    options = {"chains": chains, "draws": chains, "burn_in": sweeps, "thin": sweeps}
    with mock.patch.object(sweep, "log_likelihoods", return_value=0.0):
        data = [Dataset(X, exact_trees.Y, len(X))]
        (fitted,) = fit_together(model(prior_alone, sampler=sampler, **options), data, rng, [])
    got, direct = summaries(fitted), [summarize(*simulate(rng)) for _ in range(5 * chains)]
    # A tiny jitter breaks the ties of the whole numbers, as the test needs.
    samples = {
        name: [np.array([row[name] for row in rows]) for rows in (got, direct)] for name in got[0]
    }
    return {
        name: stats.ks_2samp(*(a + rng.normal(0, 1e-9, len(a)) for a in pair)).pvalue
        for name, pair in samples.items()
    }


def calibrate(problems, draws, thin, sampler="hmc"):
    """Data come from the model; the rank of the truth among the draws must then be uniform."""
    rng, truths, datasets = np.random.default_rng(0), [], []
    for _ in range(problems):
        tree, lengthscale, nugget, g = truth = simulate(rng)
        slot, y = np.array([slot_of(tree, point) for point in X]), np.zeros(len(X))
        for s in set(slot):
            leaf = DenseLeaf(SCALED[slot == s], None, (lengthscale[s], nugget[s], 4.0, g, 2.0))
            lower = np.linalg.cholesky((leaf.K + 2.0 * leaf.F @ leaf.F.T) * g / rng.chisquare(4.0))
            y[slot == s] = lower @ rng.standard_normal(len(lower))
        truths.append(summarize(*truth))
        datasets.append(Dataset(X, y, len(X)))
        datasets[-1].scaled_y = y  # Rescaling by the data's own range is no part of the model.
    options = {"chains": 1, "draws": draws, "thin": thin, "burn_in": 6 * thin, "sampler": sampler}
    fits = [
        summaries(fitted) for fitted in fit_together(model(prior, **options), datasets, rng, [])
    ]
    p_values = {}
    for name in truths[0]:
        values = np.array(
            [[row[name] for row in [t, *fit]] for t, fit in zip(truths, fits, strict=True)]
        )
        values = values + rng.normal(0, 1e-9, values.shape)
        ranks = (values[:, 1:] < values[:, :1]).sum(axis=1)
        p_values[name] = stats.chisquare(np.bincount(ranks, minlength=draws + 1)).pvalue
    return p_values
