"""Lengthens a fit's chains until their draws can be trusted, and says so if they cannot.

The default run is short, and was measured with the built-in parts. Nothing is known of how fast a
model of the user's own mixes, so its chains are judged, as are those of plain MCMC.
"""

import numpy as np

from mads_tgp_jax.tgp.device import power_of_two
from mads_tgp_jax.tgp.draws import count_searches
from mads_tgp_jax.tgp.fitting import Fit
from mads_tgp_jax.tgp.leaves.priors import split_probability
from mads_tgp_jax.tgp.options import TreedGPOptions, mixture_of
from mads_tgp_jax.tgp.posterior import Posterior
from mads_tgp_jax.tgp.sampling.diagnostics import R_HAT_LIMIT, Diagnostics, can_diagnose

UNSETTLED = "the chains disagree ("
_R_HAT_GOAL = 1.08  # Under the limit, since a run that stops on R-hat biases it downward.
_LEAST_ESS = 20
_DRAWS_TO_RUN_ON = 20  # from each search. With fewer, R-hat is mostly noise.
_PLAIN_RUN = 8  # times `thin`: how far plain MCMC may run on
_OWN_RUNS = (200, 32), (1000, 8), (np.inf, 2)  # the same for a user's model of up to so many points
_PROGRESS = 0.8  # A longer run that leaves more than this share of the shortfall has not helped.
_LARGEST_FACTOR = 8  # on `thin`, from one run to the next


def run_on(model: TreedGPOptions, fit: Fit) -> str | None:
    """Runs again with a larger `thin` while the chains disagree. Says so if they still do."""
    (chains, _, thin), points = fit.length, fit.space.data.modelled
    has_enough = model.draws // count_searches(chains) >= _DRAWS_TO_RUN_ON
    most = 1 if model.stacking else _PLAIN_RUN
    if is_own(model) and has_enough:
        most = next(times for size, times in _OWN_RUNS if points <= size)
    longest = model.max_thin or most * thin
    is_judged = model.sampler != "map" and can_diagnose(model.draws, chains)
    if not is_judged or (model.stacking and longest <= thin):
        return None
    before, advice = np.inf, f"raise max_thin (now {longest}) or burn_in"
    while True:
        diagnostics = Posterior(fit.draws()[0]).diagnostics()
        shortfall = _shortfall(diagnostics, _R_HAT_GOAL) if has_enough else 0.0
        factor = power_of_two(np.ceil(min(2 * shortfall, _LARGEST_FACTOR)))
        factor = min(factor, longest // fit.length.thin)
        if shortfall <= 1 or factor < 2:
            break
        if shortfall > max(_PROGRESS * before, 2) and model.max_thin is None:
            advice = "raise chains, since a longer run did not join their separate modes"
            break
        before = shortfall
        fit.run_on(factor)
    is_short = has_enough and _shortfall(diagnostics, R_HAT_LIMIT) > 1
    if not is_short and np.median(diagnostics.r_hat) <= R_HAT_LIMIT:
        return None
    return f"{UNSETTLED}{diagnostics}), so their draws are not yet the posterior's: {advice}"


def _shortfall(diagnostics: Diagnostics, r_hat: float) -> float:
    """How many times as long a run should be, for this R-hat and enough effective draws.

    Both R-hat² - 1 and 1 / ESS fall in proportion to the length of a run, if its chains mix at all.
    """
    excess = np.median(diagnostics.r_hat) ** 2 - 1
    return float(max(excess / (r_hat**2 - 1), _LEAST_ESS / np.median(diagnostics.ess)))


def is_own(model: TreedGPOptions) -> bool:
    """Whether it has a function of the user's, or noise scales to sample."""
    tree_prior = None if model.tree_prior is split_probability else model.tree_prior
    return any(
        map(callable, (model.prior, model.kernel, model.mean, tree_prior, mixture_of(model)))
    )
