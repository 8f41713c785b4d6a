"""A fitted treed GP, in the user's units."""

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mads_tgp_jax._common import markup
from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax._common.checks import whole_number
from mads_tgp_jax._common.files import require_replaceable, writing_atomically
from mads_tgp_jax._common.rows import index_of
from mads_tgp_jax.tgp import inference_data, storage
from mads_tgp_jax.tgp.data import RowNumbers, check_noise, check_response
from mads_tgp_jax.tgp.device import DeviceChoice, float64
from mads_tgp_jax.tgp.draws import DRAWS_OF_LARGE_DATA, Draws, count_searches
from mads_tgp_jax.tgp.leaves.kernels import KernelFunction, TwoFidelities
from mads_tgp_jax.tgp.prediction import criteria, events, joint, pure, tasks
from mads_tgp_jax.tgp.prediction.chunks import blocks_of, streamed
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.prediction.paths import Paths
from mads_tgp_jax.tgp.prediction.sweeps import Sweeper
from mads_tgp_jax.tgp.prediction.variance_reduction import VarianceReduction
from mads_tgp_jax.tgp.sampling import diagnostics
from mads_tgp_jax.tgp.trees.partition import Partition, most_probable
from mads_tgp_jax.tgp.trees.tree import count_leaves
from mads_tgp_jax.tgp.uses import held_out, learning, ranking, refits
from mads_tgp_jax.tgp.uses.exceedance import Exceedance, exceedance
from mads_tgp_jax.tgp.uses.sensitivity import Sensitivity, analyse
from mads_tgp_jax.variables.tables import finite_array, titles_of

Limits: TypeAlias = float | Mapping[str, float] | None  # of one output, or by name

_MOST_REFERENCE = 50_000  # the most points at which Δσ² needs no `reference`


class Posterior:
    """A fitted treed GP, as `TreedGP.fit` returns it.

    It holds MCMC draws of the tree and of its leaves' hyperparameters. Each draw predicts a normal
    distribution by kriging, and the posterior predicts their mixture with equal weights.

    Methods take points as the rows of an array, as a data frame, or as dicts, and return NumPy
    arrays in the units of the data. Those with `progress` take any number of points, and show a
    bar if it is set. With `executor`, a Dask client or a `concurrent.futures` executor, they
    spread over its workers. They also take an iterator of chunks, or a Dask array. An answer for
    each point then comes chunk by chunk, or as a lazy Dask array.

    Examples:
        >>> mean, variance = posterior.predict([0.25, 0.5])
        >>> mean.round(1)  # sin(6 * 0.25) + 0.5
        array([1.5])
    """

    def __init__(
        self, draws: Draws, dtype: DTypeLike = np.float64, device: DeviceChoice = None
    ) -> None:
        self._record = draws
        self._draws = draws.stacked  # those that predictions use
        self._data = draws.data
        self._dtype = np.dtype(dtype).name
        self._device = device
        self._sweeper = Sweeper(self._draws, partial(Factors, dtype=self._dtype), device)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the stored format, so later releases read it.

        It predicts on the default device of the process that it arrives in.
        """
        return type(self), (storage.Stored(self._record), self._dtype)

    def __getitem__(self, output: str | int) -> "Posterior":
        """The posterior of one output, by its name or its index."""
        return self._parts[events.index_of_output(self.outputs, output)]

    def __repr__(self) -> str:
        (p, n), counts = self._record.x.shape, list(map(count_leaves, self._draws.trees))
        scale, *limits = self.response.items()
        form = [f", {name} {value:g}" for name, value in limits if value is not None]
        form += [f", {len(self.outliers)} left out"] * bool(self._record.outliers)
        return (
            f"<Posterior of {p} points in {n} inputs: {len(counts)} draws, "
            f"{np.mean(counts):.1f} leaves on average"
            f"{', log scale' * ('log' in scale)}{''.join(form)}>"
        )

    def _repr_html_(self) -> str:
        rows = [("posterior", repr(self).strip("<>").removeprefix("Posterior of "))]
        if diagnostics.can_diagnose(len(self._draws.trees), len(self._draws.chains)):
            rows.append(("chains", repr(self.diagnostics())))
        if self._record.stacking is not None:
            weights = ", ".join(f"{weight:.0%}" for weight in self.chain_weights)
            plain = abs(1 - self.chain_weights.sum())
            rows.append(("weights", f"chains {weights}; a plain GP {plain:.0%}"))
        return markup.table([*rows, ("most probable tree", self.most_probable_tree)])

    @property
    def X(self) -> Points:
        """The inputs that it was fitted to. With labels among them, it is an array of objects.

        Examples:
            >>> posterior.X.shape
            (40, 2)
        """
        return self[0]._data.labelled(self[0]._record.x.copy())

    @property
    def y(self) -> Values:
        """The response that it was fitted to.

        Examples:
            >>> posterior.y.shape
            (40,)
        """
        y, wrong = self._data.readings.y, self._record.outliers
        return wrong.among(y, wrong.y) if wrong else y.copy()

    @property
    def outliers(self) -> RowNumbers:
        """The rows of `X` that the fit left out, since their `y` seems wrong.

        Examples:
            >>> posterior.outliers.tolist()
            []
        """
        wrong = self._record.outliers
        return wrong.rows.copy() if wrong else np.zeros(0, int)

    @property
    def response(self) -> dict[str, Any]:
        """How the fit took `y`: the options `response`, `floor` and `ceiling`, as it settled them.

        Examples:
            >>> posterior.response
            {'response': 'linear', 'floor': None, 'ceiling': None}
        """
        return self._data.link.options

    @property
    def names(self) -> list[str]:
        """The names of the inputs: the columns of a data frame `X`, or else x[0], x[1], ...

        Examples:
            >>> posterior.names
            ['x[0]', 'x[1]']
        """
        return titles_of(self[0]._data.variables)

    @property
    def outputs(self) -> list[str]:
        """The names of the outputs: those of `y`'s columns, or else "y", or y[0], y[1], ...

        `posterior[name]` is the posterior of one of them.

        Examples:
            >>> posterior.outputs
            ['y']
        """
        return [part._record.output for part in self._parts]

    @property
    def levels(self) -> dict[int, list[Any]]:
        """For each categorical input, by its index, the labels that it may have.

        Examples:
            >>> posterior.levels  # Both of its inputs are numbers.
            {}
        """
        return {i: list(labels) for i, labels in self[0]._data.levels.items()}

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """The draws of each site of the prior, with a row a draw.

        Leaves come and go, so a leaf's site is given at each data point: `(draws, points, ...)`.

        Examples:
            >>> posterior.samples["lengthscale"].shape
            (200, 40, 2)
        """
        return self._draws.samples()

    @property
    def params(self) -> dict[str, Any]:
        """The trained value of each `numpyro.param`, by name: an array, or a pytree of arrays.

        Examples:
            >>> posterior.params  # The default model has none.
            {}
        """
        return jax.tree.map(np.array, dict(self._draws.covariance.params.values))

    @streamed
    def predict(
        self, X_new: ArrayLike, noise: bool = False, *, progress: bool = False, executor: Any = None
    ) -> tuple[Values, Values]:
        """The predictive mean and variance at each point.

        The variance is the mean of the draws' variances, plus the variance of their means. With
        `noise` it is that of an observation, and otherwise that of the function.

        Examples:
            >>> mean, variance = posterior.predict([[0.25, 0.5], [0.75, 0.5]])
            >>> mean.round(1)
            array([ 1.5, -0.5])
        """
        task = tasks.Criterion(criteria.mixture, noise=bool(noise))
        mean, variance = self._sweeper.run(task, self._points(X_new), 2, progress, executor)
        return mean, variance

    @streamed
    def quantiles(
        self,
        X_new: ArrayLike,
        q: ArrayLike,
        noise: bool = False,
        *,
        progress: bool = False,
        executor: Any = None,
    ) -> np.ndarray:
        """The predictive quantiles at the probabilities `q`, with shape `(*q.shape, points)`.

        Examples:
            >>> lower, upper = posterior.quantiles([[0.25, 0.5], [0.75, 0.5]], [0.05, 0.95])
            >>> lower < upper
            array([ True,  True])
        """
        levels = finite_array("q", q).astype(float)
        if levels.size == 0 or not np.all((levels > 0) & (levels < 1)):
            raise ValueError(f"q must hold levels strictly between 0 and 1, not {q!r}")
        task = partial(tasks.quantiles, levels.ravel(), bool(noise))
        values = self._sweeper.run(task, self._points(X_new), levels.size, progress, executor)
        return values.reshape(*levels.shape, values.shape[1])

    @streamed
    def probability(
        self,
        X_new: ArrayLike,
        above: Limits = None,
        below: Limits = None,
        *,
        noise: bool = False,
        progress: bool = False,
        executor: Any = None,
    ) -> Values:
        """The probability that the function is strictly `above` or `below` a limit, at each point.

        It is the mixture's, so it is right beside a jump, where no normal is. With both limits it
        is that of lying between them if `above < below`, and otherwise that of passing either.
        With several outputs they are dicts by name, and it is the probability that any passes its
        limit. With `noise`, it is that of an observation.

        Examples:
            >>> posterior.probability([[0.25, 0.5], [0.75, 0.5]], above=1.0).round(2)
            array([1., 0.])
        """
        questions, points = self._questions(above, below), self[0]._points(X_new)
        each = learning.chances(questions, points, executor, bool(noise), progress)
        return events.any_of(each[:, 0]).copy()

    def exceedance(
        self,
        inputs: Any,
        above: Limits = None,
        below: Limits = None,
        *,
        seed: int | None = 0,
        progress: bool = False,
        executor: Any = None,
    ) -> Exceedance:
        """The probability of passing a limit when the inputs are random, with a 90% interval.

        Args:
            inputs: A list or a dict with an entry for each input, which are then independent: a
                distribution of SciPy or NumPyro, a fixed value, or a range as in `sensitivity`.
                Importance sampling then finds even a very rare event. Or else a table of samples,
                or its chunks, whose columns may depend on each other.
            above: As in `probability`.
            below: Likewise.

        Examples:
            >>> from scipy import stats
            >>> risk = posterior.exceedance([0.25, stats.norm(0.5, 0.1)], above=1.7)
            >>> round(risk.probability, 2)
            0.02
        """
        rng = np.random.default_rng(seed)
        return exceedance(self._questions(above, below), inputs, rng, progress, executor)

    @streamed
    def log_density(
        self,
        X_new: ArrayLike,
        y_new: ArrayLike,
        *,
        noise_variance: ArrayLike | None = None,
        progress: bool = False,
        executor: Any = None,
    ) -> Values:
        """The log predictive density of each observation, for comparing models on held-out data.

        After a fit with known noise, `noise_variance` is that of `y_new`. None takes the mean of
        the known variances in each point's leaf.

        At a floor or a ceiling it is the log probability of that value, and beyond it is -inf.

        Examples:
            >>> right, wrong = posterior.log_density([[0.25, 0.5]] * 2, [np.sin(1.5) + 0.5, 0.0])
            >>> bool(right > wrong)
            True
        """
        points, index = self._points(X_new), index_of(X_new, y_new)
        y = check_response("y_new", y_new, len(points), index)
        self._require_density()
        if (noise := check_noise(noise_variance, len(y), index)) is None:
            noise = np.full(len(y), np.nan)
        elif self._data.readings.noise_variance is None:
            raise ValueError("this fit estimated the noise, so drop noise_variance")
        table = np.column_stack([points, y, noise])
        values = self._sweeper.run(tasks.log_density, table, 1, progress, executor)[0]
        return np.where(self._data.link.allows(y), values, -np.inf)

    def leave_one_out(self, *, refit: bool = True, seed: int | None = 0) -> held_out.HeldOut:
        """Predict each observation from those at the other points.

        It reweighs the draws by importance sampling. That is unreliable at a point which sways the
        fit or places a split, so such points are predicted by up to ten fits without them. On a
        full grid, ten more predict the points without their whole lines.

        Args:
            refit: False makes no fit, and flags those points as `unreliable`.
            seed: Of the refits.

        Examples:
            >>> errors = posterior.leave_one_out().mean - posterior.y
            >>> bool(np.abs(errors).mean() < 0.1)
            True
        """
        from mads_tgp_jax.tgp.model import refit as fit_again  # That module imports this one.

        self._require_density()
        with float64(self._device):
            scores = held_out.leave_one_out(self._sweeper.factors.exact, self._record)
        if not refit or not scores.unreliable.any():
            return refits.with_outliers(scores, self._record, self._device)
        if self._record.model is None:
            raise ValueError(
                f"leave-one-out must refit at {scores.unreliable.sum()} rows, but this posterior "
                "was stored without its model, in an older format or with your own function: "
                "call mt.compare({'name': model}, X, y) with the fit's X, y, log and "
                "noise_variance, and its categorical in the model; or give refit=False"
            )
        model = replace(self._record.model, device=self._device)
        sample = partial(fit_again, model, seed=seed, parts=self._record.parts)
        scores = refits.mended(scores, self._data, sample, self._device)
        return refits.with_outliers(scores, self._record, self._device)

    def sample(
        self, X_new: ArrayLike, size: int = 1, noise: bool = False, *, seed: int | None = 0
    ) -> np.ndarray:
        """Exact joint samples of the function at up to 4,096 points, with shape `(size, points)`.

        With `noise`, they are samples of observations. For more points, use `paths`.

        Examples:
            >>> posterior.sample([[0.25, 0.5], [0.75, 0.5]], size=3).shape
            (3, 2)
        """
        points, size = self._data.check_points("X_new", X_new), whole_number("size", size, 1)
        if not 0 < len(points) <= joint.MAX_POINTS:
            raise ValueError(
                f"joint draws take 1 to {joint.MAX_POINTS} points, not {len(points)}: "
                "`paths` takes any number"
            )
        chosen = self._some_draws(size, rng := np.random.default_rng(seed))
        with float64(self._device):  # A Cholesky of nearly equal points is beyond float32.
            paths = joint.joint_draws(self._draws, points, chosen, bool(noise), rng)
        if np.isnan(paths).any():
            raise FloatingPointError("the points' covariance is singular: try fewer, or noise=True")
        return self._data.link(paths)

    def paths(self, size: int = 1, seed: int | None = 0) -> Paths:
        """Sample whole functions, which can then be evaluated at any number of points.

        Each is the same on every call, as Thompson sampling needs.

        Examples:
            >>> paths = posterior.paths(size=3)
            >>> paths(posterior.X).shape
            (3, 40)
        """
        return self._paths_of(self._draws, size, seed)

    def _paths_of(self, draws: Draws, size: int, seed: int | None) -> Paths:
        size, rng = whole_number("size", size, 1), np.random.default_rng(seed)
        rows = self._some_draws(size, rng)
        seeds = rng.integers(2**62, size=size)
        return Paths(draws, rows, seeds, self._sweeper.factors.sizes, self._device)

    @streamed
    def mean_gradient(
        self, X_new: ArrayLike, *, progress: bool = False, executor: Any = None
    ) -> Points:
        """The gradient of the predictive mean, a row a point. It leaves out the steps at splits.

        Examples:
            >>> posterior.mean_gradient([0.5, 0.5]).round()  # 6 * cos(3), and 1
            array([[-6.,  1.]])
        """
        points = self._points(X_new)
        slopes = self._sweeper.run(tasks.mean_gradient, points, points.shape[1], progress, executor)
        for i in self._data.logs:
            slopes[i] /= np.log(10) * 10 ** points[:, i]
        return slopes.T

    @streamed
    def expected_improvement(
        self,
        X_new: ArrayLike,
        f_min: float | None = None,
        *,
        progress: bool = False,
        executor: Any = None,
    ) -> Values:
        """The expected improvement (EI) of the function below `f_min`: E[max(f_min - f(x), 0)].

        For a draw that predicts N(m, s²), it is s·(φ(z) + z·Φ(z)) with z = (f_min - m) / s. The
        result is the mean over the draws. By default `f_min` is the least `y`; with two fidelities,
        it is the least true one. Nothing improves on a floor, so there EI is 0.

        Examples:
            >>> posterior.expected_improvement([0.25, 0.5], f_min=2).round(1)
            array([0.5])
        """
        task = tasks.Criterion(criteria.improvement, (self._f_min(f_min),))
        return self._sweeper.run(task, self._points(X_new), 1, progress, executor)[0]

    @streamed
    def variance_reduction(
        self,
        X_new: ArrayLike,
        reference: ArrayLike | None = None,
        *,
        progress: bool = False,
        executor: Any = None,
    ) -> Values:
        """Δσ²: how much one more observation at each point would lower the predictive variance.

        At x it is the mean of cov(x, y)² / var(x) over the `reference` points y, where var(x)
        includes the noise (equation 2.5 of the paper). By default the reference is `X_new` itself,
        at a cost that is quadratic in the number of points.

        It takes each draw's tree as known. So it ignores the uncertainty about where a split lies,
        and is nearly 0 beside a step. `next_points` counts that uncertainty.

        Examples:
            >>> posterior.variance_reduction([[0.25, 0.5], [0.75, 0.5]], posterior.X).shape
            (2,)
        """
        points = self._points(X_new)
        if reference is None and len(points) > _MOST_REFERENCE:
            raise ValueError(
                f"averaging over all {len(points)} points would take {len(points) ** 2:.0e} "
                "covariances a draw: give `reference`, a few hundred points that cover the region"
            )
        others = points if reference is None else self._data.check_points("reference", reference)
        if len(others) == 0 < len(points):
            raise ValueError("reference is empty")
        return self._sweeper.run(VarianceReduction(others), points, 1, progress, executor)[0]

    def best(
        self,
        points: ArrayLike | Iterable[ArrayLike],
        k: int = 1,
        by: str | Callable[[Values, Values], ArrayLike] = "expected_improvement",
        *,
        f_min: float | None = None,
        refine: bool = False,
        progress: bool = False,
        executor: Any = None,
    ) -> ranking.Best:
        """Find the `k` best of many points. Every draw scores every point, so the top is exact.

        Args:
            points: An array, or an iterator of arrays that is read once.
            k: How many to keep.
            by: The greatest "expected_improvement" (or "ei") or "deviation"; the least "mean"; the
                least "lower_bound" ("lcb") or greatest "upper_bound" ("ucb"), two standard
                deviations from the mean; or the greatest of a function `by(mean, deviation)`.
            f_min: As in `expected_improvement`.
            refine: Climb from the best points by the gradient of the score, within the box that
                all the points span. Labels, integers and grids stay as they are at each start.

        Examples:
            >>> points, scores = posterior.best([[0.25, 0.5], [0.75, 0.5]], by="mean")
            >>> points
            array([[0.75, 0.5 ]])
            >>> posterior.best([[0.5, 0.2], [1, 0.6]], by="mean", refine=True).points.round(1)
            array([[0.8, 0.2]])
        """
        k, f_min = whole_number("k", k, 1), self._f_min(f_min)
        return ranking.best(self._sweeper, points, k, by, f_min, bool(refine), progress, executor)

    def next_points(
        self,
        candidates: ArrayLike | Iterable[ArrayLike],
        k: int = 1,
        *,
        level: Limits = None,
        above: Limits = None,
        below: Limits = None,
        seed: int | None = 0,
        progress: bool = False,
        executor: Any = None,
    ) -> learning.NextPoints:
        """The `k` candidates, a row each, that together teach the most about them all.

        By default they most lower the variance (Cohn, 1996). It counts the uncertainty about where
        a split lies, so it narrows a step down. A point that was run already comes last, unless
        `noise_variance` or replicates show noise. The result's `indices` are the rows chosen.

        Args:
            level: They best settle which candidates lie beyond this value. With several outputs,
                it is a dict by name, and each of these contours is learnt.
            above: They best settle the event of `probability`. So where one output is sure to pass
                its limit, no run is spent on the contour of another.
            below: Likewise.

        Examples:
            >>> candidates = np.random.default_rng(1).random((300, 2))
            >>> batch = posterior.next_points(candidates, k=3, level=1.0)
            >>> batch.shape, bool((candidates[batch.indices] == batch).all())
            ((3, 2), True)
        """
        if is_union := above is not None or below is not None:
            if level is not None:
                raise ValueError("give either level, or above and below")
            questions = self._questions(above, below)
        elif levels := events.limits_of(self.outputs, "level", level):
            questions = [self[i]._question_of_level(value) for i, value in levels.items()]
        else:
            questions = [learning.Question(part._sweeper, None) for part in self._parts]
        k, rng = whole_number("k", k, 1), np.random.default_rng(seed)
        blocks = blocks_of(self[0]._data, "candidates", candidates, progress)
        return learning.next_points(questions, is_union, blocks, k, rng, executor)

    def sensitivity(
        self,
        bounds: Sequence[Any] | Mapping[Any, Any] | None = None,
        *,
        size: int = 64,
        seed: int | None = 0,
        executor: Any = None,
    ) -> Sensitivity:
        """Sobol's indices and the main effects, from `size` functions of the posterior.

        The inputs are independent. `bounds` is a list, or a dict for some inputs, of distributions
        of SciPy or NumPyro, fixed values, pairs, `Real`, `Integer` or `Choice`. None, for all or
        for one, is the data's range. Over a range an input is uniform, in the logarithm on a log
        scale; an integer stays whole, and a variable on a grid stays on it. Inputs that plainly
        depend on each other in the data, as a mixture's parts do, are refused unless `bounds`
        gives each of them.

        Examples:
            >>> posterior.sensitivity([(0, 1), (0, 1)], size=4).total > 0.5
            array([ True, False])
        """
        rng = np.random.default_rng(seed)
        paths_of = partial(self._paths_of, size=size, seed=seed)
        return analyse(self._draws, paths_of, bounds, rng, executor)

    @property
    def trees(self) -> list[Partition]:
        """The tree of each draw. Print one to read it.

        Examples:
            >>> len(posterior.trees)
            200
        """
        return [Partition(tree, self._data) for tree in self._draws.trees]

    @property
    def most_probable_tree(self) -> Partition:
        """The most visited arrangement of split inputs, at its most visited cuts.

        Examples:
            >>> posterior.most_probable_tree.n_leaves  # A smooth function needs no split.
            1
        """
        draws = self._record.stacked_chains
        tree = most_probable(draws.trees, draws.log_density, self._data)
        return Partition(tree, self._data)

    @property
    def chain_weights(self) -> Values:
        """Each chain's share of the predictions. If they sum to under 1, a plain GP has the rest.

        Examples:
            >>> posterior.chain_weights.shape
            (4,)
        """
        return self._record.chain_weights

    def diagnostics(self, X_new: ArrayLike | None = None) -> diagnostics.Diagnostics:
        """R-hat and the effective sample size of the predictive mean, as `r_hat` and `ess`.

        They are given at `X_new`, or else at 64 points among the data. Like `traces` and
        `to_arviz`, this describes the chains as they ran, before they were weighed.

        Examples:
            >>> posterior.diagnostics().r_hat.shape
            (64,)
        """
        means = self._record.sampled.by_chain(self._mean_of_each_draw(X_new))
        return diagnostics.diagnose(means, count_searches(len(self._record.chains)))

    def traces(self) -> dict[str, np.ndarray]:
        """The "log density" and the number of "leaves" of each draw, with a row a chain.

        Examples:
            >>> posterior.traces()["leaves"].shape
            (4, 50)
        """
        draws = self._record.sampled
        leaves = draws.by_chain(list(map(count_leaves, draws.trees)))
        return {"log density": draws.by_chain(draws.log_density), "leaves": leaves}

    def to_arviz(self, X_new: ArrayLike | None = None) -> Any:
        """Export the chains to ArviZ, which needs the `arviz` extra.

        Its `posterior` has the number of leaves and the sites, a leaf's for each leaf of
        `most_probable_tree`. It also has the divergences, the acceptance rates, the pointwise
        `log_likelihood`, and as `predictions` the mean at the points of `diagnostics`.

        Examples:
            >>> posterior.to_arviz().posterior["n_leaves"].shape
            (4, 50)
        """
        means = self._mean_of_each_draw(X_new)
        with float64(self._device):
            return inference_data.to_arviz(self._record, means)

    def astype(self, dtype: DTypeLike) -> "Posterior":
        """The same posterior, predicting in "float32" (faster, less exact) or "float64".

        Examples:
            >>> posterior.astype("float32").predict([0.25, 0.5])[0].round(1)
            array([1.5])
        """
        if np.dtype(dtype) not in (np.float32, np.float64):
            raise ValueError(f"dtype must be float32 or float64, not {dtype!r}")
        return Posterior(self._record, dtype, self._device)

    def to_jax(
        self, draws: int | None = None
    ) -> tuple[Callable[..., tuple[jax.Array, jax.Array]], pure.Model]:
        """The posterior as a pure function and a pytree, for `jax.jit`, `vmap` and `grad`.

        `predict(pytree, x, noise=False)` gives the mean and the variance. The pytree's methods are
        pure too, and give EI, Δσ², each draw's moments, the joint covariance and joint samples. Its
        arrays keep their shapes through refits to about as many points.

        Args:
            draws: How many draws to keep, which the cost is in proportion to. None keeps all, or 8
                of a default fit to more than 2,000 points.

        Examples:
            >>> import jax
            >>> predict, pytree = posterior.to_jax(draws=8)
            >>> slope = jax.grad(lambda x: predict(pytree, x)[0])(np.array([0.5, 0.5]))
            >>> slope.round().tolist()
            [-6.0, 1.0]
        """
        count = len(self._draws.trees)
        usual = DRAWS_OF_LARGE_DATA if self._record.is_joined else count
        kept = min(usual if draws is None else whole_number("draws", draws, 1), count)
        return pure.Model.predict, pure.model_of(self._draws, kept, self._f_min(None), self._device)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned `.npz` file, which holds no pickle and which later releases read.

        Examples:
            >>> posterior.save("fit.npz")
        """
        if not (folder := Path(path).parent).is_dir():
            raise FileNotFoundError(f"cannot save to {path}: there is no folder {folder}")
        require_replaceable(Path(path), "a saved posterior", rb"PK.{28}header\.npy")
        with writing_atomically(Path(path)) as file:
            file.write(storage.to_bytes(*(part._record for part in self._parts)))

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        kernel: KernelFunction | None = None,
        mean: Callable[..., Any] | None = None,
    ) -> "Posterior":
        """Read what `save` wrote. No code is stored, so give a custom `kernel` or `mean` again.

        Examples:
            >>> posterior.save("fit.npz")
            >>> mt.Posterior.load("fit.npz").X.shape
            (40, 2)
        """
        from mads_tgp_jax.tgp.outputs import Outputs  # That module imports this one.

        each = storage.outputs_in(Path(path).read_bytes(), {"kernel": kernel, "mean": mean}, path)
        return Outputs(list(map(Posterior, each))) if each[1:] else Posterior(each[0])

    @property
    def _parts(self) -> list["Posterior"]:
        return [self]

    def _questions(self, above: Limits, below: Limits) -> list[learning.Question]:
        each = events.events_of(self.outputs, above, below).items()
        return [learning.Question(self[i]._sweeper, event) for i, event in each]

    def _question_of_level(self, level: float) -> learning.Question:
        """Nothing lies above a ceiling, so there the question is what lies below it."""
        side = "below" if level >= self._data.link.ceiling else "above"
        return learning.Question(self._sweeper, events.Event(**{side: level}))

    def _points(self, given: ArrayLike) -> Points:
        return self._data.check_points("X_new", given)

    def _f_min(self, given: float | None) -> float:
        x, y = self._data.x, self._data.readings.y
        if isinstance(self._draws.covariance.kernel, TwoFidelities):
            y = y[x[:, 0] == 1]  # A cheap value is no result to improve on.
        if not math.isfinite(f_min := float(y.min() if given is None else given)):
            raise ValueError(f"f_min must be finite, not {f_min}")
        return f_min

    def _some_draws(self, size: int, rng: np.random.Generator) -> np.ndarray:
        return np.resize(rng.permutation(len(self._draws.trees)), size)

    def _require_density(self) -> None:
        if not self._data.scaling.spread:
            raise ValueError("y was constant, so the prediction is certain and has no density")

    def _mean_of_each_draw(self, given: ArrayLike | None) -> np.ndarray:
        points = diagnostics.probe_points(self._data) if given is None else self._points(given)
        sampled = self._record.sampled
        sweeper = Sweeper(sampled, partial(Factors, dtype=self._dtype), self._device)
        return sweeper.run(tasks.means_by_draw, points, len(sampled.trees))


def draws_of(posterior: Posterior) -> Draws:
    """The draws behind a posterior's predictions, for the rest of this package."""
    return posterior._draws
