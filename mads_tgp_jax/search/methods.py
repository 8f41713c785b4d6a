"""A method is a list of searches and an ordering."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from mads_tgp_jax.mads.state import Method, Search
from mads_tgp_jax.search.hunt import HuntSearch
from mads_tgp_jax.search.hybrid.settings import HybridSettings
from mads_tgp_jax.search.ordering import DirectionOrdering
from mads_tgp_jax.search.paper.ordering import SurrogateOrdering
from mads_tgp_jax.search.paper.quadratic import QuadraticSearch, QuadraticSurrogate
from mads_tgp_jax.search.paper.speculative import SpeculativeSearch

if TYPE_CHECKING:
    from mads_tgp_jax.tgp.model import TreedGP


class ModelOptions(NamedTuple):
    """What a method needs to know of a run in order to build its searches."""

    n: int  # the number of free variables
    surrogate: "TreedGP | None"
    search_points: int
    hybrid: HybridSettings = HybridSettings()
    acquisition: Callable[..., Any] | None = None
    own: tuple[Search, ...] = ()  # the user's searches
    noisy: bool = False


def _mads(options: ModelOptions) -> Method:
    return Method((*options.own, SpeculativeSearch(), HuntSearch()), DirectionOrdering())


def _quadratic(options: ModelOptions) -> Method:
    surrogate = QuadraticSurrogate(options.n)
    searches = (*options.own, SpeculativeSearch(), QuadraticSearch(surrogate), HuntSearch())
    return Method(searches, SurrogateOrdering(surrogate))


def _tgp(options: ModelOptions) -> Method:
    # Imported here so that the other methods run without JAX.
    from mads_tgp_jax.search.paper.tgp import TgpSearch, TgpSurrogate

    surrogate = TgpSurrogate(options.n, options.surrogate)
    search = TgpSearch(surrogate, options.search_points, options.acquisition)
    searches = (*options.own, SpeculativeSearch(), search, HuntSearch())
    return Method(searches, SurrogateOrdering(surrogate))


def _hybrid(options: ModelOptions) -> Method:
    from mads_tgp_jax.search.hybrid.method import hybrid_method, noisy_method

    if options.noisy:
        return noisy_method(options.n, options.surrogate, options.hybrid, options.own)
    return hybrid_method(
        options.n, options.surrogate, options.hybrid, options.acquisition, options.own
    )


DEFAULT_METHOD = "hybrid"
WITHOUT_JAX = ("mads", "quadratic")
METHODS: dict[str, Callable[[ModelOptions], Method]] = {
    "hybrid": _hybrid,
    "tgp": _tgp,
    "quadratic": _quadratic,
    "mads": _mads,
}
