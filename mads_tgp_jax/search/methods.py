"""A method is a list of searches and an ordering."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from mads_tgp_jax.mads.state import Method
from mads_tgp_jax.search.hunt import HuntSearch
from mads_tgp_jax.search.hybrid.basins import BasinSearch
from mads_tgp_jax.search.hybrid.portfolio import Member, Portfolio
from mads_tgp_jax.search.hybrid.restart import RestartSearch
from mads_tgp_jax.search.hybrid.trust_region import TrustRegionSearch
from mads_tgp_jax.search.ordering import DirectionOrdering, SurrogateOrdering
from mads_tgp_jax.search.paper.quadratic import QuadraticSearch, QuadraticSurrogate
from mads_tgp_jax.search.speculative import SpeculativeSearch

if TYPE_CHECKING:
    from mads_tgp_jax.tgp.model import TreedGP


class ModelOptions(NamedTuple):
    n: int
    surrogate: "TreedGP | None"
    search_points: int


def _mads(options: ModelOptions) -> Method:
    return Method((SpeculativeSearch(), HuntSearch()), DirectionOrdering())


def _quadratic(options: ModelOptions) -> Method:
    surrogate = QuadraticSurrogate(options.n)
    searches = (SpeculativeSearch(), QuadraticSearch(surrogate), HuntSearch())
    return Method(searches, SurrogateOrdering(surrogate))


def _tgp(options: ModelOptions) -> Method:
    # Imported here so that the other methods run without JAX.
    from mads_tgp_jax.search.paper.tgp import TgpSearch, TgpSurrogate

    surrogate = TgpSurrogate(options.n, options.surrogate)
    searches = (SpeculativeSearch(), TgpSearch(surrogate, options.search_points), HuntSearch())
    return Method(searches, SurrogateOrdering(surrogate))


def _hybrid(options: ModelOptions) -> Method:
    from mads_tgp_jax.search.hybrid.wide.search import WideSearch, rehearse

    def models() -> list[Member]:
        return [
            Member(TrustRegionSearch(), floor=0.02, credit=0.5),
            Member(WideSearch(options.n, options.surrogate), floor=0.04),
        ]

    members = [
        *models(),
        Member(BasinSearch(), floor=0.015),
        Member(RestartSearch(lambda: Portfolio(models())), floor=0.06),
    ]
    return Method(
        (Portfolio(members), HuntSearch()),
        DirectionOrdering(),
        persistent=True,
        rehearse=lambda: rehearse(options.n, options.surrogate),
    )


DEFAULT_METHOD = "hybrid"
WITHOUT_JAX = ("mads", "quadratic")
METHODS: dict[str, Callable[[ModelOptions], Method]] = {
    "hybrid": _hybrid,
    "tgp": _tgp,
    "quadratic": _quadratic,
    "mads": _mads,
}
