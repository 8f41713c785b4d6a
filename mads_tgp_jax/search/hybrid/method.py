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
BAYESIAN_WEIGHT = 0.1
NOISY_BAYESIAN_WEIGHT = 1.0  # Under noise a single value says little, and only a surrogate helps.
CHEAP_BAYESIAN_WEIGHT = 2.5  # Only the surrogate knows what a cheap simulator has said.
LABELS_WEIGHT = 0.25
LOCAL_WEIGHT = 0.17  # for the main local search
FITTING_WEIGHT = 100.0  # for the same while it gains on a fit, as nothing beats Gauss–Newton then
SETTLED_LOCAL_WEIGHT = 0.02  # for the same, once its trust region is small
MULTISTART_WEIGHT = 0.2  # once the run has stalled, or if there are other labels to start from
EARLY_MULTISTART_WEIGHT = 0.05
REPAIRS_WEIGHT = 0.25  # It is multiplied by `Repairs.priority`.
POLL_WEIGHT = 0.02
FINAL_POLL_WEIGHT = 0.2  # once the main local search has converged, so that the poll confirms it
USER_WEIGHT = 0.2  # for each of the user's searches
BAYESIAN_CREDIT = 1.0  # These two are the credits before any evaluation.
LOCAL_CREDIT = 0.5


def hybrid_method(options: MethodOptions) -> Method:
    """Every kind of problem gets the same members. Only their weights differ."""
    fitter, rewards, repairs = SurrogateFitter(options), Rewards(options.is_fit), Repairs()
    local, users = LocalSearches(fitter), options.user_searches

    def has_stalled() -> bool:
        return local.has_settled or rewards.has_stalled

    def bayesian_weight(_: State) -> float:
        if bayesian.cheap.is_trusted:
            return CHEAP_BAYESIAN_WEIGHT
        return NOISY_BAYESIAN_WEIGHT if options.noisy else BAYESIAN_WEIGHT

    def local_weight(state: State) -> float:
        if options.is_fit and rewards.is_gaining(state):
            return FITTING_WEIGHT
        # Under noise it must earn its turns by its credit, unless it is needed to meet equalities.
        is_minor = not options.equalities if options.noisy else local.has_settled
        return SETTLED_LOCAL_WEIGHT if is_minor else LOCAL_WEIGHT

    def multistart_weight(_: State) -> float:
        is_early = options.noisy or not (has_stalled() or options.labels)
        return EARLY_MULTISTART_WEIGHT if is_early else MULTISTART_WEIGHT

    def poll_weight() -> float:
        return FINAL_POLL_WEIGHT if local.has_converged else POLL_WEIGHT

    def estimate(state: State) -> list[Estimate]:
        return noise.estimates(fitter.peek(state), state)

    bayesian = BayesianSearch(fitter, options, has_stalled)
    members = [
        Member(bayesian.propose, bayesian_weight, credit=BAYESIAN_CREDIT),
        Member(bayesian.propose_label, lambda _: LABELS_WEIGHT if options.labels else 0.0),
        Member(local.propose_main, local_weight, credit=LOCAL_CREDIT),
        Member(local.propose_multistart, multistart_weight),
        Member(repairs.propose, lambda state: REPAIRS_WEIGHT * repairs.priority(state)),
        *(Member(search.propose, lambda _: USER_WEIGHT, due=1.0) for search in users),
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
