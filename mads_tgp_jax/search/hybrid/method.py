"""The hybrid method. Every kind of problem gets this one line-up."""

from functools import partial

from mads_tgp_jax.mads.state import Method, State
from mads_tgp_jax.search.hunt import HuntSearch
from mads_tgp_jax.search.hybrid.bayesian.answer import estimates
from mads_tgp_jax.search.hybrid.bayesian.fitter import SurrogateFitter
from mads_tgp_jax.search.hybrid.bayesian.search import BayesianSearch
from mads_tgp_jax.search.hybrid.local.driver import LocalSearches
from mads_tgp_jax.search.hybrid.portfolio import Member, Portfolio
from mads_tgp_jax.search.hybrid.progress import Progress
from mads_tgp_jax.search.hybrid.repairs import Repairs
from mads_tgp_jax.search.options import ModelOptions
from mads_tgp_jax.search.ordering import DirectionOrdering

# A member's share of the evaluations goes with its weight plus its credit, which is from 0 to 1.
BELIEF_WEIGHT = 0.1
NOISY_BELIEF_WEIGHT = 1.0  # A single value says little under noise, so the belief must lead.
ASSISTED_BELIEF_WEIGHT = 2.5  # Only the belief knows what a cheap simulator has said.
LABELS_WEIGHT = 0.25
LEAD_WEIGHT = 0.17
SETTLED_LEAD_WEIGHT = 0.02  # once it has no more to gain than digits
RIVALS_WEIGHT = 0.2  # once the run has stalled, or if there are other labels to descend under
EARLY_RIVALS_WEIGHT = 0.05
REPAIRS_WEIGHT = 0.25  # while they are eager
POLL_WEIGHT = 0.02
FINAL_POLL_WEIGHT = 0.2  # once the lead has converged, so that the poll can confirm it
OWN_WEIGHT = 0.2  # of each search of the user's
BELIEF_CREDIT = 1.0  # before any evaluation
LEAD_CREDIT = 0.5


def hybrid_method(options: ModelOptions) -> Method:
    modeller, progress = SurrogateFitter(options), Progress()
    descents, repairs = LocalSearches(modeller), Repairs()

    def has_stalled() -> bool:
        return descents.has_settled or progress.has_stalled

    def belief_weight(_: State) -> float:
        if belief.is_assisted:
            return ASSISTED_BELIEF_WEIGHT
        return NOISY_BELIEF_WEIGHT if options.noisy else BELIEF_WEIGHT

    def lead_weight(_: State) -> float:
        # Under noise it lives on its credit, unless it is needed to meet equalities.
        is_minor = not options.equalities if options.noisy else descents.has_settled
        return SETTLED_LEAD_WEIGHT if is_minor else LEAD_WEIGHT

    def rivals_weight(_: State) -> float:
        is_early = options.noisy or not (has_stalled() or options.labels)
        return EARLY_RIVALS_WEIGHT if is_early else RIVALS_WEIGHT

    def poll_weight() -> float:
        return FINAL_POLL_WEIGHT if descents.has_converged else POLL_WEIGHT

    belief = BayesianSearch(modeller, options, has_stalled)
    members = [
        Member(belief.propose, belief_weight, credit=BELIEF_CREDIT),
        Member(belief.propose_label, lambda _: LABELS_WEIGHT if options.labels else 0.0),
        Member(descents.propose_main, lead_weight, credit=LEAD_CREDIT),
        Member(descents.propose_multistart, rivals_weight),
        Member(repairs.propose, lambda state: REPAIRS_WEIGHT * repairs.eagerness(state)),
        *(
            Member(search.propose, lambda _: OWN_WEIGHT, due=1.0)
            for search in options.user_searches
        ),
    ]
    portfolio = Portfolio(
        members, poll_weight, progress, [belief, descents, repairs, *options.user_searches]
    )
    return Method(
        (portfolio, HuntSearch()),
        DirectionOrdering(),
        persistent=True,
        spaced=True,
        self_test=modeller.probation.rehearse,
        estimate=partial(estimates, modeller) if options.noisy else None,
    )
