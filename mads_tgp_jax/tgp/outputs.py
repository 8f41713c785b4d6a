"""Several outputs, each with a treed GP of its own: their columns in `y`, and their posterior."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mads_tgp_jax._common import markup
from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax._common.frames import columns_of, is_table
from mads_tgp_jax._common.rows import aligned, index_of
from mads_tgp_jax.tgp.data import Dataset, check_data
from mads_tgp_jax.tgp.posterior import Posterior
from mads_tgp_jax.tgp.prediction import pure
from mads_tgp_jax.tgp.prediction.chunks import streamed


def check_outputs(
    given: Any, y: Any, categorical: Any, noise_variance: Any, log: Any
) -> dict[str, Dataset]:
    """`check_data` for each column of `y`, by its name."""
    columns = _named_columns("y", y, index_of(given, y))
    if len(columns) == 1:
        ((name, column),) = columns.items()
        if isinstance(noise_variance, Mapping) and list(noise_variance) == [name]:
            noise_variance = noise_variance[name]
        return {name: check_data(given, column, categorical, noise_variance, log)}
    noises = dict.fromkeys(columns, noise_variance)
    if isinstance(noise_variance, Mapping) or np.ndim(noise_variance):
        noises = _named_columns("noise_variance", noise_variance, index_of(given, y))
        if list(noises) == [f"y[{i}]" for i in range(len(columns))]:
            noises = dict(zip(columns, noises.values(), strict=True))
        if not set(noises) <= set(columns):
            raise ValueError(
                f"noise_variance must have a column for each of the outputs {list(columns)}, or "
                "be a dict for some of them"
            )
    datasets = {}
    for name, column in columns.items():
        try:
            datasets[name] = check_data(given, column, categorical, noises.get(name), log)
        except ValueError as error:
            raise ValueError(f"for the output {name!r}, {error}") from None
    return datasets


def _named_columns(what: str, y: Any, index: Any) -> dict[str, Any]:
    """The outputs in a frame, a dict or an array. Those without names are y, or y[0], y[1], ..."""
    y = aligned(what, y, index)
    if not isinstance(y, Mapping) and not (is_table(y) and len(y) and not hasattr(y, "name")):
        with suppress(ValueError):  # Rows of unequal lengths get their message later.
            if len(shape := np.shape(y)) == 2 and shape[1] > 1 and shape[0] > 1:
                return {f"y[{i}]": column for i, column in enumerate(np.ma.array(y, object).T)}
        return {name if isinstance(name := getattr(y, "name", ""), str) and name else "y": y}
    columns = dict(y) if isinstance(y, Mapping) else columns_of(y)
    if not columns:
        raise ValueError(f"{what} has no columns")
    if list(columns) == list(range(len(columns))):  # as pandas numbers an array's
        return {f"y[{i}]" if len(columns) > 1 else "y": column for i, column in columns.items()}
    return {str(name): column for name, column in columns.items()}


class OneOutputNeeded(ValueError, AttributeError):
    """For a question about a single output. As an `AttributeError` it lets `hasattr` work."""


class Outputs(Posterior):
    """What `TreedGP.fit` returns for several outputs, which it takes to be independent.

    `posterior["name"]` is the `Posterior` of one. `y`, `predict`, `quantiles` and `sample` have one
    more axis, the last, for the outputs. `probability`, `exceedance` and `next_points` take limits
    by name. `X`, `names`, `levels`, `outputs`, `astype`, `to_jax` and `save` serve as ever. Ask one
    output for anything else.

    Examples:
        >>> both = mt.TreedGP().fit(X, {"lift": y, "drag": X[:, 1] ** 2})
        >>> both.predict([0.25, 0.5])[0].round(2)
        array([[1.5 , 0.25]])
        >>> both.probability([[0.25, 0.5], [0.5, 0.5]], above={"lift": 1, "drag": 0.5}).round()
        array([1., 0.])
        >>> both["drag"].most_probable_tree.n_leaves
        1
    """

    def __init__(self, parts: Sequence[Posterior]) -> None:
        self._each = list(parts)

    @property
    def _parts(self) -> list[Posterior]:
        return self._each

    def __getattr__(self, name: str) -> Any:
        """What a method for one output looks for is not here."""
        if name in ("_record", "_draws", "_data", "_sweeper") or hasattr(Posterior, name):
            raise OneOutputNeeded(
                f"this posterior has the outputs {self.outputs}, and that is a question about one: "
                f"choose it, as in posterior[{self.outputs[0]!r}]"
            )
        raise AttributeError(f"a posterior has no attribute {name!r}")

    def __reduce__(self) -> tuple[Any, ...]:
        return Outputs, (self._each,)

    def __repr__(self) -> str:
        return "\n".join(f"{part.outputs[0]}: {part!r}" for part in self._each)

    def _repr_html_(self) -> str:
        return markup.table([(part.outputs[0], repr(part).strip("<>")) for part in self._each])

    @property
    def y(self) -> Points:
        return np.column_stack([part.y for part in self._each])

    @streamed
    def predict(
        self, X_new: ArrayLike, noise: bool = False, *, progress: bool = False, executor: Any = None
    ) -> tuple[Points, Points]:
        each = [p.predict(X_new, noise, progress=progress, executor=executor) for p in self._each]
        mean, variance = np.stack(each, axis=-1)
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
        options: dict[str, Any] = {"progress": progress, "executor": executor}
        return np.stack([p.quantiles(X_new, q, noise, **options) for p in self._each], axis=-1)

    def sample(
        self, X_new: ArrayLike, size: int = 1, noise: bool = False, *, seed: int | None = 0
    ) -> np.ndarray:
        seeds = np.random.default_rng(seed).integers(2**62, size=len(self._each))
        each = zip(self._each, seeds, strict=True)
        return np.stack([p.sample(X_new, size, noise, seed=s) for p, s in each], axis=-1)

    def astype(self, dtype: DTypeLike) -> "Outputs":
        return Outputs([part.astype(dtype) for part in self._each])

    def to_jax(
        self, draws: int | None = None
    ) -> tuple[Callable[..., tuple[jax.Array, jax.Array]], Any]:
        models = [part.to_jax(draws)[1] for part in self._each]
        return pure.Models.predict, pure.Models(tuple(self.outputs), models)
