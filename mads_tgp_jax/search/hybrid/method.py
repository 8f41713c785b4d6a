"""The hybrid method, assembled from its searches."""

from collections.abc import Callable, Sequence
from typing import Any

from mads_tgp_jax.mads.state import Method, Search
from mads_tgp_jax.search.hunt import HuntSearch
from mads_tgp_jax.search.hybrid.axes import AxisSearch
from mads_tgp_jax.search.hybrid.log_scale import LogScaleSearch
from mads_tgp_jax.search.hybrid.noise.search import NoiseSearch
from mads_tgp_jax.search.hybrid.portfolio import Member, Portfolio
from mads_tgp_jax.search.hybrid.regimes import RegimeSearch
from mads_tgp_jax.search.hybrid.repair import RepairSearch
from mads_tgp_jax.search.hybrid.restart import RestartSearch
from mads_tgp_jax.search.hybrid.settings import HybridSettings
from mads_tgp_jax.search.hybrid.trust_region import TrustRegionSearch
from mads_tgp_jax.search.hybrid.wide.acquisition import AcquisitionSearch
from mads_tgp_jax.search.hybrid.wide.search import WideSearch, rehearse
from mads_tgp_jax.search.ordering import DirectionOrdering
from mads_tgp_jax.tgp.model import TreedGP


def noisy_method(
    n: int, model: TreedGP | None, settings: HybridSettings, own: Sequence[Search] = ()
) -> Method:
    """The trust region leads while its gains stand out from the noise, and then loses credit."""
    weights, search = settings.portfolio, NoiseSearch(n, model, settings.noise)
    members = [
        Member(TrustRegionSearch(settings.descent), weights.trust_region, weights.head_start),
        Member(search, settings.noise.weight),
        *(Member(search, weights.own, due=1.0) for search in own),
    ]
    portfolio = Portfolio([member for member in members if member.base_weight > 0], weights)
    estimate = search.estimate if settings.noise.weight else None
    return Method((portfolio, HuntSearch()), DirectionOrdering(), True, estimate=estimate)


def hybrid_method(
    n: int,
    model: TreedGP | None,
    settings: HybridSettings,
    acquisition: Callable[..., Any] | None = None,
    own: Sequence[Search] = (),
) -> Method:
    """For `n` variables. `model` replaces the wide search's default treed GP."""
    weights = settings.portfolio

    def portfolio(*others: Member) -> Portfolio:
        """The two searches on models, beside `others`. A restart gets these two alone."""
        if acquisition is None:
            wide = Member(WideSearch(n, model, settings.wide), weights.wide)
        else:
            wide = Member(AcquisitionSearch(n, model, settings.wide, acquisition), weights.own)
        local = TrustRegionSearch(settings.descent)
        members = [
            Member(
                local,
                weights.trust_region,
                weights.head_start,
                bonus=lambda: weights.descending * local.is_descending,
            ),
            wide,
            *others,
        ]
        return Portfolio([member for member in members if member.base_weight > 0], weights)

    log_scale = LogScaleSearch(settings.log_scale, settings.descent)
    axes, regimes = AxisSearch(n, settings.axes), RegimeSearch(n, model, settings)
    repair = RepairSearch(n, settings.repair)
    search = portfolio(
        Member(
            repair,
            weights.repair / 25,
            applies=repair.applies,
            bonus=lambda: weights.repair * repair.eagerness,
        ),
        Member(axes, weights.axes, applies=axes.applies, waits=True),
        Member(regimes, weights.regimes, applies=regimes.applies, waits=True),
        Member(log_scale, weights.log_scale, applies=log_scale.applies),
        Member(RestartSearch(portfolio, settings.restarts), weights.restarts),
        *(Member(search, weights.own, due=1.0) for search in own),
    )
    return Method(
        (search, HuntSearch()),
        DirectionOrdering(),
        persistent=True,
        rehearse=None if acquisition else lambda: rehearse(n, model, settings.wide),
    )
