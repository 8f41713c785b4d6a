"""`compare`: models side by side, on observations that they have not seen."""

import warnings
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mads_tgp_jax._common import markup
from mads_tgp_jax._common.arrays import Values
from mads_tgp_jax._common.checks import whole_number
from mads_tgp_jax.tgp.data import Dataset, check_data
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.model import TreedGP, fit_dataset, require_usual_fit
from mads_tgp_jax.tgp.posterior import draws_of
from mads_tgp_jax.tgp.prediction import tasks
from mads_tgp_jax.tgp.prediction.factors import Factors
from mads_tgp_jax.tgp.uses.held_out import HeldOut, scored

_COVERAGE = 0.9
_MANY_UNRELIABLE = 0.1  # of the points
_FORMATS = {
    "log_density": "{:.3f}",
    "standard_error": "{:.3f}",
    "behind_best": "{:.3f}",
    "behind_error": "{:.3f}",
    "rmse": "{:.4g}",
    "crps": "{:.4g}",
    "coverage": "{:.0%}",
    "unreliable": "{}",
}


class Comparison(dict[str, dict[str, float]]):
    """What `compare` returns: a dict with a row of scores for each model's name, best first.

    A row has the mean `log_density` and its `standard_error`; how far that is `behind_best`, with
    the `behind_error` of this paired difference; `rmse`; `crps`; the `coverage` of 90% intervals;
    and the count of `unreliable` points. It prints as a table.

    Attributes:
        held_out: For each name, the prediction and the scores of each point.
    """

    def __init__(self, held_out: dict[str, HeldOut], y: Values) -> None:
        self.held_out = dict(sorted(held_out.items(), key=lambda item: -item[1].log_density.mean()))
        best = next(iter(self.held_out.values()))
        for name, points in self.held_out.items():
            scores = (
                *_mean_and_error(points.log_density),
                *_mean_and_error(best.log_density - points.log_density),
                float(np.sqrt(np.mean((points.mean - y) ** 2))),
                float(points.crps.mean()),
                float(np.mean(np.abs(points.level - 0.5) <= _COVERAGE / 2)),
                int(points.unreliable.sum()),
            )
            self[name] = dict(zip(_FORMATS, scores, strict=True))

    def to_pandas(self) -> Any:
        """The scores as a data frame, with a row a model.

        Examples:
            >>> table = mt.compare({"GP": mt.TreedGP()}, posterior.X, posterior.y, folds=2)
            >>> table.to_pandas().shape
            (1, 8)
        """
        import pandas

        return pandas.DataFrame.from_dict(self, orient="index").rename_axis("model")

    def __repr__(self) -> str:
        return markup.text_table(*self._table())

    def _repr_html_(self) -> str:
        return markup.table(*self._table())

    def _table(self) -> tuple[list[Any], list[str]]:
        rows = [[name, *(_FORMATS[k].format(row[k]) for k in row)] for name, row in self.items()]
        titles = "log density", "±", "behind best", "±", "RMSE", "CRPS", "90% coverage"
        return rows, ["model", *titles, "unreliable"]


def compare(
    models: Mapping[str, TreedGP],
    X: ArrayLike,
    y: ArrayLike,
    *,
    folds: int | None = None,
    noise_variance: ArrayLike | None = None,
    seed: int | None = 0,
) -> Comparison:
    """Score each model's predictions of observations that it has not seen.

    Args:
        models: A `TreedGP` for each name.
        X: The inputs, as in `TreedGP.fit`.
        y: The response.
        folds: None is leave-one-out, from one fit of each model; it warns if many points are
            unreliable. A number refits each model so many times, on the same random folds.
        noise_variance: As in `TreedGP.fit`.
        seed: Of the folds and the fits.

    Examples:
        >>> models = {"GP": mt.TreedGP(), "linear": mt.TreedGP(kernel="none", max_leaves=1)}
        >>> list(mt.compare(models, posterior.X, posterior.y, folds=2))
        ['GP', 'linear']
    """
    if not isinstance(models, Mapping) or not models:
        raise TypeError(f"models must be a dict of names and TreedGPs, not {models!r}")
    for name, model in models.items():
        if not isinstance(model, TreedGP):
            raise TypeError(f"the model {name!r} must be a TreedGP, not {model!r}")
        require_usual_fit(model)
    datasets = {k: check_data(X, y, m.categorical, noise_variance) for k, m in models.items()}
    y = next(iter(datasets.values())).y
    if not np.ptp(y):
        raise ValueError("y is constant, so no model can be told from another")
    if folds is not None:
        if (folds := whole_number("folds", folds, 2)) > len(y):
            raise ValueError(f"folds must be at most the {len(y)} points, not {folds}")
        fold = np.random.default_rng(seed).permutation(len(y)) % folds
        if not all(np.ptp(y[fold != number]) for number in range(folds)):
            raise ValueError("without one of the folds, y is constant: use leave-one-out")
        return Comparison({k: _by_folds(models[k], datasets[k], fold, seed) for k in models}, y)
    held_out = {k: fit_dataset(models[k], datasets[k], seed).leave_one_out() for k in models}
    if names := [k for k in models if held_out[k].unreliable.mean() > _MANY_UNRELIABLE]:
        message = f"leave-one-out is unreliable at many points for {names}: pass folds=10"
        warnings.warn(message, UserWarning, stacklevel=2)
    return Comparison(held_out, y)


def _by_folds(model: TreedGP, data: Dataset, fold: np.ndarray, seed: int | None) -> HeldOut:
    """Predicts each `fold` from a fit to the others."""
    table, noise = data.labelled(data.x), data.noise_variance
    results = {field.name: np.zeros(len(fold)) for field in fields(HeldOut)}
    for number in range(fold.max() + 1):
        out = fold == number
        known, held = (None, None) if noise is None else (noise[~out], noise[out])
        rest = Dataset(data.x[~out], data.y[~out], data.levels, data.variables, known)
        posterior, scaling = fit_dataset(model, rest, seed), rest.scaling
        densities = posterior.log_density(table[out], data.y[out], noise_variance=held)
        results["log_density"][out] = densities
        with float64(model.device):
            factors = Factors(draws_of(posterior), model.device)
            held = None if held is None else held / scaling.spread**2
            mean, variance, added = tasks.scaled_moments(factors, data.x[out], held)
        weights, y = np.full(mean.shape, 1 / len(mean)), scaling.response(data.y[out])
        for name, values in scored(y, mean, variance + added, weights, scaling).items():
            results[name][out] = values
    return HeldOut(**results | {"unreliable": np.zeros(len(fold), dtype=bool)})


def _mean_and_error(values: Values) -> tuple[float, float]:
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))
