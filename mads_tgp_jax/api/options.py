"""The arguments of a run, checked once at the door, as a `Problem` and its `Options`."""

import inspect
import math
import numbers
import os
import warnings
from dataclasses import replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax._common.checks import one_of, positive_number, whole_number
from mads_tgp_jax.api.candidates import candidates_of
from mads_tgp_jax.api.known import read_known
from mads_tgp_jax.api.known_constraints import domain_of, of_limits
from mads_tgp_jax.api.programs import precisions_of, steps_of
from mads_tgp_jax.api.roles import goal_of
from mads_tgp_jax.blackbox.decks.deck import Deck
from mads_tgp_jax.engine.options import Options
from mads_tgp_jax.problem.constraints import listed
from mads_tgp_jax.problem.goal import Goal
from mads_tgp_jax.problem.problem import Problem
from mads_tgp_jax.problem.rounding import admit_rounded
from mads_tgp_jax.problem.rows import space_of
from mads_tgp_jax.search.methods import METHODS, WITHOUT_JAX
from mads_tgp_jax.variables.bounds import admit, read_variables
from mads_tgp_jax.variables.variables import Variables

if TYPE_CHECKING:
    from mads_tgp_jax.tgp.model import TreedGP

# The arguments about calling `fun`, which `Optimizer` does not take.
CALLING = ("fun", "cheap", "cheap_cost", "workers", "executor", "timeout", "progress", "callback")
_HYBRID_DESIGN = 6  # points
_DESIGN_BESIDE_CHEAP = 4
SMALLEST_MESH = 1e-100  # Far below the spacing of floats; keeps the mesh size from underflowing.


def variables_of(given: SimpleNamespace) -> tuple[Variables, Points]:
    """The variables and the starts, from the bounds or from the candidates."""
    if given.candidates is not None:
        return candidates_of(given)
    variables, starts = read_variables(given.bounds, given.granularity, given.x0)
    starts = np.reshape([admit("x0", x, variables.box) for x in starts], starts.shape)
    if isinstance(given.cheap, Deck):
        steps_of(given.cheap, variables)  # It refuses a format with too few digits.
    if isinstance(given.fun, Deck):
        variables, _ = read_variables(given.bounds, steps_of(given.fun, variables), given.x0)
    variables = replace(variables, precisions=precisions_of([given.fun, given.cheap], variables))
    return variables, variables.written(variables.box.clip(starts))


def problem_of(given: SimpleNamespace) -> tuple[Problem, Points]:
    """The problem that the arguments of `minimize` state, and its starts."""
    variables, starts = variables_of(given)
    if not variables.box.width.any():
        message = "every variable is fixed: bounds takes a (lower, upper) pair for each variable"
        warnings.warn(message, UserWarning, stacklevel=4)
    if not isinstance(given.noisy, bool | np.bool_):
        raise TypeError(f"noisy must be True or False, not {given.noisy!r}")
    goal = goal_of(given, variables)
    constraints = [*listed(given.known_constraints), *of_limits(goal, variables)]
    try:
        domain = domain_of(constraints, variables, starts)
        # A start that is outside the known constraints only by rounding is moved in.
        admitted = [admit_rounded("x0", x, domain, variables) for x in starts]
    except ValueError as error:
        if not goal.known:
            raise
        limits = ", ".join(str(goal.limits[j]) for j in goal.known)
        raise ValueError(
            f"{error} (limits on the variables alone count as those: {limits})"
        ) from None
    return Problem(variables, goal, bool(given.noisy), domain), np.reshape(admitted, starts.shape)


def check_options(given: SimpleNamespace) -> Options:
    """`given` has all the arguments of `minimize`."""
    problem, starts = problem_of(given)
    method, goal, journal = one_of("method", given.method, METHODS), problem.goal, given.journal
    if problem.noisy and method != "hybrid":
        raise ValueError(f"method {method!r} trusts each value: with noisy, use 'hybrid'")
    if goal.equalities and method != "hybrid":
        raise ValueError(f"method {method!r} cannot follow equalities: use 'hybrid'")
    if goal.n_objectives > 1 and given.acquisition is not None and method != "hybrid":
        raise ValueError(f"in method {method!r}, acquisition is for one objective: use 'hybrid'")
    max_evals, known = (
        whole_number("max_evals", given.max_evals, 1),
        read_known(given.known, problem),
    )
    space, n_initial = space_of(problem, starts), given.n_initial
    if n_initial is None:
        wanted = 2 * int(space.free.sum()) + 2
        if method == "hybrid":  # Its surrogates choose better than a hypercube from the start.
            wanted = min(
                wanted, _HYBRID_DESIGN if given.cheap_cost is None else _DESIGN_BESIDE_CHEAP
            )
            if goal.is_fit and given.cheap_cost is None:  # Its trust region needs only a start.
                wanted = int(not len(starts))
        n_initial = min(max(wanted - len(known), 0), (max_evals + 1) // 2)
    n_initial = whole_number("n_initial", n_initial, 0)
    if not isinstance(journal, str | os.PathLike | None):
        raise TypeError(f"journal must be a path, not {journal!r}")
    journal = None if journal is None else os.path.expanduser(journal)
    if not (len(starts) or n_initial or known or (journal and os.path.exists(journal))):
        raise ValueError("there is no point to start from: give x0, or n_initial of at least 1")
    is_file, max_time, patience = (
        isinstance(given.known, str | os.PathLike),
        given.max_time,
        given.patience,
    )
    return Options(
        problem=problem,
        starts=starts,
        space=space,
        method=method,
        max_evals=max_evals,
        n_initial=min(n_initial, max(max_evals - len(starts), 0)),
        is_design_default=given.n_initial is None,
        seed=None if given.seed is None else whole_number("seed", given.seed, 0),
        known=known,
        known_source=os.path.basename(given.known) if is_file else None,
        journal=journal,
        same_deck=bool(given.same_deck),
        target=_target(given.target, goal),
        max_time=math.inf if max_time is None else positive_number("max_time", max_time),
        patience=math.inf if patience is None else whole_number("patience", patience, 1),
        cheap_cost=_cheap_cost(given.cheap_cost, method, problem.noisy),
        surrogate=_surrogate(given.surrogate, method),
        acquisition=_acquisition(given.acquisition, method),
        searches=_searches(given.searches),
        search_points=whole_number("search_points", given.search_points, 1),
        initial_frame=problem.variables.sizes("initial_frame", given.initial_frame),
        min_mesh_size=max(positive_number("min_mesh_size", given.min_mesh_size), SMALLEST_MESH),
        has_controls=given.candidates is None,  # No row is run twice.
    )


def _target(target: Any, goal: Goal) -> float:
    """With the search's sign."""
    if target is None:
        return -math.inf
    if not isinstance(target, numbers.Real) or math.isnan(target):
        raise TypeError(f"target must be a number, for one objective, not {target!r}")
    # Only "stop at any feasible point" is a target that several objectives can share.
    if (signed := goal.signs[0] * float(target)) != math.inf and goal.n_objectives > 1:
        raise ValueError("target is for one objective: drop it, or all objectives but one")
    return signed


def _cheap_cost(cost: Any, method: str, noisy: bool) -> float | None:
    if cost is None:
        return None
    if positive_number("cheap_cost", cost) >= 1:
        raise ValueError(f"cheap_cost is a share of a true call's cost, so under 1, not {cost!r}")
    if method != "hybrid":
        raise ValueError(f"method {method!r} has no use for cheap: use 'hybrid'")
    if noisy:
        raise ValueError("cheap cannot be used with noisy: drop one of them")
    return float(cost)


def _surrogate(surrogate: Any, method: str) -> "TreedGP | None":
    if surrogate is None:
        return None
    from mads_tgp_jax.tgp.model import TreedGP, require_usual_fit

    if not isinstance(surrogate, TreedGP):
        raise TypeError(f"surrogate must be a TreedGP, not {surrogate!r}")
    _require_models("surrogate", method)
    require_usual_fit(surrogate)
    if surrogate.kernel == "two fidelities":
        raise ValueError("a run fits two fidelities by itself, given cheap: drop that kernel")
    if surrogate.categorical:
        raise ValueError(
            "a run's labels are its mt.Choice bounds: drop the surrogate's categorical"
        )
    limits = surrogate.floor, surrogate.ceiling
    if surrogate.response == "log" or any(limit not in (None, "auto") for limit in limits):
        raise ValueError(
            "a run fits one surrogate to outputs of many kinds, and so cannot take its response, "
            "floor or ceiling: drop them, or give that model to result.surrogate(model=...)"
        )
    return surrogate


def _acquisition(function: Any, method: str) -> Any:
    if function is not None:
        from mads_tgp_jax.search.acquisition import check_acquisition

        _require_models("acquisition", method)
        check_acquisition(function)
    return function


def _require_models(argument: str, method: str) -> None:
    if method in WITHOUT_JAX:
        raise ValueError(
            f"method {method!r} uses no treed GP: drop {argument}, or use 'hybrid' or 'tgp'"
        )


def _searches(searches: Any) -> tuple[Any, ...]:
    if not isinstance(searches, list | tuple):
        raise TypeError(f"searches must be a list, not {searches!r}")
    for search in searches:
        try:
            if isinstance(search, type):
                raise TypeError("it is a class, and not an object of it")
            inspect.signature(search.propose if hasattr(search, "propose") else search).bind(None)
        except TypeError as error:
            raise TypeError(
                "a search must have a method propose(state), or be such a function, which "
                f"{search!r} is not: {error}"
            ) from None
    return tuple(searches)
