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
    descending: float = 0.15  # is added to that while its region is wider than `settled_radius`
    wide: float = 0.05  # base weight of the treed GP search
    restarts: float = 0.07  # base weight of fresh runs
    log_scale: float = 0.03  # base weight of the descent on a log scale, where that applies
    regimes: float = 0.05  # base weight of descents in other regimes
    axes: float = 0.2  # base weight of the line searches, while the objective may separate
    repair: float = 0.25  # weight of repairs behind a flag, which fades while they find nothing
    labels: float = 0.4  # base weight of the search of other labels
    own: float = 0.2  # base weight of each of the user's searches, and of their acquisition
    head_start: float = 0.5  # the trust region's credit before any evaluation
    stalled: float = 0.1  # regimes and axes wait until no other search has this much credit
    credit_weight: float = 1.0  # multiplies each credit; 0 shares by the base weights alone
    rewarded_decades: float = 4  # a gain this many decades below the run's whole gain earns nothing


@dataclass(frozen=True)
class DescentSettings:
    """A trust-region descent on quadratic models."""

    first_radius: float = 2.0  # of the descent from the incumbent
    last_radius: float = 1e-7  # below this, that descent starts again with a wider region
    settled_radius: float = 1e-4  # below this, it has no more to gain than digits
    largest_radius: float = 10.0  # about the whole box; it grows with |x| where there is no bound
    shortest_step: float = 0.01  # a step under this share of the radius is not worth evaluating
    good_ratio: float = 0.6  # a step with this share of its predicted gain widens the region
    poor_ratio: float = 0.1  # a step with no more than this share narrows it, and counts as a miss
    shrink_on_failure: float = 0.85  # multiplies the radius when a step fails or meets a jump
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
    jump_ratio: float = 4.0  # a rise this many times what the lower points allow is a jump
    restoration_period: float = 1.0  # times n + 1: the steps between two returns to the equalities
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
    oracle_deviation: float = 0.3  # multiplies the oracle's deviations, to lean on the mean
    improvement_gap: float = 0.03  # EI's least distance from a known point, in region radii
    oracle_gap: float = 0.005  # the same for the oracle
    quick_start: int = 150  # the evaluations before the default models' code is worth optimizing
    warp: bool = True  # compress large values by arcsinh
    classify: bool = True  # model failures and two-valued constraints


@dataclass(frozen=True)
class RegimeSettings:
    """Descents within the other leaves of a treed GP."""

    min_leaf: int = 3  # of the default model, since a small regime has few points
    least_points: int = 12  # far enough apart, before a tree is sought
    least_gap: float = 0.03  # between two of its points, as a share of the range
    gaps: int = 16  # how many gaps in the box are filled, in case that a regime lies in one
    pause: float = 0.2  # after a fit that finds nothing, the run must grow by this share
    surprise: float = (
        6.0  # in deviations: a value this far from the incumbent's regime is not of it
    )
    away: float = 1.0  # the same, for a point in another leaf
    first_radius: float = 1.5  # of a descent
    last_radius: float = 2e-3  # below this, it has converged
    least_progress: float = 0.1  # the share of its gap to the best that 2n + 1 trials must close


@dataclass(frozen=True)
class AxisSettings:
    """Line searches along the axes."""

    tolerance: float = 0.02  # of the test, as a share of the range of its four values
    parabolic: float = 1e-4  # a third difference under this share of the range is a parabola's
    decades: tuple[float, float] = (1.5, 6.0)  # below a line's range: the gains that are sought
    parabolas: float = 0.7  # how often a parabola is tried first


@dataclass(frozen=True)
class RepairSettings:
    """Repairs of points that are better than the incumbent, but break a flag."""

    least_gain: float = 0.1  # of such a point, over the gap from the median feasible f to the best
    doubt: float = 0.5  # the deviation of a flag around its linear trend
    most_variables: int = 3  # that one repair moves
    patience: int = 12  # times n + 1: so many repairs without a success halve the weight


@dataclass(frozen=True)
class LabelSettings:
    """Descents under other labels. A window is n + 2 trials, for n variables that are numbers."""

    wide: float = 0.15  # the base weight of the treed GP search, which learns across labels
    first_radius: float = 1.0
    last_radius: float = 2e-3  # below this, it has converged
    least_progress: float = 0.3  # the share of its gap to the best that a window must close
    windows: int = 6  # the longest descent


@dataclass(frozen=True)
class FrontSettings:
    """The searches of a run with several objectives."""

    trust_region: float = 0.3  # base weights in the portfolio
    wide: float = 0.3
    labels: float = 0.15
    refit: int = 8  # the treed GPs' proposals between two fits
    shares: tuple[float, ...] = (1.0, 0.25)  # of each range: the radii of their regions, in turn
    deviations: tuple[float, ...] = (1.0, 0.4)  # multiply their deviations, in turn
    margins: tuple[float, float] = (-1, 0.2)  # log10 of how far past the ends a gain may count
    least_span: float = 0.5  # of a narrow front, in deviations of each objective's best values
    patience: float = 1.0  # times n + 2: the most evaluations of a descent on one aim
    first_reach: float = 2.0  # its widest first radius
    reach: float = 0.7  # its first radius, as a share of the distance across the gap
    enough: float = 0.3  # the share of an aim's promise at which it is met
    distrust: float = 0.2  # multiplies the weight of an aim that yielded nothing
    narrowing: float = 0.4  # the first radius goes with this power of that weight


@dataclass(frozen=True)
class NoiseSettings:
    """The search of a noisy run."""

    weight: float = 1.0  # its base weight in the portfolio
    confidence: float = 0.95  # the probability with which the answer meets all the constraints
    fitted_points: int = 96  # the data of a full fit
    conditioned_points: int = 208  # the data of the predictions
    refit: int = 8  # the evaluations between two fits
    height: float = 400.0  # in deviations of the noise: points further above the best are left out
    least_points: int = 10  # times n + 1: so many are kept all the same
    oracle_period: int = 5  # one point in so many is the best by the models
    replicate: float = 0.02  # in deviations: an evaluated point this near the best stands for it
    finest: float = -1.7  # log10 of the candidates' least scale, over the data's range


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
    regimes: RegimeSettings = RegimeSettings()
    axes: AxisSettings = AxisSettings()
    repair: RepairSettings = RepairSettings()
    labels: LabelSettings = LabelSettings()
    front: FrontSettings = FrontSettings()
    noise: NoiseSettings = NoiseSettings()
    restarts: RestartSettings = RestartSettings()
