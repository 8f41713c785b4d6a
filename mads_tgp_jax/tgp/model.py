"""`TreedGP`: the model's options, and its fit."""

import functools
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from mads_tgp_jax._common.checks import whole_number
from mads_tgp_jax._common.progress import progress_bar
from mads_tgp_jax.tgp import outliers
from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.device import DeviceChoice, float64, has_cpu
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.fitting import Fit
from mads_tgp_jax.tgp.leaves.parts import Parts
from mads_tgp_jax.tgp.leaves.priors import split_probability
from mads_tgp_jax.tgp.options import TreedGPOptions, column_keys, mixture_of, parts_of
from mads_tgp_jax.tgp.outputs import Outputs, check_outputs
from mads_tgp_jax.tgp.posterior import Posterior, draws_of
from mads_tgp_jax.tgp.prior_draws import PriorDraws, design_of, simulate
from mads_tgp_jax.tgp.response import best_fit, fit_form
from mads_tgp_jax.tgp.running_on import UNSETTLED, is_own, run_on
from mads_tgp_jax.tgp.sampling.diagnostics import ConvergenceWarning
from mads_tgp_jax.tgp.stacking import MISSED_STEP, stack
from mads_tgp_jax.tgp.training import with_training_error
from mads_tgp_jax.tgp.trees import choices
from mads_tgp_jax.tgp.unseen import with_unseen_terms

Started: TypeAlias = dict[Dataset, tuple[Fit, int]]  # a joint fit, and the data's place in it

_SMALL_FIT = 100  # points. A fit of so many takes about as long on an H100 as on its host.
_LEAST_LEAF = 4  # points, in a second fit after a missed step
_FEW_POINTS = 400  # Among more, a regime too small for a leaf is too small to be worth that fit.
_QUIET_SECONDS = 20  # before a fit shows its progress unasked


@dataclass(frozen=True, kw_only=True)
class TreedGP(TreedGPOptions):
    """A Bayesian treed Gaussian process (Gramacy and Lee, 2008).

    A tree divides the inputs into regions, and each region, or leaf, has a separate GP. So the
    model can follow jumps, and changes of scale or noise, that one GP would smear. In a leaf,

        y ~ N(Fβ, σ²(K + nugget·I)),   β ~ N(0, σ²τ²I),   σ² ~ InverseGamma(a/2, g/2),

    where F holds the mean's regressors and K is the kernel's matrix. `fit` samples the tree and the
    hyperparameters by reversible-jump MCMC.

    Args:
        prior: "wide", "tgp", "lognormal", "saas", or a NumPyro model of one leaf.
        kernel: "adaptive", where each leaf learns how smooth it is; "separable" or "isotropic"
            (both Gaussian), the paper's "exponential", "matern32", "matern52", "none" for leaves
            without a GP; "two fidelities", where the first input is 0 for a cheap simulator and 1
            for the true one; or a function `k(u, v)` of two points. Any further arguments are sites
            of the prior, by name: `k(u, v, alpha)`.
        mean: Each leaf's mean: "linear", "constant", "zero", or a function `m(x)` of a point, which
            takes sites in the same way. It returns the mean, or a vector of regressors.
        likelihood: "trimmed" is normal noise, without the few rows whose values nothing explains;
            `Posterior.outliers` lists them. "normal" trusts every row. "student-t" has heavy
            tails. A function gives any scale mixture of normals: it returns the distribution of
            the factor on a point's noise variance, and takes sites as a kernel does.
        units: Of the points that a custom kernel gets. "box" scales each input to [-½, ½], and
            "lengthscale" then divides by the lengthscales. "data" leaves them as you gave them.
            A custom mean gets the box, and gives a response of mean 0 and range 1; with "data",
            both are in your units.
        response: "log" models the logarithm of a positive `y`, and "linear" `y` itself. "auto"
            takes the logarithm where that predicts better. Answers are always in the units of `y`.
        floor: The least value that `y` can take, which no prediction passes; None for no limit.
            "auto" is the least `y`, if far more points tie there than at any other value.
        ceiling: The greatest, likewise.
        categorical: The columns that hold labels, by index or name. A frame's columns of text or
            categories always do.
        tree_prior: The probability that a node is split, as a function of its `depth`; "mondrian";
            or a NumPyro model of a `cell`, which may also weigh the inputs and the cuts.
        input_weights: How likely each input is to be the one split: a weight for each, or
            "dirichlet" for a sparse choice that is learnt. None weighs all alike.
        min_leaf: The fewest points in a leaf. None is tgp's rule, more than max(10, n + 2); or
            max(4, n + 2), if that rule misses a step and this one finds it.
        max_leaves: The most leaves in a tree. With 1, the model is a plain GP. None is 16, or as
            many as `max_leaf_points` calls for.
        max_leaf_points: The most points in a leaf, up to 2,000. It makes the cost of a fit linear
            in the data. None is no cap, though more than 2,000 points are sampled in leaves of
            256, which are then joined.
        oblique: The prior probability that a split is slanted or curved. With 0, every split is
            along an axis.
        sampler: "hmc", "nuts", or "map" for a single best tree and its hyperparameters' mode.
        optimizer: The optax transformation that fits each `numpyro.param` of the prior, the kernel
            and the mean to the marginal likelihood. None is Adam.
        draws: How many draws to keep, over all chains.
        chains: How many chains to run side by side; for "map", how many starts. None is 4 on a
            CPU and 64 on a GPU. More than 8 share their searches for a first tree.
        burn_in: The steps of each chain before any is kept; a tenth of it after a warm start.
            None is 12 on a CPU and 60 on a GPU.
        thin: The steps for each kept draw. None is 1 on a CPU and 6 on a GPU.
        max_thin: While the chains disagree, `fit` raises `thin` up to this, and then warns. None
            is 32 times `thin` for a model with a function of yours (8 times above 200 points, and
            twice above 1,000), 8 times without `stacking`, and otherwise `thin` itself.
        stacking: Weigh the chains by how well they predict. A plain GP may get a share too, and
            the tails are fitted to the errors. What the design cannot see adds to the variance.
            False is plain MCMC: every draw counts once, and `fit` warns if R-hat is high.
        device: Where to fit and predict: "cpu", "gpu" or a `jax.Device`. None is JAX's default
            device, but the CPU for a fit of up to 100 points, and inside `minimize`.

    Examples:
        >>> X = np.random.default_rng(0).random((40, 2))
        >>> fitted = mt.TreedGP().fit(X, X[:, 0] + 3 * (X[:, 1] > 0.5))
        >>> fitted.predict([[0.5, 0.2], [0.5, 0.8]])[0].round(1)
        array([0.5, 3.5])
    """

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        seed: int | None = 0,
        *,
        noise_variance: ArrayLike | None = None,
        categorical: Sequence[int | str] | None = None,
        log: Sequence[int | str] | None = None,
        warm_start: Posterior | None = None,
        progress: bool | None = None,
    ) -> Posterior:
        """Sample the posterior of the trees and their hyperparameters, given the data.

        It gives a `ConvergenceWarning` where you should act, as when a leaf seems to hold a step.

        Args:
            X: The inputs, with a row a point: an array, a data frame or a list of dicts.
            y: The response at each point. A frame, a dict or an array of several columns gives one
                posterior of several outputs, each with a treed GP of its own.
            seed: The same seed gives the same draws on the same device. None is a random one.
            noise_variance: The known variance of each `y`, or one for all. The nugget adds to it.
                For several outputs it has the shape of `y`, or is a dict for some of them.
            categorical: Replaces the model's option of that name.
            log: The columns to model by their logarithms. You give and get plain values, while
                trees and pictures show log10.
            warm_start: An earlier posterior with the same inputs, whose chains this fit continues.
            progress: Whether to show a bar. None shows one after 20 seconds.

        Examples:
            >>> X = np.random.default_rng(0).random((40, 2))
            >>> fitted = mt.TreedGP().fit(X, X[:, 0] + 3 * (X[:, 1] > 0.5))
            >>> fitted.most_probable_tree.root.axis  # The step is along the second input.
            1
        """
        categorical, log = (
            column_keys(categorical) or self.categorical,
            column_keys(log, "log") or (),
        )
        datasets = check_outputs(X, y, categorical, noise_variance, log)
        if warm_start is not None and not isinstance(warm_start, Posterior):
            raise TypeError(f"warm_start must be a Posterior, not {warm_start!r}")
        started = {} if warm_start else _run_together(self, datasets.values(), seed, progress)
        parts = []
        for name, data in datasets.items():
            earlier = warm_start
            if warm_start and max(len(datasets), len(warm_start.outputs)) > 1:
                earlier = warm_start[name] if name in warm_start.outputs else None
            draws, message = sample_posterior(self, data, seed, earlier, progress, started)
            about = f"{name}: " * (len(datasets) > 1)
            parts.append(_announced(self, replace(draws, output=name), message, about))
        return Outputs(parts) if parts[1:] else parts[0]

    def sample_prior(
        self,
        X: ArrayLike,
        size: int = 1,
        noise: bool = False,
        *,
        full: bool = False,
        seed: int | None = 0,
    ) -> np.ndarray | PriorDraws:
        """Draw functions from the prior, at up to 4,096 points, with shape `(size, points)`.

        `X` stands for the data: it sets the box, and each leaf holds `min_leaf` of its points. The
        values are in the prior's units, where the response has mean 0 and range 1. With `noise`,
        they include the nugget. With `full`, it returns these `values`, each draw's `trees`, and
        the `samples` of the sites, as a posterior has them.

        Examples:
            >>> mt.TreedGP().sample_prior(posterior.X, size=3).shape
            (3, 40)
            >>> values, trees, samples = mt.TreedGP().sample_prior(posterior.X, size=3, full=True)
            >>> samples["lengthscale"].shape
            (3, 40, 2)
        """
        size, rng = whole_number("size", size, 1), np.random.default_rng(seed)
        with float64(self.device):
            drawn = simulate(self, design_of(self, X), size, bool(noise), rng)
        return drawn.public() if full else drawn.values


def require_usual_fit(model: TreedGP) -> None:
    """For code that does not call a model's `fit`, and so would pass over a subclass's."""
    if type(model).fit is not TreedGP.fit:
        raise TypeError(
            f"{type(model).__name__} overrides fit, which would not be called here: give the "
            "model a prior, kernel or mean in its place"
        )


def fit_dataset(model: TreedGP, data: Dataset, seed: int | None, output: str = "y") -> Posterior:
    """`TreedGP.fit`, for one output's data that have been checked."""
    draws, message = sample_posterior(model, data, seed, progress=None)
    return _announced(model, replace(draws, output=output), message)


def _announced(model: TreedGP, draws: Draws, message: str | None, about: str = "") -> Posterior:
    """The posterior, after its warnings. They begin with what they are `about`."""
    if draws.outliers:
        warnings.warn(about + outliers.notice(draws.outliers.rows), UserWarning, stacklevel=3)
    if message:
        warnings.warn(about + message, ConvergenceWarning, stacklevel=3)
    return Posterior(draws, device=model.device)


def _run_together(
    model: TreedGP, datasets: Iterable[Dataset], seed: int | None, progress: bool | None
) -> Started:
    """Searches for the trees of several outputs, and samples them, in shared batches.

    That needs one compiled model, so the outputs must have the same points and kind of noise. A
    function of the user's may have parameters to train, which outputs must not share.
    """
    groups = defaultdict(list)
    for data in datasets if not is_own(model) and model.sampler != "map" else ():
        groups[data.modelled, data.noise_kind].append(data)
    started: Started = {}
    for group in (group for (points, _), group in groups.items() if points and group[1:]):
        with _bar(progress) as bar, float64(_device_for(model, group[0])):
            joint = Fit(model, group, [None] * len(group), None, _generator(seed), bar)
            joint.run()
        started |= {data: (joint, output) for output, data in enumerate(group)}
    return started


def _generator(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))


def _bar(progress: bool | None) -> Any:
    delay = 0 if progress else _QUIET_SECONDS
    return progress_bar(progress is not False, desc="fit", unit="step", delay=delay)


def sample_posterior(
    model: TreedGPOptions,
    data: Dataset,
    seed: int | None,
    warm_start: Posterior | None = None,
    progress: bool | None = False,
    started: Started | None = None,
) -> tuple[Draws, str | None]:
    """The draws of a fit, and what its user should be warned of."""
    sample = functools.partial(_sample, seed, progress, started=started)
    fit = functools.partial(best_fit, sample, model, warm_start=warm_start)
    if model.likelihood != "trimmed":
        return fit(data)
    return outliers.trimmed(fit, model, data, _device_for(model, data), seed)


def refit(
    model: TreedGPOptions, data: Dataset, seed: int | None, parts: Parts | None = None
) -> Draws:
    """To some of a fit's data, whose response keeps its scale and limits.

    With the `parts` of that fit, the user's functions stay as they were.
    """
    if model.stacking:  # There are many refits, and stacking needs no agreement of the chains.
        model = replace(model, max_thin=model.max_thin or 1)
    return fit_form(functools.partial(_sample, seed, False), model, data, None, parts)[0]


def _sample(
    seed: int | None,
    progress: bool | None,
    model: TreedGPOptions,
    data: Dataset,
    warm_start: Posterior | None,
    parts: Parts | None,
    started: Started | None = None,
) -> tuple[Draws, str | None]:
    """`sample_posterior`, for one form of the response."""
    if model.kernel == "two fidelities" and (0 in data.levels or set(data.x[:, 0]) != {0, 1}):
        raise ValueError(
            "with two fidelities, the first column of X must be the number 0 for each cheap "
            "point and 1 for each true one, and there must be some of both"
        )
    rng = _generator(seed)
    if mixture_of(model) and data.noise_kind == "replicates":  # Each has a noise scale of its own.
        data = data.but(pooled=False)
    previous = None if warm_start is None else draws_of(warm_start)
    with _bar(progress) as bar, float64(_device_for(model, data)):
        parts = parts or parts_of(model, data.x.shape[1], data)
        suspects = outliers.of_mode(model, data, parts, rng) if parts.covariance.mixture else []
        fit = Fit(model, [data], [previous], None, rng, bar, parts, suspects)
        if started and data in started:
            fit.take_over(*started[data])
        else:
            fit.run()
        disagreement, advice = run_on(model, fit), None
        has_chains = model.sampler != "map" and model.draws >= fit.length.chains
        is_capped = model.max_leaf_points is None and fit.space.prior.max_leaf < data.modelled
        if is_capped and ((model.stacking and has_chains) or model.sampler == "map"):
            fit.lift_cap()
        if model.stacking and has_chains and data.modelled:
            draws, advice = stack(fit, rng)
            draws = fit.with_capped(draws)
        else:
            (draws,) = fit.draws()
        if model.stacking and data.modelled:
            draws = with_unseen_terms(draws)
        draws = with_training_error(draws)
    if model.tree_prior is not split_probability:
        tree_prior = choices.frozen(model.tree_prior, model.input_weights, data.x.shape[1])
        model = replace(model, tree_prior=tree_prior)
    message, fewest = advice or disagreement, max(data.x.shape[1] + 2, _LEAST_LEAF)
    may_shrink = model.min_leaf is None and fewest < fit.space.prior.min_leaf
    if may_shrink and data.modelled <= _FEW_POINTS and (message or "").startswith(MISSED_STEP):
        # One side of the step may have too few points for a leaf of the usual size.
        finer = replace(model, min_leaf=fewest)
        again, remaining = _sample(seed, progress, finer, data, warm_start, parts)
        if (remaining or UNSETTLED).startswith(UNSETTLED) and _is_better(
            again, draws, model.device
        ):
            draws, message = again, remaining
    return replace(draws, model=model, parts=parts), message


def _is_better(finer: Draws, usual: Draws, device: DeviceChoice) -> bool:
    """Whether it predicts better with no further step. Many small leaves can fit any edge."""
    fits = [Posterior(draws, device=device) for draws in (finer, usual)]
    leaves = [max(fit.most_probable_tree.n_leaves, 2) for fit in fits]
    new, old = (fit.leave_one_out(refit=False) for fit in fits)
    return leaves[0] <= leaves[1] and new.weights @ (new.log_density - old.log_density) > 0


def _device_for(model: TreedGPOptions, data: Dataset) -> DeviceChoice:
    """Small leaves cannot fill an accelerator, whose round trips cost more than it saves."""
    is_named = model.device is not None or jax.default_device.value is not None
    if is_named or data.modelled > _SMALL_FIT or not has_cpu():
        return model.device
    return "cpu"
