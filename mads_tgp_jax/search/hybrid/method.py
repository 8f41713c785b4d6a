"""The hybrid method: the members of its portfolio, and their weights."""

from mads_tgp_jax.mads.poll import sort_by_direction
from mads_tgp_jax.mads.state import Estimate, Method, State
from mads_tgp_jax.search.hybrid.bayesian import noise
from mads_tgp_jax.search.hybrid.bayesian.fitter import SurrogateFitter
from mads_tgp_jax.search.hybrid.bayesian.search import BayesianSearch
from mads_tgp_jax.search.hybrid.local.driver import LocalSearches
from mads_tgp_jax.search.hybrid.portfolio import Member, Portfolio, Rewards
from mads_tgp_jax.search.hybrid.repairs import Repairs
from mads_tgp_jax.search.options import MethodOptions
from mads_tgp_jax.search.random_search import RandomSearch

# A member's share of the evaluations is proportional to its weight plus its credit, from 0 to 1.
MINOR = 0.03  # the weight of a member that must earn its turns
USUAL = 0.2  # of one that the run needs, whether or not it has gained of late
LEADING = 2.0  # of one whose model knows better than the others' where the gain is
_LOCAL_CREDIT = 0.5  # before any evaluation; the Bayesian search begins with 1


def hybrid_method(options: MethodOptions) -> Method:
    """Every kind of problem gets the same members. Only their weights differ."""
    fitter, rewards, repairs = SurrogateFitter(options), Rewards(options.is_fit), Repairs()
    local, users = LocalSearches(fitter), options.user_searches

    def has_stalled() -> bool:
        return not options.only_labels and (local.has_settled or rewards.has_stalled)

    def bayesian_weight(_: State) -> float:
        # Only the surrogate ranks labels, averages out noise, or knows of a cheap simulator.
        if options.only_labels or options.noisy or bayesian.cheap.is_trusted:
            return LEADING
        return USUAL if has_stalled() else MINOR

    def local_weight(state: State) -> float:
        if options.only_labels:
            return 0.0
        if options.is_fit and rewards.is_gaining(state):
            return LEADING / MINOR  # Nothing beats Gauss–Newton then.
        if options.noisy or state.front:
            return USUAL if options.equalities else MINOR
        return MINOR if local.has_settled else LEADING if local.is_exact(state) else USUAL

    def multistart_weight(_: State) -> float:
        if options.only_labels:
            return 0.0
        return USUAL if (has_stalled() or options.labels) and not options.noisy else MINOR

    def poll_weight() -> float:
        return USUAL if local.has_converged else MINOR

    def estimate(state: State) -> list[Estimate]:
        return noise.estimates(fitter.peek(state), state)

    bayesian = BayesianSearch(fitter, options, has_stalled)
    members = [
        Member(bayesian.propose, bayesian_weight, credit=1.0),
        Member(bayesian.propose_label, lambda _: USUAL * options.labels),
        Member(local.propose_main, local_weight, credit=_LOCAL_CREDIT),
        Member(local.propose_multistart, multistart_weight),
        Member(repairs.propose, lambda state: USUAL * repairs.priority(state)),
        *(Member(search.propose, lambda _: USUAL, due=1.0) for search in users),
    ]
    portfolio = Portfolio(members, poll_weight, rewards, [bayesian, local, repairs, *users])
    return Method(
        (portfolio, RandomSearch()),
        sort_by_direction,
        persistent=True,
        spaced=True,
        self_test=fitter.startup.self_test,
        estimate=estimate if options.noisy else None,
        centred=options.is_fit,
    )
