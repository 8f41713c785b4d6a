"""Whether the chains agree.

Leaves come and go, so their hyperparameters cannot be compared between chains. Predictions can.
"""

from typing import NamedTuple

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.draws import count_searches

_LEAST_DRAWS = 4  # from each search for a tree
R_HAT_LIMIT = 1.1
_PROBES = 64


class ConvergenceWarning(UserWarning):
    """A fit may have missed something, such as a step. The message says what to do.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=mt.ConvergenceWarning):
        ...     checked = mt.TreedGP().fit(posterior.X, posterior.y)
    """


class Diagnostics(NamedTuple):
    """R-hat and the effective sample size of the predictive mean, at each of some points.

    R-hat is the split one for up to 8 chains, and the nested one for more.
    """

    r_hat: Values
    ess: Values

    def __repr__(self) -> str:
        return (
            f"R-hat: median {np.median(self.r_hat):.3f}, worst {self.r_hat.max():.3f}; "
            f"effective sample size: median {np.median(self.ess):.0f}, worst {self.ess.min():.0f}"
        )


def probe_points(data: Dataset) -> Points:
    """Points between pairs of data points, where the draws are free to differ."""
    first, second = data.x[np.random.default_rng(0).integers(len(data.x), size=(2, _PROBES))]
    is_label = np.isin(np.arange(first.shape[1]), list(data.levels))
    return np.where(is_label, first, 0.6 * first + 0.4 * second)


def can_diagnose(draws: int, chains: int) -> bool:
    """Whether so many draws in all are enough."""
    in_whole_turns = draws - draws % max(min(chains, draws), 1)
    return chains > 0 and in_whole_turns >= _LEAST_DRAWS * count_searches(chains)


def diagnose(means: np.ndarray, searches: int | None = None) -> Diagnostics:
    """`means` is (chains, draws, points). The chains take turns among so many `searches`."""
    chains, draws, points = means.shape
    searches = searches or count_searches(chains)
    if chains * draws < _LEAST_DRAWS * searches:
        raise ValueError(
            f"diagnostics of these chains need {_LEAST_DRAWS * searches} draws: raise draws"
        )
    r_hat, ess = np.ones(points), np.full(points, float(chains * draws))
    varies = np.ptp(means, axis=(0, 1)) > 0
    if varies.any():
        values = means[..., varies]
        with np.errstate(divide="ignore", invalid="ignore"):
            if chains > searches:
                r_hat[varies], estimate = _nested(values, searches)
            else:
                r_hat[varies], estimate = split_gelman_rubin(values), effective_sample_size(values)
        # A short, antithetic chain can give a negative or an enormous estimate.
        ess[varies] = np.where(estimate > 0, np.minimum(estimate, chains * draws), chains * draws)
    return Diagnostics(r_hat, ess)


def _nested(values: np.ndarray, count: int) -> tuple[Values, Values]:
    """Nested R-hat (Margossian and others, 2024), which suits many short chains, and the ESS.

    The chains from one search form a superchain. B is the variance of the superchains' means. W is
    the variance within a superchain: between its chains, plus within them. R-hat is √(1 + B / W).
    The K superchains are independent, so the overall mean has the variance B / K. That is the
    variance of a mean of K·(total variance) / B independent draws.
    """
    groups = [values[search::count] for search in range(count)]

    def variance(a: np.ndarray, axis: int) -> np.ndarray:
        return a.var(axis=axis, ddof=int(a.shape[axis] > 1))

    between = variance(np.array([group.mean(axis=(0, 1)) for group in groups]), 0)
    within = np.mean([variance(g.mean(axis=1), 0) + variance(g, 1).mean(axis=0) for g in groups], 0)
    return np.sqrt(1 + between / within), count * values.var(axis=(0, 1), ddof=1) / between
