"""The treed GP as a scikit-learn regressor. It needs the `sklearn` extra."""

import copy
from contextlib import suppress
from dataclasses import dataclass, field, fields, make_dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mads_tgp_jax._common.frames import columns_of, is_frame
from mads_tgp_jax._common.rows import index_of, is_reordered, unmasked
from mads_tgp_jax.tgp.model import TreedGP
from mads_tgp_jax.tgp.prediction.sweeps import from_portable, portable
from mads_tgp_jax.variables.tables import read_table

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    message = "this needs scikit-learn 1.6 or newer: install this package's `sklearn` extra"
    raise ImportError(message) from error

# The options of `TreedGP`, unchecked until the fit, as scikit-learn requires.
_Options: Any = make_dataclass(
    "_Options",
    [(option.name, option.type, field(default=option.default)) for option in fields(TreedGP)],
    kw_only=True,
    eq=False,
    repr=False,
)


@dataclass(kw_only=True, eq=False, repr=False)
class TreedGPRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator, _Options):
    """The treed GP as a scikit-learn regressor.

    It takes the options of `TreedGP`, and `random_state`, where None is NumPy's global state.
    With several columns in `y`, a prediction has as many.

    Attributes:
        posterior_: The `Posterior`, after `fit`.

    Examples:
        >>> from mads_tgp_jax.sklearn import TreedGPRegressor
        >>> X, y = posterior.X, posterior.y
        >>> round(TreedGPRegressor().fit(X[:30], y[:30]).score(X[30:], y[30:]), 1)
        1.0
    """

    random_state: Any = 0

    def fit(self, X: ArrayLike, y: ArrayLike, noise_variance: ArrayLike | None = None) -> Self:
        """Sample the posterior, as `TreedGP.fit` does, and keep it as `posterior_`.

        Examples:
            >>> from mads_tgp_jax.sklearn import TreedGPRegressor
            >>> TreedGPRegressor().fit(posterior.X, posterior.y).posterior_.names
            ['x[0]', 'x[1]']
        """
        model = TreedGP(**{option.name: getattr(self, option.name) for option in fields(TreedGP)})
        names = list(columns_of(y) or ()) if is_frame(y) else None
        y, noise_variance = _by_position(X, y=y, noise_variance=noise_variance)
        has_labels = bool(read_table(X, model.categorical)[0].choices)
        checked, y = validate_data(
            self, unmasked(X), y, skip_check_array=has_labels, y_numeric=True, multi_output=True
        )
        outputs: Any = y if names is None else dict(zip(names, np.transpose(y), strict=True))
        X = X if is_frame(X) else checked  # The array has lost a frame's names.
        seed = self.random_state
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31)
        self.posterior_ = model.fit(X, outputs, seed, noise_variance=noise_variance)
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """The mean and, with `return_std`, the standard deviation of an observation.

        Examples:
            >>> from mads_tgp_jax.sklearn import TreedGPRegressor
            >>> TreedGPRegressor().fit(posterior.X, posterior.y).predict([[0.25, 0.5]]).round(1)
            array([1.5])
        """
        check_is_fitted(self)
        has_labels = bool(self.posterior_.levels)
        X = validate_data(self, unmasked(X), reset=False, skip_check_array=has_labels)
        mean, variance = self.posterior_.predict(X, noise=True)
        return (mean, np.sqrt(variance)) if return_std else mean

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R², the coefficient of determination of the predicted mean.

        Examples:
            >>> from mads_tgp_jax.sklearn import TreedGPRegressor
            >>> X, y = posterior.X, posterior.y
            >>> round(TreedGPRegressor().fit(X, y).score(X, y), 1)
            1.0
        """
        return super().score(X, *_by_position(X, y=y, sample_weight=sample_weight))

    def __sklearn_clone__(self) -> Self:
        """scikit-learn would copy the device, and a `jax.Device` cannot be copied."""
        without_device = copy.copy(self).set_params(device=None)
        return BaseEstimator.__sklearn_clone__(without_device).set_params(device=self.device)

    def __getstate__(self) -> dict[str, Any]:
        """Nor can it be pickled, as `n_jobs` needs. Its platform and its index stand for it."""
        return super().__getstate__() | {"device": portable(self.device)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"device": None})
        # A fitted model must still predict on a machine without that device.
        with suppress(ValueError):
            self.device = from_portable(state["device"])


def _by_position(X: Any, **arguments: Any) -> list[Any]:
    """Arguments with a value for each row, without an index or a mask.

    scikit-learn pairs rows by position, and pandas by index. Where both can and they differ, either
    may be meant.
    """
    index = index_of(X, *arguments.values())
    for name, given in arguments.items():
        if is_reordered(given, index):
            raise ValueError(
                f"{name} has the rows of X in another order, and scikit-learn pairs rows by "
                f"position: give {name}.loc[X.index], or {name}.to_numpy() to keep its order"
            )
    return [g.to_numpy() if hasattr(g, "iloc") else unmasked(g) for g in arguments.values()]
