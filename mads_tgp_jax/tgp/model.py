"""`TreedGP`: the model's options, and its fit."""

import numbers
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mads_tgp_jax._common.checks import one_of, whole_number
from mads_tgp_jax._common.progress import progress_bar
from mads_tgp_jax.tgp.data import Dataset, check_data, column_names
from mads_tgp_jax.tgp.device import DeviceChoice, find_device, float64
from mads_tgp_jax.tgp.fitting import LARGEST_LEAF, Fit, Room
from mads_tgp_jax.tgp.leaves.kernels import KernelFunction, kernel_of
from mads_tgp_jax.tgp.leaves.parameters import LeafPrior
from mads_tgp_jax.tgp.leaves.priors import PRIORS, split_probability
from mads_tgp_jax.tgp.posterior import Posterior, draws_of
from mads_tgp_jax.tgp.sampling.diagnostics import LEAST_DRAWS, R_HAT_LIMIT, ConvergenceWarning

_R_HAT_GOAL = 1.08  # Under the limit, since a run that stops on its own R-hat flatters it.
_DRAWS_TO_RUN_ON = 20  # of each chain. With fewer, R-hat is mostly noise.
_RESTARTS = 5
_QUIET_SECONDS = 20  # before a fit shows its progress unasked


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
        max_leaves: The most leaves in a tree. With 1, the model is a plain GP. None is 16, or as
            many as `max_leaf_points` calls for.
        max_leaf_points: The most points in a leaf, up to 2,000. It makes the cost of a fit linear
            in the data. None is no cap, or 256 for more than 2,000 points.
        oblique: The prior probability that a split is slanted or curved. With 0, every split is
            along an axis.
        sampler: "hmc", "nuts", or "map" for a single best tree and its hyperparameters' mode.
        draws: How many draws to keep, over all chains.
        chains: How many chains to run side by side; for "map", how many starts.
        burn_in: The steps of each chain before any is kept; a tenth of it after a warm start.
        thin: The steps for each kept draw.
        max_thin: While the chains disagree, `fit` doubles `thin` up to this. None is 32 times
            `thin` for up to 256 points and 4 times for more, and no doubling under a cap on leaves.
        device: Where to fit and predict: "cpu", "gpu" or a `jax.Device`. None is JAX's default
            device, and inside `minimize` the CPU.
    """

    prior: str | LeafPrior = "wide"
    kernel: str | KernelFunction = "separable"
    mean: str = "linear"
    tree_prior: Callable[[int], float] = split_probability
    min_leaf: int | None = None
    max_leaves: int | None = None
    max_leaf_points: int | None = None
    oblique: float = 0.2
    sampler: str = "hmc"
    draws: int = 200
    chains: int = 4
    burn_in: int = 30
    thin: int = 1
    max_thin: int | None = None
    device: DeviceChoice = None

    def __post_init__(self) -> None:
        if not callable(self.prior):
            one_of("prior, unless it is a NumPyro model,", self.prior, PRIORS)
        kernel_of(self.kernel)
        one_of("mean", self.mean, ("linear", "constant"))
        one_of("sampler", self.sampler, ("hmc", "nuts", "map"))
        limits = ["min_leaf", "max_leaves", "max_leaf_points", "max_thin"]
        given = [name for name in limits if getattr(self, name) is not None]
        for name in ["draws", "chains", "burn_in", "thin", *given]:
            object.__setattr__(self, name, whole_number(name, getattr(self, name), 1))
        if (self.max_leaf_points or 0) > LARGEST_LEAF:
            raise ValueError(f"max_leaf_points must be at most {LARGEST_LEAF:,}")
        if not isinstance(self.oblique, numbers.Real) or not 0 <= self.oblique < 1:
            raise ValueError(f"oblique must be a probability under 1, not {self.oblique!r}")
        if self.device is not None:
            find_device(self.device)
        if not callable(self.tree_prior):
            raise TypeError(f"tree_prior must be a function of the depth, not {self.tree_prior!r}")
        for depth in range((self.max_leaves or 16) + 1):
            if not 0 <= (value := self.tree_prior(depth)) < 1:
                raise ValueError(f"tree_prior({depth}) is {value}, but must be in [0, 1)")

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        seed: int | None = 0,
        *,
        warm_start: Posterior | None = None,
        progress: bool | None = None,
    ) -> Posterior:
        """Sample the posterior given `X`, with a row a point, and the response `y`.

        While the chains disagree they run on, up to `max_thin`, and it warns if they still do.
        With `warm_start`, the chains go on from those of an earlier posterior, on any data with
        the same inputs. `progress` shows a bar; None shows one after 20 seconds.
        """
        x, y = check_data(X, y)
        rng = np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))
        if warm_start is not None and not isinstance(warm_start, Posterior):
            raise TypeError(f"warm_start must be a Posterior, not {warm_start!r}")
        data = Dataset(x, y, column_names(X))
        previous = None if warm_start is None else draws_of(warm_start)
        delay = 0 if progress else _QUIET_SECONDS
        bar = progress_bar(progress is not False, desc="fit", unit="step", delay=delay)
        with bar, float64(self.device):
            fit = Fit(self, [data], [previous], Room(len(x)), rng, bar)
            fit.run()
            return self._until_agreed(fit, len(x))

    def _until_agreed(self, fit: Fit, points: int) -> Posterior:
        """Restarts the chains that lag, and lengthens them all, while they disagree."""
        each = 0 if self.sampler == "map" else self.draws // self.chains
        longest = self.max_thin or self.thin * _longest_run(fit, points)
        may_run_on = each >= _DRAWS_TO_RUN_ON and longest > self.thin
        restarts = _RESTARTS if may_run_on else 0
        while True:
            # A chain this far down is wrong even where R-hat, a median over points, misses it.
            if not (restarts and (lagging := fit.lagging(margins=3))):
                posterior = Posterior(*fit.draws(), device=self.device)
                if each < LEAST_DRAWS:
                    return posterior
                r_hat = np.median((diagnostics := posterior.diagnostics()).r_hat)
                if r_hat < _R_HAT_GOAL or not may_run_on:
                    break
                lagging = fit.lagging() if restarts else []
            if lagging:
                fit.restart(lagging)
                restarts -= 1
            elif 2 * fit.thin <= longest:
                fit.run_on()
            else:
                break
        if r_hat > (R_HAT_LIMIT if each >= _DRAWS_TO_RUN_ON else 1.2):
            message = (
                f"the chains disagree ({diagnostics}). The predictions average them, and may miss "
                "what no chain found: raise max_thin, burn_in or chains"
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return posterior


def _longest_run(fit: Fit, points: int) -> int:
    """As a multiple of the first. Under a cap on leaves, chains keep their own trees for ever."""
    return 1 if fit.prior.max_leaf < points else 32 if points <= 256 else 4
