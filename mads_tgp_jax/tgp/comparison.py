"""`compare`: models side by side, on observations that they have not seen."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mads_tgp_jax._common import markup
from mads_tgp_jax._common.arrays import Values
from mads_tgp_jax._common.checks import whole_number
from mads_tgp_jax.tgp.data import Dataset, RowNumbers, check_data
from mads_tgp_jax.tgp.model import TreedGP, fit_dataset, refit, require_usual_fit, sample_posterior
from mads_tgp_jax.tgp.options import column_keys
from mads_tgp_jax.tgp.replicates import points_of
from mads_tgp_jax.tgp.uses import refits
from mads_tgp_jax.tgp.uses.grid_lines import line_folds
from mads_tgp_jax.tgp.uses.held_out import HeldOut, of_rows

_COVERAGE = 0.9
_LEAST_TAIL = 1e-16  # the probability that rounding leaves beside 1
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
    and the count of `unreliable` points. It prints as a table. Observations that any model left
    out as wrong count for no model.

    Attributes:
        held_out: For each name, the prediction and the scores of each point.
    """

    def __init__(self, held_out: dict[str, HeldOut], y: Values) -> None:
        held_out = _alike_at_limits(held_out)
        self._is_wrong = np.any([points.outlier for points in held_out.values()], axis=0)
        sound = {name: of_rows(points, ~self._is_wrong) for name, points in held_out.items()}
        order = sorted(sound, key=lambda name: -sound[name].weights @ sound[name].log_density)
        self.held_out = {name: held_out[name] for name in order}
        best, y = sound[order[0]], y[~self._is_wrong]
        for name in order:
            points = sound[name]
            scores = (
                *_mean_and_error(points.log_density, points.point),
                *_mean_and_error(best.log_density - points.log_density, points.point),
                float(np.sqrt(points.weights @ (points.mean - y) ** 2)),
                float(points.weights @ points.crps),
                float(points.weights @ (np.abs(points.level - 0.5) <= _COVERAGE / 2)),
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
        return markup.text_table(*self._table()) + self._note("\n{}")

    def _repr_html_(self) -> str:
        return markup.table(*self._table()) + self._note("<p>{}</p>")

    def _note(self, form: str) -> str:
        count = self._is_wrong.sum()
        return form.format(f"Rows left out as wrong, and not scored: {count}.") if count else ""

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
    log: Sequence[int | str] | None = None,
    seed: int | None = 0,
) -> Comparison:
    """Score each model's predictions at points that it has not seen.

    The replicates of a point are held out together, and each point counts alike in a mean.

    Args:
        models: A `TreedGP` for each name.
        X: The inputs, as in `TreedGP.fit`.
        y: The response.
        folds: None is `Posterior.leave_one_out`. A number refits each model so many times, on the
            same random folds.
        noise_variance: As in `TreedGP.fit`.
        log: As in `TreedGP.fit`.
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
    log = column_keys(log, "log") or ()
    datasets = {k: check_data(X, y, m.categorical, noise_variance, log) for k, m in models.items()}
    y = next(iter(datasets.values())).y
    if not np.ptp(y):
        raise ValueError("y is constant, so no model can be told from another")
    if folds is None:
        fits = {k: fit_dataset(models[k], datasets[k], seed) for k in models}
        return Comparison({k: fit.leave_one_out(seed=seed) for k, fit in fits.items()}, y)
    point = points_of(next(iter(datasets.values())))
    if (folds := whole_number("folds", folds, 2)) > (count := point.max() + 1):
        raise ValueError(f"folds must be at most the {count} distinct points, not {folds}")
    fold = np.random.default_rng(seed).permutation(count)[point] % folds
    if refits.unfittable(y, fold == np.arange(folds)[:, None]):
        raise ValueError("without one of the folds, y is constant: use leave-one-out")

    def held_out(model: TreedGP, data: Dataset) -> HeldOut:
        # As in leave-one-out, all the data settle the outliers and the response's form.
        record, sample = sample_posterior(model, data, seed)[0], partial(refit, model, seed=seed)
        data, kept = record.data, np.delete(fold, record.outliers.rows if record.outliers else [])
        scores = refits.by_folds(
            data, kept, kept == np.arange(folds)[:, None], sample, model.device
        )
        flags = {
            "refitted": kept >= 0,
            "outlier": kept < 0,
            "at_limit": data.link.side(data.readings.y),
        }
        # Random folds are as blind on a grid as single points are, so its lines come after them.
        found = HeldOut(
            point=points_of(data), unreliable=line_folds(data)[0] >= 0, **flags, **scores
        )
        return refits.with_outliers(
            refits.mended(found, data, sample, model.device), record, model.device
        )

    return Comparison({k: held_out(models[k], datasets[k]) for k in models}, y)


def _alike_at_limits(held_out: dict[str, HeldOut]) -> dict[str, HeldOut]:
    """A density is no match for a probability. So where one model has an observation at a limit,
    each of the others is scored by its probability of that value or one beyond.
    """
    side, alike = np.sign(sum(points.at_limit for points in held_out.values())), {}
    for name, points in held_out.items():
        beyond = np.log(np.where(side < 0, points.level, 1 - points.level).clip(_LEAST_TAIL))
        scores = np.where(side == points.at_limit, points.log_density, beyond)
        alike[name] = replace(points, log_density=scores)
    return alike


def _mean_and_error(values: Values, point: RowNumbers) -> tuple[float, float]:
    """Over the points. Replicates share the error of their prediction, so they count as one."""
    means = np.bincount(point, values) / np.bincount(point)
    return float(means.mean()), float(means.std(ddof=1) / np.sqrt(len(means)))
