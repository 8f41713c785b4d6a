"""The hybrid method, assembled from its searches."""

from dataclasses import replace

from mads_tgp_jax.mads.state import Method, Search, State
from mads_tgp_jax.search.hunt import HuntSearch
from mads_tgp_jax.search.hybrid.axes import AxisSearch
from mads_tgp_jax.search.hybrid.gaps import GapSearch
from mads_tgp_jax.search.hybrid.labels import LabelSearch
from mads_tgp_jax.search.hybrid.log_scale import LogScaleSearch
from mads_tgp_jax.search.hybrid.noise.search import NoiseSearch
from mads_tgp_jax.search.hybrid.portfolio import Member, Portfolio
from mads_tgp_jax.search.hybrid.regimes import RegimeSearch
from mads_tgp_jax.search.hybrid.repair import RepairSearch
from mads_tgp_jax.search.hybrid.restart import RestartSearch
from mads_tgp_jax.search.hybrid.trust_region import TrustRegionSearch
from mads_tgp_jax.search.hybrid.wide.acquisition import AcquisitionSearch
from mads_tgp_jax.search.hybrid.wide.hypervolume import HypervolumeSearch
from mads_tgp_jax.search.hybrid.wide.search import WideSearch, rehearse
from mads_tgp_jax.search.options import ModelOptions
from mads_tgp_jax.search.ordering import DirectionOrdering


def hybrid_method(options: ModelOptions) -> Method:
    n, model, settings = options.n, options.surrogate, options.hybrid
    weights = settings.portfolio
    log_scale = LogScaleSearch(settings.log_scale, settings.descent)
    axes, regimes = AxisSearch(n, settings.axes), RegimeSearch(n, model, settings)
    repair = RepairSearch(n, settings.repair)
    restarts = RestartSearch(lambda: _portfolio(options, *_on_models(options)), settings.restarts)
    # Some searches move along lines, or need points that are feasible by chance.
    is_plain = not (options.labels or options.equalities)
    method = _method(
        options,
        *_on_models(options),
        Member(LabelSearch(settings), weights.labels * options.labels),
        Member(
            repair,
            weights.repair / 25 * (not options.equalities),
            applies=repair.applies,
            bonus=lambda: weights.repair * repair.eagerness,
        ),
        Member(axes, weights.axes * is_plain, applies=axes.applies, waits=True),
        Member(regimes, weights.regimes * is_plain, applies=regimes.applies, waits=True),
        Member(log_scale, weights.log_scale, applies=log_scale.applies),
        Member(restarts, weights.restarts),
    )
    if options.acquisition or options.labels:
        return method
    return method._replace(rehearse=lambda: rehearse(n, model, settings.wide))


def noisy_method(options: ModelOptions) -> Method:
    """The trust region leads while its gains stand out from the noise, and then loses credit."""
    settings, weights = options.hybrid, options.hybrid.portfolio
    search = NoiseSearch(options.n, options.surrogate, settings.noise)
    method = _method(
        options,
        Member(TrustRegionSearch(settings.descent), weights.trust_region, weights.head_start),
        Member(search, settings.noise.weight),
    )
    return method._replace(estimate=search.estimate if settings.noise.weight else None)


def front_method(options: ModelOptions) -> Method:
    """The descents take one gap of the front after another. The treed GPs model all of it."""
    settings, front = options.hybrid, options.hybrid.front
    # A point that meets equalities takes several steps.
    patience = round(front.patience * (options.n + 2)) * (1 + 2 * options.equalities)

    def descent(reach: float) -> Search:
        period = 0.0 if options.equalities else settings.descent.restoration_period
        own = replace(settings.descent, first_radius=reach, restoration_period=period)
        return TrustRegionSearch(own)

    def lacks_a_front(state: State) -> bool:
        return state.barrier.feasible is None

    first = _portfolio(
        options, *_on_models(options), Member(LabelSearch(settings), front.labels * options.labels)
    )
    wide = HypervolumeSearch(options.n, options.surrogate, settings)
    return _method(
        options,
        Member(first, 1.0, applies=lacks_a_front),
        Member(GapSearch(descent, patience, front), front.trust_region),
        Member(wide, front.wide * (not options.equalities)),  # It cannot meet one by chance.
        Member(
            GapSearch(lambda _: LabelSearch(settings), 3 * patience, front),
            front.labels * options.labels,
        ),
    )


def _on_models(options: ModelOptions) -> list[Member]:
    """The trust region and the treed GPs. A restart gets these two alone."""
    n, model, settings = options.n, options.surrogate, options.hybrid
    weights, local = settings.portfolio, TrustRegionSearch(settings.descent)
    if options.acquisition is None:
        weight = settings.labels.wide if options.labels and weights.wide else weights.wide
        wide = Member(WideSearch(n, model, settings.wide), weight)
    else:
        wide = Member(AcquisitionSearch(n, model, settings.wide, options.acquisition), weights.own)

    def bonus() -> float:
        return weights.descending * local.is_descending

    return [Member(local, weights.trust_region, weights.head_start, bonus=bonus), wide]


def _portfolio(options: ModelOptions, *members: Member) -> Portfolio:
    return Portfolio([own for own in members if own.base_weight > 0], options.hybrid.portfolio)


def _method(options: ModelOptions, *members: Member) -> Method:
    own = (Member(search, options.hybrid.portfolio.own, due=1.0) for search in options.own)
    searches = _portfolio(options, *members, *own), HuntSearch()
    return Method(searches, DirectionOrdering(), persistent=True)
