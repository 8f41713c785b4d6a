"""The sampler's three proofs, and ways to break it. Two give p-values: prior recovery, and
simulation-based calibration (Talts and others, 2018).

The prior is simulated here in NumPy, together from the NumPyro model that the sampler reads.
"""

from unittest import mock

import exact_trees
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from dense import DenseLeaf, slot_of
from exact_trees import SCALED, X, Y, identify, model
from scipy import stats

from mads_tgp_jax.tgp import fitting
from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.leaves import likelihood
from mads_tgp_jax.tgp.sampling import sampler as sampling
from mads_tgp_jax.tgp.trees import moves
from mads_tgp_jax.tgp.trees.birth import BirthProposal

TERMS = [*dict.fromkeys(moves.SCHEDULE), "choice of node", "new leaf"]


def remove(patch, term):
    """Break one part of the acceptance ratio, through `patch(owner, name, value)`."""
    if term == "choice of node":
        patch(moves, "_log_choice", lambda targets: 0.0)
    elif term == "new leaf":
        patch(BirthProposal, "log_density", lambda self, child, parent: 0.0)
    elif term == "slide":  # Its ratio is 1 only because it draws its cut by the likelihood.
        with_points = moves._with_points
        patch(
            moves, "_with_points", lambda *given: np.log(with_points(*given) > -np.inf, dtype=float)
        )
    elif term is not None:
        targets, edit = moves._KINDS[term]

        def without_ratio(*given):
            return np.where(np.isfinite(edit(*given)), 0.0, -np.inf)

        patch(moves, "_KINDS", moves._KINDS | {term: (targets, without_ratio)})


def distance_from_enumeration(chains, draws, thin, sampler="hmc"):
    options = {"chains": chains, "draws": draws, "thin": thin, "burn_in": 15, "sampler": sampler}
    (fitted,) = sample(model(kernel="separable", **options), [Dataset(X, Y)])
    return exact_trees.total_variation(list(map(identify, fitted.trees)), exact_trees.exact())


def prior(n_inputs, shape=4.0):
    scale = numpyro.sample("variance_scale", dist.Gamma(3.0, 3.0), infer={"shared": True})
    numpyro.sample("lengthscale", dist.Gamma(jnp.full(n_inputs, 2.0), 3.0))
    numpyro.sample("nugget", dist.LogNormal(jnp.log(scale) - 3, 1.5))
    numpyro.deterministic("variance_shape", shape)
    numpyro.deterministic("coefficient_variance", 2.0)


def prior_alone(n_inputs):
    """It has a trace of its own, so code that is compiled without a likelihood stays apart."""
    prior(n_inputs, shape=4.5)


def simulate(count, rng):
    """Each a first split's kind, each point's leaf, the leaves' sites, and g."""
    trees = exact_trees.exact(lambda rows: 1.0)
    listed = list(trees)
    for index in rng.choice(len(trees), count, p=list(trees.values())):
        (kind, leaves), slot, g = listed[index], np.zeros(len(X), dtype=int), rng.gamma(3, 1 / 3)
        for number, rows in enumerate(leaves):
            slot[list(rows)] = number
        lengthscale, nugget = rng.gamma(2, 1 / 3, (3, 3)), rng.lognormal(np.log(g) - 3, 1.5, 3)
        yield kind, slot, lengthscale, nugget, rng.lognormal(0.5, 2.0, (3, 1)), g


def summarize(kind, slot, lengthscale, nugget, smoothness, g):
    return {
        "leaves": len(set(slot)),
        "weights in the first split": sum(kind) if isinstance(kind, tuple) else kind is not None,
        "size of the first point's leaf": list(slot).count(slot[0]),
        "first point's lengthscale": lengthscale[slot[0], 0],
        "last point's nugget": nugget[slot[-1]],
        "first point's smoothness": smoothness[slot[0], 0],
        "variance_scale": g,
    }


def summaries(draws):
    hyper, kinds = draws.hyper, [identify(tree)[0] for tree in draws.trees]
    slots = [[slot_of(tree, *p) for p in zip(X, SCALED, strict=True)] for tree in draws.trees]
    values = hyper.lengthscale, hyper.nugget, hyper.sites, hyper.variance_scale[:, 0]
    return list(map(summarize, kinds, slots, *values))


def sample(model, datasets, together=False):
    """`together` moves all of a tree's leaves at once, as for a prior with many shared sites."""
    with float64(), mock.patch.object(sampling, "_FEW_SHARED", 0 if together else 2):
        fit = fitting.Fit(model, datasets, [None] * len(datasets), len(X), np.random.default_rng(0))
        fit.run()
        return fit.draws()


def emptied(data):
    return data._replace(real=data.real & False)


def recover_prior(chains, steps, sampler="hmc", together=False):
    """Each chain gives one draw, after `steps` of tuning and as many without."""
    rng = np.random.default_rng(1)
    options = {"chains": chains, "draws": chains, "burn_in": steps, "thin": steps}
    expansion = likelihood.expansion
    without_likelihood = {
        "student_t": lambda a, g, count, log_determinant, squares: 0 * squares,
        "log_likelihood": lambda *_: 0.0,
        "expansion": lambda covariance, data, *rest: expansion(covariance, emptied(data), *rest),
    }
    with mock.patch.multiple(likelihood, **without_likelihood):
        (draws,) = sample(model(prior_alone, sampler=sampler, **options), [Dataset(X, Y)], together)
    got, direct = summaries(draws), [summarize(*drawn) for drawn in simulate(5 * chains, rng)]
    # A tiny jitter breaks the ties of the whole numbers, as the test needs.
    samples = {
        name: [np.array([row[name] for row in rows]) for rows in (got, direct)] for name in got[0]
    }
    return {
        name: stats.ks_2samp(*(a + rng.normal(0, 1e-9, len(a)) for a in pair)).pvalue
        for name, pair in samples.items()
    }


def calibrate(problems, draws, thin, sampler="hmc", together=False):
    """Data come from the model; the rank of the truth among the draws must then be uniform."""
    rng, truths, datasets = np.random.default_rng(1), [], []
    for truth in simulate(problems, rng):
        (_, slot, lengthscale, nugget, smoothness, g), y = truth, np.zeros(len(X))
        for s in set(slot):
            hyper = lengthscale[s], nugget[s], 4.0, g, 2.0, smoothness[s]
            leaf = DenseLeaf(SCALED[slot == s], None, hyper, "adaptive")
            lower = np.linalg.cholesky((leaf.K + 2.0 * leaf.F @ leaf.F.T) * g / rng.chisquare(4.0))
            y[slot == s] = lower @ rng.standard_normal(len(lower))
        truths.append(summarize(*truth))
        datasets.append(Dataset(X, y))
        datasets[-1].scaled_y = y  # Rescaling by the data's own range is no part of the model.
    options = {"chains": 1, "draws": draws, "thin": thin, "burn_in": 3 * thin, "sampler": sampler}
    fits = list(map(summaries, sample(model(prior, **options), datasets, together)))
    p_values = {}
    for name in truths[0]:
        values = np.array(
            [[row[name] for row in [t, *fit]] for t, fit in zip(truths, fits, strict=True)]
        )
        values = values + rng.normal(0, 1e-9, values.shape)
        ranks = (values[:, 1:] < values[:, :1]).sum(axis=1)
        p_values[name] = stats.chisquare(np.bincount(ranks, minlength=draws + 1)).pvalue
    return p_values
