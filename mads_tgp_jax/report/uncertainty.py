"""How well the data fix the parameters of a least-squares fit. It costs no evaluation.

The residuals are taken as linear in the parameters near the answer, each on its own scale. An
interval then holds the values at which the least sum of squares, over the other parameters within
their bounds, is at most t²σ² above the minimum. That is the profile likelihood's interval. Where no
bound is near, it is the usual x ± t·σ·√diag (JᵀJ)⁻¹ (Bates and Watts, 1988, chapters 2 and 6).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq, lsq_linear
from scipy.special import chdtrc, ndtri, stdtrit

from mads_tgp_jax.problem.evaluation import Record
from mads_tgp_jax.problem.fit import RESIDUALS
from mads_tgp_jax.problem.goal import entries_of
from mads_tgp_jax.problem.limits import Limit
from mads_tgp_jax.report.entries import LEVEL
from mads_tgp_jax.report.jacobian import Plane, plane_at
from mads_tgp_jax.report.limits import states
from mads_tgp_jax.report.run import Run

_REACH = 10.0  # A variable without a bound counts as having this many times the run's range.
_VAGUE = 10.0  # ranges: the deviation of a prior that only keeps JᵀJ invertible
_MISFIT = 1e-3  # the chance of so large a χ², below which the given sigma is too small
_NO_SLOPE = 1e-2  # of the steepest: a slope that must be smaller is absent, and not just unseen
_STEEP = 1e3  # times the steepest slope
_SETTLED = 1e-3  # of a range: a fit whose minimum lies this near has converged


class Uncertainty(NamedTuple):
    """In the variables' order and units. A label, a fixed variable or an unused one has NaN."""

    names: list[str]
    intervals: np.ndarray  # a row (lower, upper) for each; its bounds if it is in `unfixed`
    deviations: np.ndarray  # the standard errors, as if there were no bounds
    correlations: np.ndarray
    unfixed: list[str]
    sigma: float  # of a residual, which the intervals rest on
    remarks: list[str]  # whole sentences

    def fields(self, is_named: bool) -> dict[str, Any]:
        """As a result holds them."""
        pairs = dict(zip(self.names, map(tuple, self.intervals.tolist()), strict=True))
        fields = {"intervals": pairs if is_named else self.intervals, "x_std": self.deviations}
        return fields | {"correlations": self.correlations, "unfixed": self.unfixed}


def residuals_of(run: Run, records: Sequence[Record]) -> np.ndarray:
    """A row for each record of a fit, which is NaN if it has not as many as the answer."""
    best, *rows = (
        entries_of(run.goal.outputs_of(record.outcome).get(RESIDUALS))
        for record in [run.best, *records]
    )
    return np.array([row if len(row) == len(best) else best * np.nan for row in rows])


def uncertainty_of(
    run: Run, residuals: np.ndarray | None = None, has_sigma: bool = False
) -> Uncertainty:
    """Of a fit that has an answer, or else of `residuals` with a row for each of `run.history`.

    With `has_sigma`, each has been divided by its standard deviation. Otherwise they are taken to
    share one, which is estimated from their scatter.
    """
    if residuals is None:
        residuals = residuals_of(run, run.observations)
        has_sigma = run.goal.fit is not None and run.goal.fit.sigma is not None
    box, x, n = run.box, run.best.x, len(run.variables)
    bounds = np.where(np.isnan(run.stated_bounds), [[-np.inf], [np.inf]], run.stated_bounds)
    is_number = ~box.categorical & box.in_use(x) & (bounds[0] < bounds[1])
    is_whole = np.isin(np.arange(n), run.problem.variables.integers) & is_number
    found = _Linearized(run, residuals, has_sigma, is_number)
    ends = found.ends()
    # An integer that can have only one value adds nothing to the others' uncertainty.
    if is_whole.any():
        held = _Linearized(run, residuals, has_sigma, is_number & ~is_whole)
        is_pinned = is_whole & (np.abs(ends - x) < 1).all(axis=0)
        is_pinned[is_whole] |= list(
            map(held.excludes_neighbours, np.flatnonzero(is_whole).tolist())
        )
        if (is_pinned != is_whole).any():
            held = _Linearized(run, residuals, has_sigma, is_number & ~is_pinned)
        found, ends = (held, held.ends()) if held.plane else (found, ends)
    # A point of the run that fits as well lies in the interval, whatever the plane says of it.
    rivals = np.vstack([x, run.history.x[found.rival_rows]])
    rivals = np.where(box.in_use(rivals), rivals, x)
    ends = np.array([np.minimum(ends[0], rivals.min(0)), np.maximum(ends[1], rivals.max(0))])
    ends = np.where(is_whole, [np.ceil(ends[0]), np.floor(ends[1])], ends)
    is_loose = found.is_loose | (is_number & (ends == bounds).all(axis=0))
    is_unfixed = is_loose | (box.categorical & (rivals != x).any(axis=0))
    ends = np.where(is_number, np.where(is_loose, bounds, ends), np.nan)
    deviations = np.sqrt(np.diag(found.covariance))
    correlations = (found.covariance / np.outer(deviations, deviations)).clip(-1, 1)
    deviations = np.where(is_loose, np.inf, deviations * found.slopes_of_scale)
    names = np.array(run.variables, dtype=object)
    remarks = found.remarks(names[is_unfixed].tolist())
    if (is_cut := ~is_loose & (ends == bounds).any(axis=0)).any():
        remarks.append(f"A bound, and not the data, ends the interval of {_listed(names[is_cut])}.")
    unfixed = names[is_unfixed].tolist()
    return Uncertainty(
        run.variables, ends.T, deviations, correlations, unfixed, found.sigma, remarks
    )


class _Linearized:
    """The fit near its answer, in offsets d of the `free` variables' unit coordinates."""

    def __init__(self, run: Run, residuals: np.ndarray, has_sigma: bool, free: np.ndarray) -> None:
        self.run, self.free, n, m = run, free, len(free), residuals.shape[1]
        offsets = run.box.offsets(run.u, run.u_best)
        is_given = (np.abs(residuals) < 1e100).all(axis=1)
        rows = is_given & ~offsets[:, ~free].any(axis=1)
        # No point leaves an equality of the variables, such as a mixture's sum. So the plane is
        # fitted along it, and a steep residual keeps the intervals from leaving it.
        d, count = offsets[rows][:, free], len(_kept_equalities(run))
        axes = np.linalg.eigh(d.T @ d)[1].T if count else np.eye(free.sum())
        normals, tangents = axes[:count], axes[count:]
        self.plane = plane_at(d @ tangents.T, residuals[rows]) if len(tangents) else None
        is_open = np.isnan(run.stated_bounds)[:, free]
        self.sides = ([[0], [1]] + is_open * [[-_REACH], [_REACH]]) - run.u_best[free]
        self.is_open, self.ranges = is_open, np.ptp(self.sides, axis=0)
        self.residuals, self.is_given = residuals, is_given
        self.sigma, self.allowance, self.least, self.is_misfit = np.nan, np.inf, 0.0, False
        self.covariance, self.is_loose = np.full((n, n), np.nan), free.copy()
        self.rival_rows = np.zeros(len(offsets), bool)
        if self.plane is None:
            return
        value, jacobian, _, rank = self.plane
        steepest = np.abs(jacobian).max()
        jacobian = np.vstack([jacobian @ tangents, _STEEP * steepest * normals])
        value = np.pad(value, (0, count))
        basis, self.triangle = np.linalg.qr(jacobian)
        self.target = -basis.T @ value
        self.step, self.floor = self._least(np.ones(free.sum(), bool), self.target)
        least, freedom = float(((value + jacobian @ self.step) ** 2).sum()), m - rank
        self.is_misfit = has_sigma and freedom > 0 and chdtrc(freedom, least) < _MISFIT
        if has_sigma and not self.is_misfit:
            self.sigma, quantile = 1.0, ndtri((1 + LEVEL) / 2)
        elif freedom > 0:
            self.sigma = max((least / freedom) ** 0.5, 1e-9 * steepest, 1e-100)
            quantile = stdtrit(freedom, (1 + LEVEL) / 2)
        else:
            return
        self.allowance = (quantile * self.sigma) ** 2
        self.least, self.excess = least, float(value @ value) - least
        stacked = np.vstack([self.triangle / self.sigma, np.diag(1 / (_VAGUE * self.ranges))])
        root = np.linalg.inv(np.linalg.qr(stacked, mode="r"))
        self.covariance[np.ix_(free, free)] = root @ root.T
        self.is_loose[free] = 2 * quantile * np.linalg.norm(root, axis=1) > self.ranges
        if not run.problem.noisy:
            sums = (residuals[is_given] ** 2).sum(axis=1)
            self.rival_rows[is_given] = run.history.feasible[is_given] & (
                sums <= least + self.allowance
            )

    @property
    def slopes_of_scale(self) -> np.ndarray:
        """dx/du at the answer."""
        box, logs = self.run.box, list(self.run.problem.variables.logs)
        slopes = box.width.copy()
        slopes[logs] = self.run.best.x[logs] * np.log(box.upper[logs] / box.lower[logs])
        return slopes

    def ends(self) -> np.ndarray:
        """A row of lower ends and a row of upper ones, in the user's units."""
        run, x, logs = self.run, self.run.best.x, list(self.run.problem.variables.logs)
        moves = np.zeros((2, len(x)))
        for i, place in enumerate(np.flatnonzero(self.free)):
            moves[:, place] = (
                [-np.inf, np.inf] if self.is_loose[place] else [self._end(i, s) for s in (0, 1)]
            )
        is_endless = np.isinf(moves)
        changes = np.where(is_endless, 0, moves) * self.slopes_of_scale
        ends = x + changes
        ends[:, logs] = x[logs] * np.exp(changes[:, logs] / x[logs])
        bounds = np.where(np.isnan(run.stated_bounds), [[-np.inf], [np.inf]], run.stated_bounds)
        return np.where(is_endless, bounds, ends)

    def excludes_neighbours(self, i: int) -> bool:
        """Whether the held integer `i` fits worse on each side, once the free variables adapt.

        A whole step is often too long for a slope, so this asks the points that took it.
        """
        run, x = self.run, self.run.best.x
        if self.plane is None:
            return False
        r, jacobian = self.residuals[self.is_given].T, self.plane.jacobian
        sums = ((r - jacobian @ np.linalg.lstsq(jacobian, r)[0]) ** 2).sum(axis=0)
        values = run.history.x[self.is_given, i]
        for side, sign in enumerate((-1, 1)):
            if (gaps := sign * (values - x[i])).max() > 0:
                is_next = gaps == gaps[gaps > 0].min()
                # The sum of squares rises as the square of the gap, so one step has this share.
                share = (run.box.spacing(x)[i] / gaps[is_next][0]) ** 2
                if not self.allowance < share * (sums[is_next].min() - self.least):
                    return False
            elif x[i] != run.stated_bounds[side, i]:
                return False
        return True

    def _end(self, i: int, side: int) -> float:
        """Where the profile of variable `i` rises by the allowance; infinite if it never does."""
        others = np.arange(len(self.step)) != i

        def above(d: float) -> float:
            rise = self._least(others, self.target - d * self.triangle[:, i])[1] - self.floor
            return max(rise, 0.0) ** 0.5 - self.allowance**0.5

        if above(self.sides[side, i]) <= 0:
            return (-np.inf, np.inf)[side]
        if above(self.step[i]) >= 0:  # The allowance is lost in rounding.
            return self.step[i]
        return brentq(above, self.step[i], self.sides[side, i], rtol=1e-6, disp=False)

    def _least(self, moved: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, float]:
        """The d within the bounds, in the variables that are `moved`, that best meets `target`."""
        columns, d = self.triangle[:, moved], np.empty(0)
        if moved.any():
            size = np.abs(self.triangle).max() or 1.0
            d = lsq_linear(columns / size, target / size, self.sides[:, moved], "bvls", 1e-14).x
        return d, float(((columns @ d - target) ** 2).sum())

    def remarks(self, unfixed: list[str]) -> list[str]:
        if self.plane is None:
            return ["The run has too few evaluations for intervals."] * bool(self.free.any())
        if np.isnan(self.sigma):
            return ["The data are no more than the parameters, so their scatter is unknown."]
        remarks, them = [], "them" if len(unfixed) > 1 else "it"
        if unfixed and len(self.plane.hidden) and _may_hide_a_slope(self.plane, self.allowance):
            remarks.append(
                f"The run cannot tell whether the data fix {_listed(unfixed)}: its evaluations "
                f"near the answer do not vary {them} enough. Give it more evaluations."
            )
        elif unfixed:
            remarks.append(
                f"The data do not fix {_listed(unfixed)}: far other values fit as well. Hold "
                f"{'one of them' if len(unfixed) > 1 else 'it'} fixed, or add data that depend on "
                f"{'each alone' if len(unfixed) > 1 else 'it'}."
            )
        if limits := [str(limit) for limit in _limits_beside(self.run)]:
            remarks.append(f"The intervals are those of the data alone, without {_listed(limits)}.")
        elif self.excess > self.allowance and np.abs(self.step).max() > _SETTLED:
            remarks.append(
                "The fit has not converged: the slopes point to better values, and the intervals "
                "are widened to hold those too."
            )
        if self.is_misfit:
            remarks.append(
                f"The residuals are {self.sigma:.2g} times as large as sigma says, so the model or "
                "sigma is wrong. The intervals are widened by that factor."
            )
        return remarks


def _may_hide_a_slope(plane: Plane, allowance: float) -> bool:
    """Whether a slope that the points do not resolve may be large enough to matter."""
    steepest = np.linalg.norm(plane.jacobian, 2)
    return bool(np.linalg.norm(plane.hidden, 2) > max(_NO_SLOPE * steepest, 2 * allowance**0.5))


def _kept_equalities(run: Run) -> set[int]:
    return {j for j in run.goal.known if run.limits[j].relation == "=="}


def _limits_beside(run: Run) -> list[Limit]:
    """Those that may hold the answer away from the least sum of squares."""
    kept = _kept_equalities(run)
    pairs = enumerate(zip(run.limits, states(run), strict=True))
    return [limit for j, (limit, state) in pairs if state != "slack" and j not in kept]


def _listed(names: Any) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last
