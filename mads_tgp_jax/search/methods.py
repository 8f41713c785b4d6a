"""A method is a list of searches and an ordering."""

from collections.abc import Callable

from mads_tgp_jax.mads.state import Method, Ordering, Search
from mads_tgp_jax.search.extended_poll import ExtendedPoll
from mads_tgp_jax.search.hunt import HuntSearch
from mads_tgp_jax.search.options import ModelOptions
from mads_tgp_jax.search.ordering import DirectionOrdering
from mads_tgp_jax.search.paper.ordering import SurrogateOrdering
from mads_tgp_jax.search.paper.quadratic import QuadraticSearch, QuadraticSurrogate
from mads_tgp_jax.search.paper.speculative import SpeculativeSearch
from mads_tgp_jax.search.scalarized import OnTheAim


def _classic(options: ModelOptions, ordering: Ordering, *on_models: Search) -> Method:
    searches = [*on_models, *[ExtendedPoll()] * options.labels]
    if options.objectives > 1:
        searches = [OnTheAim(search) for search in searches]
    return Method((*options.user_searches, SpeculativeSearch(), *searches, HuntSearch()), ordering)


def _mads(options: ModelOptions) -> Method:
    return _classic(options, DirectionOrdering())


def _quadratic(options: ModelOptions) -> Method:
    surrogate = QuadraticSurrogate(options.n)
    return _classic(options, SurrogateOrdering(surrogate), QuadraticSearch(surrogate))


def _tgp(options: ModelOptions) -> Method:
    # Imported here so that the other methods run without JAX.
    from mads_tgp_jax.search.paper.tgp import TgpSearch, TgpSurrogate

    surrogate = TgpSurrogate(options.n, options.surrogate)
    search = TgpSearch(surrogate, options.search_points, options.acquisition)
    method = _classic(options, SurrogateOrdering(surrogate), search)
    return method._replace(self_test=surrogate.probation.rehearse)


def _hybrid(options: ModelOptions) -> Method:
    from mads_tgp_jax.search.hybrid.method import hybrid_method

    return hybrid_method(options)


DEFAULT_METHOD = "hybrid"
WITHOUT_JAX = ("mads", "quadratic")
METHODS: dict[str, Callable[[ModelOptions], Method]] = {
    "hybrid": _hybrid,
    "tgp": _tgp,
    "quadratic": _quadratic,
    "mads": _mads,
}
