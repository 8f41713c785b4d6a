"""The four methods. Each is a list of searches, and an order for the poll."""

from collections.abc import Callable

from mads_tgp_jax.mads.poll import sort_by_direction
from mads_tgp_jax.mads.state import Method, PollOrdering, SearchStep
from mads_tgp_jax.search.extended_poll import ExtendedPoll
from mads_tgp_jax.search.options import MethodOptions
from mads_tgp_jax.search.paper.quadratic import QuadraticSearch, QuadraticSurrogate
from mads_tgp_jax.search.paper.speculative import SpeculativeSearch
from mads_tgp_jax.search.random_search import RandomSearch
from mads_tgp_jax.search.scalarized import ScalarizedSearch


def _mads(
    options: MethodOptions, ordering: PollOrdering = sort_by_direction, *model_searches: SearchStep
) -> Method:
    """Plain MADS, to which the paper's other two methods add an ordering and a search."""
    searches = [*model_searches, *[ExtendedPoll()] * options.labels]
    if options.objectives > 1:
        searches = [ScalarizedSearch(search) for search in searches]
    first = *options.user_searches, SpeculativeSearch()
    return Method((*first, *searches, RandomSearch()), ordering)


def _quadratic(options: MethodOptions) -> Method:
    surrogate = QuadraticSurrogate(options.n)
    return _mads(options, surrogate.sort, QuadraticSearch(surrogate))


def _tgp(options: MethodOptions) -> Method:
    # These two methods import their searches only now, so that the others run without JAX.
    from mads_tgp_jax.search.paper.tgp import TgpSearch, TgpSurrogate

    surrogate = TgpSurrogate(options.n, options.surrogate)
    search = TgpSearch(surrogate, options.search_points, options.acquisition)
    return _mads(options, surrogate.sort, search)._replace(self_test=surrogate.startup.self_test)


def _hybrid(options: MethodOptions) -> Method:
    from mads_tgp_jax.search.hybrid.method import hybrid_method

    return hybrid_method(options)


DEFAULT_METHOD = "hybrid"
WITHOUT_JAX = ("mads", "quadratic")
METHODS: dict[str, Callable[[MethodOptions], Method]] = {
    "hybrid": _hybrid,
    "tgp": _tgp,
    "quadratic": _quadratic,
    "mads": _mads,
}
