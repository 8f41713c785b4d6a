"""A method is a list of searches and an ordering."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from mads_tgp_jax.mads.state import Method
from mads_tgp_jax.search.hunt import HuntSearch
from mads_tgp_jax.search.ordering import DirectionOrdering, SurrogateOrdering
from mads_tgp_jax.search.quadratic import QuadraticSearch, QuadraticSurrogate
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
    from mads_tgp_jax.search.tgp import TgpSearch, TgpSurrogate

    surrogate = TgpSurrogate(options.n, options.surrogate)
    searches = (SpeculativeSearch(), TgpSearch(surrogate, options.search_points), HuntSearch())
    return Method(searches, SurrogateOrdering(surrogate))


DEFAULT_METHOD = "tgp"
WITHOUT_JAX = ("mads", "quadratic")
METHODS: dict[str, Callable[[ModelOptions], Method]] = {
    "tgp": _tgp,
    "quadratic": _quadratic,
    "mads": _mads,
}
