"""Guesses at the direction of a slanted or curved jump, for burn-in to try.

Only the exact partition of a jump has a high likelihood, so a random direction never finds it. But
a soft step, added to a smooth GP, can be fitted by least squares from afar, and sharpens by itself.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from mads_tgp_jax._common.arrays import Points, Values

_STARTS = 12
_ITERATIONS = 6
_SHARPNESS = 6  # of a step at its start, over the width of the points
_COARSE = (1.2, 0.05)  # the lengthscale and nugget of the GP beside a soft step
_FINE = (0.7, 1e-3)  # and beside a hard one
_FLIPS = 30
_RIDGE = 2e-6  # on the step's weights, which keeps it just soft enough to have a gradient
_EXPLAINED = 0.25  # A step must remove this share of what the smooth GP leaves.


def cliff_directions(
    u: Points, y: Values, rng: np.random.Generator, sides: np.ndarray | None = None
) -> list[tuple[float, ...]]:
    """Weights of `u` and its squares, for the likeliest flat jump and curved one, if any.

    Rough `sides` of the jump, a row a guess and a column a point, take the place of the soft steps.
    """
    v, y = _standardized(u), y - y.mean()
    if v.shape[1] < 2 or not np.ptp(y):
        return []
    sides = _candidate_sides(v, y, rng) if sides is None else sides
    whitener = _whitener(v, *_FINE)
    directions, tried = [], set()
    # Flips mend a step's edge, but may also chase what the GP fits badly. So both are offered.
    for flips in (0, _FLIPS):
        side, left = _best_sides(sides, y, whitener, flips)
        if left > 1 - _EXPLAINED or _is_along_an_axis(v, side):
            continue
        if (side == side[0]).tobytes() in tried:
            continue
        tried.add((side == side[0]).tobytes())
        directions += parting_directions(u, side)
    return directions


def parting_directions(u: Points, side: Bool[np.ndarray, " points"]) -> list[tuple[float, ...]]:
    """The flat direction that best parts the sides, and a curved one if that leaves any mixed."""
    varies, v, directions = np.ptp(u, axis=0) > 0, _standardized(u), []
    centre, width = u.mean(axis=0)[varies], np.ptp(u, axis=0)[varies]
    for is_curved in (False, True):
        (linear, square), separates = _fewest_inputs(v, is_curved, side)
        weights = np.zeros((2, u.shape[1]))
        weights[:, varies] = linear / width - 2 * square * centre / width**2, square / width**2
        if np.count_nonzero(weights[0]) > 1:
            # The length that is typical under the prior, since a chain changes the length slowly.
            weights *= np.sqrt(np.count_nonzero(weights)) / np.linalg.norm(weights / [[1], [2]])
            directions.append(tuple(weights.ravel().tolist()))
        if separates:
            break
    return directions


def _is_along_an_axis(v: Points, side: Bool[np.ndarray, " points"]) -> bool:
    a, b = v[side], v[~side]
    return not (len(a) and len(b)) or ((a.max(0) < b.min(0)) | (b.max(0) < a.min(0))).any()


def _candidate_sides(v: Points, y: Values, rng: np.random.Generator) -> np.ndarray:
    """The side of each point, a row for each of many soft steps, flat and curved."""
    whitener, n = _whitener(v, *_COARSE), v.shape[1]
    white = whitener @ y / np.linalg.norm(whitener @ y)
    slope = np.linalg.lstsq(v, y)[0]
    starts = np.vstack([slope, slope, slope, rng.standard_normal((_STARTS - 3, n))])
    starts *= _SHARPNESS / (np.linalg.norm(starts, axis=1, keepdims=True) + 1e-300)
    offsets = -(starts * v[rng.integers(len(v), size=_STARTS)]).sum(axis=1) / 2
    flat = _fit_steps(_features(v, False), np.column_stack([offsets, starts]), whitener, white)
    # Curved steps start from the best flat ones, and from spheres around the extremes of y.
    middles = v[np.argsort(y)[[0, len(y) // 8, -1 - len(y) // 8, -1]]] / 2
    spheres = np.column_stack([(middles**2).sum(axis=1) - n / 16, -2 * middles, 0 * middles + 1])
    starts = np.vstack([np.pad(flat[:2] / 3, ((0, 0), (0, n))), 2 * _SHARPNESS * spheres])
    curved = _fit_steps(_features(v, True), starts, whitener, white)
    by_value = y > np.quantile(y, [[0.3], [0.5], [0.7]])
    return np.vstack(
        [flat[:8] @ _features(v, False).T > 0, curved @ _features(v, True).T > 0, by_value]
    )


def _best_sides(
    sides: np.ndarray, y: Values, whitener: np.ndarray, flips: int
) -> tuple[np.ndarray, float]:
    """Moves single points across each hard step while that fits better.

    Gives the best step, and the share of yᵀQy that it leaves, with Q the GP's precision. A step s
    of ±1 removes (sᵀQy)² / sᵀQs.
    """
    precision, signs, rows = whitener.T @ whitener, 2.0 * sides - 1, np.arange(len(sides))
    of_y, least = precision @ y, np.diag(precision).min()
    for _ in range(flips + 1):
        of_signs = signs @ precision
        along, norm = (signs @ of_y)[:, None], (of_signs * signs).sum(axis=1, keepdims=True)
        removed = (along**2 / np.maximum(norm, least))[:, 0]
        side = signs[removed.argmax()] > 0
        new_norm = norm - 4 * signs * of_signs + 4 * np.diag(precision)
        flipped = (along - 2 * signs * of_y) ** 2 / np.maximum(new_norm, least)
        best = flipped.argmax(axis=1)
        if not (gains := flipped[rows, best] > removed).any():
            break
        signs[rows[gains], best[gains]] *= -1
    return side, 1 - removed.max() / (y @ of_y)


def _whitener(v: Points, lengthscale: float, nugget: float) -> np.ndarray:
    """Of a Matérn GP with a long lengthscale, under which a jump stands out."""
    s = np.sqrt(5 / v.shape[1]) * cdist(v, v) / lengthscale
    covariance = (1 + s + s**2 / 3) * np.exp(-s) + 1 + v @ v.T + nugget * np.eye(len(v))
    return lapack.dtrtri(np.linalg.cholesky(covariance), lower=True)[0]


def _features(v: Points, is_curved: bool) -> Points:
    return np.column_stack([np.ones(len(v)), v, v**2] if is_curved else [np.ones(len(v)), v])


def _fit_steps(
    features: Points, steps: Float[np.ndarray, "starts k"], whitener: np.ndarray, white: Values
) -> np.ndarray:
    """Levenberg-Marquardt on |L⁻¹(y - h·tanh(features·step))|², with the best height h.

    Gives the steps, best first.
    """

    def evaluate(steps: np.ndarray) -> tuple[np.ndarray, ...]:
        soft = np.tanh(steps @ features.T)
        column = soft @ whitener.T
        squares = (column**2).sum(axis=1) + 1e-12
        height = column @ white / squares
        left = 1 - height**2 * squares
        return left + _RIDGE * (steps**2).sum(axis=1), steps, soft, column, squares, height

    state, damping = evaluate(steps), np.full(len(steps), 1e-3)
    for _ in range(_ITERATIONS):
        cost, steps, soft, column, squares, height = state
        slopes = (height[:, None] * (1 - soft**2))[:, None] * features.T
        jacobian = (slopes.reshape(-1, len(white)) @ whitener.T).reshape(slopes.shape)
        jacobian -= (jacobian @ column[..., None]) * (column / squares[:, None])[:, None]
        normal = jacobian @ jacobian.mT
        # A nearly flat step has a huge height, beside which the damping would be lost in rounding.
        diagonal = np.maximum(damping + _RIDGE, 1e-14 * np.trace(normal, axis1=1, axis2=2))
        normal += diagonal[:, None, None] * np.eye(steps.shape[1])
        descent = jacobian @ white - _RIDGE * steps
        trial = evaluate(steps + np.linalg.solve(normal, descent[..., None])[..., 0])
        better = trial[0] < cost
        state = tuple(
            np.where(better, new.T, old.T).T for new, old in zip(trial, state, strict=True)
        )
        damping *= np.where(better, 0.25, 6.0)
    return state[1][state[0].argsort()]


def _fewest_inputs(
    v: Points, is_curved: bool, side: Bool[np.ndarray, " points"]
) -> tuple[np.ndarray, bool]:
    """Weights of `v` and its squares, 0 for needless inputs, and whether they part the sides."""
    kept, best, fewest = np.ones(v.shape[1], dtype=bool), np.zeros((2, v.shape[1])), len(v)
    while kept.any():
        features = _features(v[:, kept], is_curved)
        step = _logistic(features, side)
        if (wrong := int(np.sum((features @ step > 0) != side))) > fewest:
            break
        best[:], fewest = 0, wrong
        best[: 1 + is_curved, kept] = step[1:].reshape(1 + is_curved, -1)
        sizes = np.where(kept, np.ptp(best[0] * v + best[1] * v**2, axis=0), np.inf)
        kept[sizes.argmin()] = False
    return best, not fewest


def _logistic(features: Points, side: Bool[np.ndarray, " points"]) -> np.ndarray:
    """Newton's method. The ridge is so weak that it parts the sides if anything does."""
    step, ridge = np.zeros(features.shape[1]), 1e-7 * np.eye(features.shape[1])
    for _ in range(12):
        probability = (1 + np.tanh(features @ step / 2)) / 2
        hessian = features.T * (probability * (1 - probability)) @ features + ridge
        change = lapack.dposv(hessian, (side - probability) @ features - ridge @ step)[1]
        step += change
        if change @ change < 1e-4 * (step @ step):
            break
    return step


def left_by_steps(u: Points, y: Values, parts: Bool[np.ndarray, "points parts"]) -> float:
    """The share of a smooth GP's misfit yᵀC⁻¹y that is left if each part gets a free level."""
    v, y = _standardized(u), y - y.mean()
    whitener = _whitener(v, *_FINE)
    white, levels = whitener @ y, whitener @ parts
    rest = white - levels @ np.linalg.lstsq(levels, white)[0]
    return float(rest @ rest / (white @ white + 1e-300))


def likeliest_step(
    u: Points, y: Values, rng: np.random.Generator
) -> tuple[Bool[np.ndarray, " points"], float]:
    """The points on one side of a step of any shape, and the share of the misfit that it leaves."""
    v, y = _standardized(u), y - y.mean()
    if not v.size or not np.ptp(y):
        return np.zeros(len(y), dtype=bool), 1.0
    return _best_sides(_candidate_sides(v, y, rng), y, _whitener(v, *_FINE), _FLIPS)


def _standardized(u: Points) -> Points:
    """The inputs that vary, each with mean 0 and range 1."""
    u = u[:, np.ptp(u, axis=0) > 0]
    return (u - u.mean(axis=0)) / np.ptp(u, axis=0)
