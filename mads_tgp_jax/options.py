"""The arguments of a run, checked once at the door."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import Bounds

from mads_tgp_jax.arrays import Point
from mads_tgp_jax.blackbox.outcome import MISSING_SIZE
from mads_tgp_jax.checks import one_of, positive_number, whole_number
from mads_tgp_jax.mads.box import Box
from mads_tgp_jax.search.methods import METHODS

if TYPE_CHECKING:
    from mads_tgp_jax.tgp.model import TreedGP

_SMALLEST_MESH = 1e-100  # Far below the spacing of floats; keeps the mesh size from underflowing.


@dataclass(frozen=True)
class Options:
    """See `minimize` for their meaning."""

    x0: Point | None
    bounds: Box
    method: str
    max_evals: int
    n_initial: int
    unrelaxable: tuple[int, ...]
    seed: int | None
    surrogate: "TreedGP | None"
    search_points: int
    min_mesh_size: float


def check_options(
    x0: Any = None,
    bounds: Any = None,
    *,
    method: Any = "tgp",
    max_evals: Any = 1000,
    n_initial: Any = None,
    unrelaxable: Any = (),
    seed: Any = 0,
    surrogate: Any = None,
    search_points: Any = 10,
    min_mesh_size: Any = 1e-13,
) -> Options:
    x0 = _start(x0)
    box = _box(bounds, x0)
    method = one_of("method", method, METHODS)
    max_evals = whole_number("max_evals", max_evals, 1)
    if n_initial is None:
        n_initial = min(2 * np.count_nonzero(box.width) + 2, (max_evals + 1) // 2)
    n_initial = whole_number("n_initial", n_initial, 0)
    if x0 is None and n_initial == 0:
        raise ValueError("there is no point to start from: give x0, or n_initial of at least 1")
    if np.ndim(unrelaxable) != 1 and not isinstance(unrelaxable, set | frozenset):
        raise TypeError(f"unrelaxable must be a list of indices into c, not {unrelaxable!r}")
    return Options(
        x0=x0,
        bounds=box,
        method=method,
        max_evals=max_evals,
        n_initial=min(n_initial, max_evals - (x0 is not None)),
        unrelaxable=tuple({whole_number("an index in unrelaxable", i, 0) for i in unrelaxable}),
        seed=None if seed is None else whole_number("seed", seed, 0),
        surrogate=_surrogate(surrogate, method),
        search_points=whole_number("search_points", search_points, 1),
        min_mesh_size=max(positive_number("min_mesh_size", min_mesh_size), _SMALLEST_MESH),
    )


def _start(x0: Any) -> Point | None:
    if x0 is None:
        return None
    try:
        point = np.array(x0, dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise ValueError(f"x0 must be a vector of numbers, not {x0!r}") from error
    if point.ndim != 1 or point.size == 0:
        raise ValueError(f"x0 must be one vector of numbers, but has shape {point.shape}")
    if not np.isfinite(point).all():
        raise ValueError(f"x0 must be finite, but is {point}")
    return point


def _box(bounds: Any, x0: Point | None) -> Box:
    if bounds is None:
        if x0 is None:
            raise ValueError("give x0, finite bounds, or both")
        bounds = [(None, None)] * len(x0)
    if isinstance(bounds, Bounds):
        repeats = len(x0) if x0 is not None and np.size(bounds.lb) == 1 else 1
        bounds = list(zip(bounds.lb, bounds.ub, strict=True)) * repeats
    try:
        pairs = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds]
        lower, upper = np.array(pairs, dtype=float).reshape(len(pairs), 2).T
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must hold one (lower, upper) pair for each variable, not {bounds!r}"
        ) from error
    if len(lower) == 0:
        raise ValueError("bounds is empty: give one (lower, upper) pair for each variable")
    if x0 is not None and len(x0) != len(lower):
        raise ValueError(f"x0 has {len(x0)} variables, but bounds has {len(lower)}")
    # Many solvers spell "no bound" 1e20.
    box = Box(
        np.where(lower <= -MISSING_SIZE, -np.inf, lower),
        np.where(upper >= MISSING_SIZE, np.inf, upper),
    )
    for i, (low, high) in enumerate(zip(lower, upper, strict=True)):
        pair = f"bounds[{i}] = ({low:g}, {high:g})"
        if not low <= high or low == np.inf or high == -np.inf:
            raise ValueError(f"{pair} holds no number: each pair is (lower, upper), without NaN")
        if x0 is None and not np.isfinite(box.width[i]):
            raise ValueError(f"{pair} is unbounded, so x0 is needed")
        if x0 is not None and not low <= x0[i] <= high:
            raise ValueError(f"x0[{i}] = {float(x0[i])!r} is outside {pair}")
    return box


def _surrogate(surrogate: Any, method: str) -> "TreedGP | None":
    if surrogate is None:
        return None
    from mads_tgp_jax.tgp.model import TreedGP

    if not isinstance(surrogate, TreedGP):
        raise TypeError(f"surrogate must be a TreedGP, not {surrogate!r}")
    if method in ("mads", "quadratic"):
        raise ValueError(f"method {method!r} uses no treed GP: drop surrogate, or use 'tgp'")
    return surrogate
