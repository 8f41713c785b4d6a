"""The hybrid method, assembled from its searches."""

from collections.abc import Callable, Sequence
from typing import Any

from mads_tgp_jax.mads.state import Method, Search
from mads_tgp_jax.search.hunt import HuntSearch
from mads_tgp_jax.search.hybrid.basins import BasinSearch
from mads_tgp_jax.search.hybrid.log_scale import LogScaleSearch
from mads_tgp_jax.search.hybrid.portfolio import Member, Portfolio
from mads_tgp_jax.search.hybrid.restart import RestartSearch
from mads_tgp_jax.search.hybrid.settings import HybridSettings
from mads_tgp_jax.search.hybrid.trust_region import TrustRegionSearch
from mads_tgp_jax.search.hybrid.wide.acquisition import AcquisitionSearch
from mads_tgp_jax.search.hybrid.wide.search import WideSearch, rehearse
from mads_tgp_jax.search.ordering import DirectionOrdering
from mads_tgp_jax.tgp.model import TreedGP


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
        wide = Member(WideSearch(n, model, settings.wide), weights.wide)
        if acquisition is not None:
            wide = Member(AcquisitionSearch(n, model, settings.wide, acquisition), weights.own)
        members = [
            Member(TrustRegionSearch(settings.descent), weights.trust_region, weights.head_start),
            wide,
            *others,
        ]
        return Portfolio([member for member in members if member.base_weight > 0], weights)

    log_scale = LogScaleSearch(settings.log_scale, settings.descent)
    search = portfolio(
        Member(log_scale, weights.log_scale, applies=log_scale.applies),
        Member(BasinSearch(settings.basins, settings.descent), weights.basins),
        Member(RestartSearch(portfolio, settings.restarts), weights.restarts),
        *(Member(search, weights.own, due=1.0) for search in own),
    )
    return Method(
        (search, HuntSearch()),
        DirectionOrdering(),
        persistent=True,
        rehearse=None if acquisition else lambda: rehearse(n, model, settings.wide),
    )
