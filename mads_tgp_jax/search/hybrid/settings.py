"""The tuning numbers of the hybrid method. `benchmarks/ablation.py` varies them.

Lengths are in units of the first frame, which is about a tenth of each variable's range, and n is
the number of variables.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class PortfolioSettings:
    """How the evaluations are shared. A search's weight is its base weight plus its credit.

    A base weight of 0 leaves a search out. The poll's must be positive, or it might never run.
    """

    poll: float = 0.01  # the poll's weight; it earns no credit
    trust_region: float = 0.02  # base weight of the trust-region search from the incumbent
    wide: float = 0.04  # base weight of the treed GP search
    basins: float = 0.015  # base weight of descents from other basins
    restarts: float = 0.06  # base weight of fresh runs
    log_scale: float = 0.03  # base weight of the descent on a log scale, where that applies
    own: float = 0.2  # base weight of each of the user's searches, and of their acquisition
    head_start: float = 0.5  # the trust region's credit before any evaluation
    credit_weight: float = 1.0  # multiplies each credit; 0 shares by the base weights alone
    rewarded_decades: float = 4  # a gain this many decades below the run's whole gain earns nothing


@dataclass(frozen=True)
class DescentSettings:
    """A trust-region descent on quadratic models."""

    first_radius: float = 2.0  # of the descent from the incumbent
    last_radius: float = 1e-7  # below this, that descent starts again with a wider region
    largest_radius: float = 10.0  # about the whole box; it grows with |x| where there is no bound
    shortest_step: float = 0.01  # a step under this share of the radius is not worth evaluating
    good_ratio: float = 0.6  # a step with this share of its predicted gain widens the region
    poor_ratio: float = 0.1  # a step with no more than this share narrows it, and counts as a miss
    shrink_on_failure: float = 0.85  # multiplies the radius when a step's evaluation fails
    shrink_when_idle: float = 0.3  # multiplies the radius when there is no point worth trying
    growth_in_noise: float = 2.5  # multiplies the radius when noise could hide the predicted gain
    noisy_steps: int = 6  # times n + 1: how many steps' results may be put down to noise
    min_coverage: float = 1e-3  # a direction that the data cover less than this gets a probe
    min_coverage_after_miss: float = 0.02  # the same, after a miss
    probe_length: float = 0.7  # as a share of the radius
    reshaping_rate: float = 0.3  # how fast the region takes the shape of the models' curvature
    max_axis_ratio: float = 1e4  # the region's longest axis over its shortest
    max_points: int = 200  # the most that a model is fitted to
    penalty_steepness: float = 1e5  # a rise this many times steeper than usual is a penalty value
    avoid_failures: bool = True  # keep steps behind planes that separate failures from the rest


@dataclass(frozen=True)
class LogScaleSettings:
    """The descent with badly scaled variables on a logarithmic scale."""

    disproportion: float = 30.0  # a variable this many times smaller than its first frame is warped
    size_at_origin: float = 10.0  # the size taken for a variable that is exactly 0, or on a bound
    one_sided_core: float = 1e-4  # where it cannot change sign: its linear part, over its size
    rescale_radius: float = 0.01  # below this radius, the descent's scale is chosen afresh


@dataclass(frozen=True)
class WideSettings:
    """The search on treed GPs of a region around the incumbent."""

    scales: int = 5  # how many sizes of region are tried before the whole box comes again
    narrowing: float = 0.25  # each region's width over the last one's, for n = 2
    fitted_points: int = 56  # the data of a full fit, which samples trees and hyperparameters
    refreshed_points: int = 128  # the data of the cheap model, which keeps those as they are
    new_points: int = 16  # how many of them are kept free for points that arrive after the fit
    candidates: int = 128  # random points, of which the best few start a gradient ascent
    ascent_step: float = 1.0  # multiplies the ascent's steps; 0 takes the best candidate as it is
    oracle_deviation: float = 0.3  # multiplies the oracle's deviations, to lean on the mean
    improvement_gap: float = 0.03  # EI's least distance from a known point, in region radii
    oracle_gap: float = 0.005  # the same for the oracle
    quick_start: int = 150  # the evaluations before the default models' code is worth optimizing
    refresh: bool = True  # condition the models on the points that arrive between two fits
    warp: bool = True  # compress large values by arcsinh
    classify: bool = True  # model failures and two-valued constraints


@dataclass(frozen=True)
class BasinSettings:
    """Descents from good points that lie far from any better one."""

    considered: int = 1000  # a start is sought among this many of the best points
    radius_share: float = 0.3  # the first radius, over the distance to the nearest better point
    largest_first_radius: float = 2.0  # caps that radius
    merge_distance: float = 0.3  # in first radii: this near a better point, the basin is known
    last_radius: float = 1e-3  # in first radii: below this, the descent has converged
    least_progress: float = 0.1  # the share of its gap to the best that 2n + 1 trials must close


@dataclass(frozen=True)
class RestartSettings:
    """Fresh runs that see none of the earlier points."""

    window: int = 4  # times n + 1: a run is judged by its gain over this many evaluations
    least_progress: float = 0.1  # the share of its gap to the best that a window must close
    infeasible_windows: int = 5  # a run ends if it finds no feasible point in this many windows


@dataclass(frozen=True)
class HybridSettings:
    """All the settings of the hybrid method."""

    portfolio: PortfolioSettings = PortfolioSettings()
    descent: DescentSettings = DescentSettings()
    log_scale: LogScaleSettings = LogScaleSettings()
    wide: WideSettings = WideSettings()
    basins: BasinSettings = BasinSettings()
    restarts: RestartSettings = RestartSettings()
