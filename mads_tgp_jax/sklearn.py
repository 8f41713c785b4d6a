"""The treed GP as a scikit-learn regressor. It needs the `sklearn` extra."""

from dataclasses import dataclass, field, fields, make_dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mads_tgp_jax._common.levels import find_levels
from mads_tgp_jax.tgp.model import TreedGP

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    message = "this needs scikit-learn 1.6 or newer: install this package's `sklearn` extra"
    raise ImportError(message) from error

# The options of `TreedGP`, unchecked until the fit, as scikit-learn requires.
_Options: Any = make_dataclass(
    "_Options",
    [(own.name, own.type, field(default=own.default)) for own in fields(TreedGP)],
    kw_only=True,
    eq=False,
    repr=False,
)


@dataclass(kw_only=True, eq=False, repr=False)
class TreedGPRegressor(RegressorMixin, BaseEstimator, _Options):
    """Takes the options of `TreedGP`, and `random_state`.

    Attributes:
        posterior_: The `Posterior`, after `fit`.
    """

    random_state: Any = 0

    def fit(self, X: ArrayLike, y: ArrayLike, noise_variance: ArrayLike | None = None) -> Self:
        """As `TreedGP.fit`."""
        model = TreedGP(**{own.name: getattr(self, own.name) for own in fields(TreedGP)})
        has_labels = bool(find_levels(X, model.categorical))
        X, y = validate_data(self, X, y, skip_check_array=has_labels, y_numeric=True)
        seed = self.random_state
        if not isinstance(seed, int | np.integer):
            seed = None if seed is None else check_random_state(seed).randint(2**31)
        self.posterior_ = model.fit(X, y, seed, noise_variance=noise_variance)
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """The mean and, with `return_std`, the deviation of an observation, noise included."""
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, skip_check_array=bool(self.posterior_.levels))
        mean, variance = self.posterior_.predict(X, noise=True)
        return (mean, np.sqrt(variance)) if return_std else mean
