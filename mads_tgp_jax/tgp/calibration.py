"""Simulation-based calibration (Talts and others, 2018): whether the sampler finds the posterior.

A state that is drawn from the prior is a draw from the posterior of the data that it then gives.
So its rank among independent draws of a right sampler is uniform, for any quantity.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike
from scipy import special, stats

from mads_tgp_jax._common.arrays import Values
from mads_tgp_jax._common.checks import whole_number
from mads_tgp_jax._common.progress import progress_bar
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.fitting import Fit
from mads_tgp_jax.tgp.inference_data import log_likelihood
from mads_tgp_jax.tgp.model import TreedGP, require_usual_fit
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.prior_draws import design_of, simulate, with_response
from mads_tgp_jax.tgp.trees.arrays import joined
from mads_tgp_jax.tgp.trees.tree import LARGEST_LEAF, Coordinates, count_leaves

_FALSE_ALARM = 0.01  # the most often that a right sampler fails, over all the quantities
_BURN_IN = 3  # times `thin`
_LEAST_SIMULATIONS = 20
_MOST_ENTRIES = 8  # of one site, which are ranked


@dataclass(frozen=True, repr=False)
class Calibration:
    """The ranks of the truth among the draws, as `calibrate` returns them. Print it for a verdict.

    Attributes:
        ranks: For each quantity, how many draws lay below the truth in each simulation. Ties are
            broken at random. A simulation in which all tie says nothing, and is left out.
        draws: The number of draws in a simulation, which is the highest rank.
    """

    ranks: dict[str, Int[np.ndarray, " simulations"]]
    draws: int

    @property
    def scores(self) -> dict[str, Values]:
        """For each quantity, the excess of its ranks under 1, 2, ..., `draws`, in deviations.

        Each count is binomial if the ranks are uniform. Its score is the normal one of equal tail.
        """
        limits, scores = np.arange(1, self.draws + 1), {}
        for name, ranks in self.ranks.items():
            counts, law = (ranks[:, None] < limits).sum(0), (len(ranks), limits / (self.draws + 1))
            tails = stats.binom.cdf(counts, *law), stats.binom.sf(counts - 1, *law)
            few, many = special.ndtri(np.clip(tails, 1e-300, 0.5))
            scores[name] = few - many
        return scores

    @property
    def limit(self) -> float:
        """The largest score that passes, by Bonferroni's correction for all of them."""
        return float(-special.ndtri(_FALSE_ALARM / (2 * self.draws * len(self.ranks))))

    @property
    def p_values(self) -> dict[str, float]:
        """Of each quantity's ranks being uniform, from its largest score."""
        tails = {name: special.ndtr(-abs(scores).max()) for name, scores in self.scores.items()}
        return {name: min(2 * self.draws * float(tail), 1.0) for name, tail in tails.items()}

    @property
    def failed(self) -> list[str]:
        """The quantities with a score beyond the limit, the worst first."""
        worst = {name: abs(scores).max() for name, scores in self.scores.items()}
        return sorted((name for name in worst if worst[name] > self.limit), key=lambda k: -worst[k])

    @property
    def passed(self) -> bool:
        """A right sampler, whose draws are independent, passes at least 99 times in 100."""
        return not self.failed

    def __repr__(self) -> str:
        p_values = self.p_values
        if self.passed:
            worst = min(p_values, key=p_values.__getitem__)
            return (
                f"Passed: the ranks of all {len(p_values)} quantities look uniform. "
                f"The least p-value is {p_values[worst]:.2g}, of {worst}."
            )
        listed = ", ".join(f"{name} (p = {p_values[name]:.1g})" for name in self.failed)
        return (
            f"Failed: the ranks are not uniform for {listed}. If a greater `thin` cures that, the "
            "chains mix slowly. If not, they do not reach the posterior."
        )


def calibrate(
    model: TreedGP,
    X: ArrayLike,
    simulations: int = 200,
    *,
    draws: int = 5,
    thin: int = 40,
    seed: int | None = 0,
    progress: bool = False,
) -> Calibration:
    """Check that a model's sampler finds its posterior, by simulation-based calibration.

    Each simulation draws a tree, sites and data from the prior, runs one chain on those data from a
    fit's usual start, and ranks the truth among the chain's draws. The data stay in the prior's
    units, with no logarithm, floor or trimming of outliers, and the draws are not stacked. Each
    `numpyro.param` keeps its first value.

    Args:
        model: Its priors, limits and `sampler` count, and the length of its run does not.
        X: The inputs of every simulation. A few dozen points are quick, and may be split if they
            are at least twice `min_leaf`.
        simulations: More of them show a smaller fault.
        draws: How many each chain keeps.
        thin: The steps for each kept draw. Burn-in takes three times as many.
        seed: The same seed gives the same ranks on the same device. None is a random one.
        progress: Whether to show a bar.

    Examples:
        >>> check = mt.calibrate(mt.TreedGP(), X[:30], simulations=20, thin=2)
        >>> check.ranks["nugget"].shape
        (20,)
    """
    if not isinstance(model, TreedGP):
        raise TypeError(f"model must be a TreedGP, not {model!r}")
    require_usual_fit(model)
    if model.sampler == "map":
        raise ValueError("sampler='map' gives a mode, which has no ranks: choose 'hmc' or 'nuts'")
    simulations = whole_number("simulations", simulations, _LEAST_SIMULATIONS)
    draws, thin = whole_number("draws", draws, 1), whole_number("thin", thin, 1)
    model = replace(model, chains=1, draws=draws, thin=thin, burn_in=_BURN_IN * thin)
    design, rng = design_of(model, X, LARGEST_LEAF), np.random.default_rng(seed)
    with float64(model.device), progress_bar(progress, desc="calibrate", unit="step") as bar:
        truth = simulate(model, design, simulations, True, rng)
        datasets = [with_response(design, y) for y in truth.values]
        fit = Fit(
            model, datasets, [None] * simulations, design.modelled, rng, bar, truth.parts.held()
        )
        fit.run()
        # Each simulation's data have their own block of rows in the fit.
        truth.trees.order[:] += design.modelled * np.arange(simulations)[:, None]
        states = (joined([truth.trees.take([i]), kept]) for i, kept in enumerate(fit.kept))
        found = [_quantities(fit.record(both)) for both in states]
    ranks = {}
    for name in found[0]:
        values = np.array([quantities[name] for quantities in found])
        if len(values := values[np.ptp(values, axis=1) > 0]):
            truths, others = np.hsplit(values, [1])
            ranks[name] = (others < truths).sum(axis=1) + rng.integers((values == truths).sum(1))
    return Calibration(ranks, draws)


def _quantities(draws: Draws) -> dict[str, Values]:
    """Of each draw. A leaf's site is taken at the first point.

    The likelihood is among them, since a sampler that ignored the data would pass on all the others
    (Modrák and others, 2023).
    """
    data = draws.data
    slots = np.array(list(map(Coordinates(data.x, data.scaling).slots, draws.trees)))
    quantities = {
        "log likelihood": log_likelihood(Factors(draws, None)).sum(axis=1),
        "leaves": np.array(list(map(count_leaves, draws.trees))),
        "size of the first leaf": (slots == slots[:, :1]).sum(axis=1),
    }
    samples = draws.samples()
    for name, is_shared, _ in draws.signature:
        values = samples[name] if is_shared else samples[name][:, 0]
        for index in list(np.ndindex(values.shape[1:]))[:_MOST_ENTRIES]:
            quantities[f"{name}{list(index) or ''}"] = values[:, *index]
    return quantities
