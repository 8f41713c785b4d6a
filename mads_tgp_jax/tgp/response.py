"""How a fit takes its response: as it is or by its logarithm, and with which floor and ceiling.

Readings that tie at a limit are of one of two kinds. Where a smooth function passes the limit they
are censored, and say only that it lies beyond. Where it falls off a cliff or fades out, they are
best taken as they are. Each form that the data suggest is fitted, and leave-one-out chooses.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from mads_tgp_jax._common.arrays import Points, Values
from mads_tgp_jax.tgp.data import Dataset, Readings
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.leaves.parts import Parts
from mads_tgp_jax.tgp.link import Link
from mads_tgp_jax.tgp.options import TreedGPOptions
from mads_tgp_jax.tgp.posterior import Posterior
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.uses.held_out import HeldOut, each_draw_without

Fitted: TypeAlias = tuple[Draws, str | None]  # with what the user should be warned of
Sampler: TypeAlias = Callable[[TreedGPOptions, Dataset, Posterior | None, Parts | None], Fitted]

_TIES = 3  # the fewest at a limit, and how many times more than at any value between the limits
_LEAST_VALUES = 4  # between the limits
_CELLS = 20  # along each input. Ties within one cell count once, as where a search has converged.
_RATIO = 100  # of the greatest reading to the least, from which the logarithm is considered
_SCREENED = 128  # points
_LEAST_EVIDENCE = 3.0  # in log density. A smaller gain is chance.
_MOST_GAIN = 5.0  # in log density, at one point
_MOST_ERROR = 1.5  # times the RMSE. The mean of a wide lognormal can be far above all its data.
_ROUGH_FITS = 2
_ROUGH_DRAWS = 8
_SWEEPS = 12  # of expectation propagation
_LEAST_WEIGHT = 0.01  # of a stand-in, beside the other points. Another tree may need it.


def best_fit(
    sample: Sampler, model: TreedGPOptions, data: Dataset, warm_start: Posterior | None
) -> Fitted:
    """By `sample`, of the form that predicts best."""
    fits = [fit_form(sample, model, form, warm_start) for form in forms_of(model, data)]
    if len(fits) == 1:
        return fits[0]
    scores = [Posterior(draws, device=model.device).leave_one_out(refit=False) for draws, _ in fits]
    best = 0
    for i in range(1, len(fits)):
        # A logarithm gains at the small values, of which the RMSE takes no notice.
        most = _MOST_ERROR if fits[i][0].data.link.log else 1.0
        best = i if _predicts_better(scores[i], scores[best], data.y, most) else best
    return fits[best]


def _settled(model: TreedGPOptions, data: Dataset) -> tuple[str, Any, Any]:
    """The model's options for the response, with all that the data can settle without a fit."""
    y, found = data.y, _tied_limits(data)
    floor, ceiling = (
        tied if stated == "auto" else stated
        for stated, tied in zip((model.floor, model.ceiling), found, strict=True)
    )
    if model.response == "log" and model.floor == "auto" and y.min() == 0 < y.max():
        floor = 0.0
    is_positive = (y > 0) | ((y == 0) & (floor == 0) & y.any())
    for is_wrong, fault in [
        (y < (-np.inf if floor is None else floor), f"is below floor={floor}"),
        (y > (np.inf if ceiling is None else ceiling), f"is above ceiling={ceiling}"),
        (~is_positive & (model.response == "log"), "has no logarithm for response='log'"),
    ]:
        if is_wrong.any():
            row = is_wrong.argmax()
            raise ValueError(f"y is {y[row]} in row {row}, which {fault}: mend it or the option")
    # A user's mean is one of y, and not of its logarithm.
    is_linear = model.response == "auto" and (callable(model.mean) or not is_positive.all())
    return "linear" if is_linear else model.response, floor, ceiling


def _tied_limits(data: Dataset) -> list[float | None]:
    """The least and the greatest reading, each if it has far more ties than the values between."""
    cells = np.rint(_CELLS * data.scaling.inputs(data.x)) + 0.0
    distinct = np.unique(np.column_stack([data.y + 0.0, cells]), axis=0)
    values, counts = np.unique(distinct[:, 0], return_counts=True)
    if len(values) < _LEAST_VALUES + 2:
        return [None, None]
    return [float(values[i]) if counts[i] >= _TIES * counts[1:-1].max() else None for i in (0, -1)]


def forms_of(model: TreedGPOptions, data: Dataset) -> list[Dataset]:
    """The data in each form that is worth a fit, the plainest first."""
    response, *limits = _settled(model, data)
    y, link = data.y, Link.of(data.y, False, *limits)
    if not data.modelled:
        return [data]
    is_inside, logs = link.side(y) == 0, [response == "log"]
    if response == "auto" and _suggests_log(data.scaling.inputs(data.x[is_inside]), y[is_inside]):
        logs.append(True)
    forms = []
    for log in logs:
        link = Link.of(y, log, *limits)
        forms.append(Readings(y, data.noise_variance, link))
        if is_inside.any() and not is_inside.all():
            forms.append(Readings(y, data.noise_variance, link, is_censored=True))
    return [data if form.link.is_plain else data.of_readings(form) for form in forms]


def _suggests_log(x: Points, y: Values) -> bool:
    """Whether y spans decades, and a simple GP finds it more likely on the log scale."""
    if len(y) < _LEAST_VALUES or y.max() < _RATIO * y.min():
        return False
    rows = np.random.default_rng(0).permutation(len(y))[:_SCREENED]
    x, y = x[rows], y[rows] / y.max()
    if not np.ptp(y):
        return False
    both, evidence = np.array([y, np.log(y + 1e-300)]), []
    both -= both.mean(axis=1, keepdims=True)
    for lengthscale in np.sqrt(x.shape[1]) * 3.0 ** np.arange(-2, 2):
        s = np.sqrt(5) * cdist(x, x) / lengthscale
        variances, axes = np.linalg.eigh((1 + s + s**2 / 3) * np.exp(-s) + 1 + x @ x.T)
        variances = variances + np.logspace(-9, 0, 7)[:, None]  # for each nugget
        squares = (both @ axes) ** 2 @ (1 / variances.T) + 1e-300
        evidence.append(-(len(y) * np.log(squares) + np.log(variances).sum(axis=1)) / 2)
    as_it_is, of_log = np.max(evidence, axis=(0, 2))
    return bool(of_log - np.log(y + 1e-300).sum() > as_it_is + _LEAST_EVIDENCE)


def _predicts_better(new: HeldOut, old: HeldOut, y: Values, most: float) -> bool:
    """Whether it has the higher density, with at `most` so many times the RMSE."""
    gains = (new.log_density - old.log_density).clip(-_MOST_GAIN, _MOST_GAIN)
    errors = [np.sqrt(fit.weights @ (fit.mean - y) ** 2) for fit in (new, old)]
    gain = new.weights @ gains * (new.point.max() + 1)
    return bool(gain > _LEAST_EVIDENCE and errors[0] <= most * errors[1])


def fit_form(
    sample: Sampler,
    model: TreedGPOptions,
    data: Dataset,
    warm_start: Posterior | None = None,
    parts: Parts | None = None,
) -> Fitted:
    """With censored readings, short fits first take turns with placing their stand-ins."""
    if data.readings.is_censored:
        rough = replace(model, draws=_ROUGH_DRAWS, chains=None, stacking=False, max_thin=1)
        for _ in range(_ROUGH_FITS):
            draws = sample(rough, data, warm_start, parts)[0]
            with float64(model.device):
                data = with_stand_ins(draws, data)
            warm_start, parts = Posterior(draws), draws.parts
    return sample(model, data, warm_start, parts)


def with_stand_ins(draws: Draws, data: Dataset) -> Dataset:
    """With a normal pseudo-observation for each censored reading, by expectation propagation.

    The other points predict N(m, v) for a reading, and its limit truncates that. Its stand-in is
    the observation that would give the same mean and variance (Minka, 2001). All the draws get
    one stand-in, whose natural parameters are the means of theirs. Call it inside `float64`.
    """
    link, readings = data.link, data.readings.y
    rows = np.flatnonzero(link.side(readings))
    side, limit = link.side(readings[rows]), link.scaled(readings[rows])
    natural = data.weights[rows] * [np.ones(len(rows)), data.scaling.response(data.y[rows])]
    for _ in range(_SWEEPS):
        factors = Factors(replace(draws, data=data), None)
        m, v, known = each_draw_without(factors)[:3, :, rows]
        deviation = np.sqrt(v + known + 1e-14)
        z = (side * (m - limit) / deviation).clip(-1e3)
        hazard = np.exp(-(z**2) / 2 - special.log_ndtr(z)) / np.sqrt(2 * np.pi)
        removed = np.clip(hazard * (hazard + z), _LEAST_WEIGHT, 1 - 1e-6)  # of the variance
        precision = 1 / (deviation**2 / removed - v)
        value = limit + side * deviation * (z + hazard / removed)
        # All the stand-ins move at once, so each goes only half the way.
        natural = (natural + np.mean([precision, precision * value], axis=1)) / 2
        y, noise = data.y.copy(), np.array(data.noise_variance)
        y[rows] = data.scaling.restore(natural[1] / natural[0])
        noise[rows] = data.scaling.spread**2 / natural[0]
        data = data.but(y=y, noise_variance=noise)
    return data
