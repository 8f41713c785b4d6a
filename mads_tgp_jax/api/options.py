"""The arguments of a run, checked once at the door."""

import inspect
import math
import numbers
import os
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mads_tgp_jax._common.checks import one_of, positive_number, whole_number
from mads_tgp_jax.api.known import check_known
from mads_tgp_jax.api.known_constraints import check_known_constraints
from mads_tgp_jax.api.roles import check_outputs
from mads_tgp_jax.engine.options import Options
from mads_tgp_jax.problem.goal import Goal, read_goal
from mads_tgp_jax.problem.space import SearchSpace
from mads_tgp_jax.search.methods import METHODS, WITHOUT_JAX
from mads_tgp_jax.variables.bounds import check_variables, observable, sizes
from mads_tgp_jax.variables.naming import Naming

if TYPE_CHECKING:
    from mads_tgp_jax.tgp.model import TreedGP

_HYBRID_DESIGN = 6  # points
_DESIGN_BESIDE_CHEAP = 4
SMALLEST_MESH = 1e-100  # Far below the spacing of floats; keeps the mesh size from underflowing.


def check_options(
    x0: Any,
    bounds: Any,
    *,
    objectives: Any,
    constraints: Any,
    method: Any,
    max_evals: Any,
    n_initial: Any,
    unrelaxable: Any,
    constraint_tolerance: Any,
    equalities: Any,
    equality_tolerance: Any,
    n_objectives: Any,
    noisy: Any,
    seed: Any,
    granularity: Any,
    known: Any,
    known_constraints: Any,
    journal: Any,
    target: Any,
    max_time: Any,
    patience: Any,
    cheap_cost: Any,
    surrogate: Any,
    acquisition: Any,
    searches: Any,
    search_points: Any,
    initial_frame: Any,
    min_mesh_size: Any,
) -> Options:
    """The defaults stand in the signature of `minimize`; see `with_defaults`."""
    starts, box, naming = check_variables(x0, bounds, granularity)
    if not box.width.any():
        message = "every variable is fixed: bounds takes a (lower, upper) pair for each variable"
        warnings.warn(message, UserWarning, stacklevel=3)
    method = one_of("method", method, METHODS)
    if not isinstance(noisy, bool | np.bool_):
        raise TypeError(f"noisy must be True or False, not {noisy!r}")
    if noisy and method != "hybrid":
        raise ValueError(f"method {method!r} trusts each value: with noisy, use 'hybrid'")
    if target is not None and (not isinstance(target, numbers.Real) or math.isnan(target)):
        raise TypeError(f"target must be a number, for one objective, not {target!r}")
    max_evals = whole_number("max_evals", max_evals, 1)
    roles = unrelaxable, constraint_tolerance, equalities, equality_tolerance, n_objectives
    outputs = check_outputs(read_goal(objectives, constraints), *roles)
    if outputs.goal is not None:
        _check_goal(outputs.goal, naming)
        target = None if target is None else outputs.goal.signs[0] * target
    if outputs.equalities and method != "hybrid":
        raise ValueError(f"method {method!r} cannot follow equalities: use 'hybrid'")
    # Only "stop at any feasible point" is a target that several objectives can share.
    if outputs.objectives > 1 and target not in (None, math.inf):
        raise ValueError("target is for one objective: drop it, or all objectives but one")
    if outputs.objectives > 1 and acquisition is not None and method != "hybrid":
        raise ValueError(f"in method {method!r}, acquisition is for one objective: use 'hybrid'")
    source = os.path.basename(known) if isinstance(known, str | os.PathLike) else None
    known = check_known(known, len(box.lower), naming, outputs, bool(noisy))
    domain, starts = check_known_constraints(known_constraints, box, naming, starts)
    space = SearchSpace(domain, naming, starts)
    if is_design_default := n_initial is None:
        wanted = 2 * int(space.free.sum()) + 2
        if method == "hybrid":  # Its models choose better than a hypercube from the start.
            wanted = min(wanted, _HYBRID_DESIGN if cheap_cost is None else _DESIGN_BESIDE_CHEAP)
        n_initial = min(max(wanted - len(known), 0), (max_evals + 1) // 2)
    n_initial = whole_number("n_initial", n_initial, 0)
    if not isinstance(journal, str | os.PathLike | None):
        raise TypeError(f"journal must be a path, not {journal!r}")
    journal = None if journal is None else os.path.expanduser(journal)
    if not (len(starts) or n_initial or known or (journal and os.path.exists(journal))):
        raise ValueError("there is no point to start from: give x0, or n_initial of at least 1")
    return Options(
        starts=starts,
        bounds=box,
        naming=naming,
        domain=domain,
        observable=replace(domain, bounds=observable(bounds, box, naming)),
        space=space,
        method=method,
        max_evals=max_evals,
        n_initial=min(n_initial, max(max_evals - len(starts), 0)),
        is_design_default=is_design_default,
        outputs=outputs,
        noisy=bool(noisy),
        seed=None if seed is None else whole_number("seed", seed, 0),
        known=known,
        known_source=source,
        journal=journal,
        target=-math.inf if target is None else float(target),
        max_time=math.inf if max_time is None else positive_number("max_time", max_time),
        patience=math.inf if patience is None else whole_number("patience", patience, 1),
        cheap_cost=_cheap_cost(cheap_cost, method, bool(noisy)),
        surrogate=_surrogate(surrogate, method),
        acquisition=_acquisition(acquisition, method),
        searches=_searches(searches),
        search_points=whole_number("search_points", search_points, 1),
        initial_frame=sizes(
            "initial_frame", naming.sizes("initial_frame", initial_frame), len(box.lower)
        ),
        min_mesh_size=max(positive_number("min_mesh_size", min_mesh_size), SMALLEST_MESH),
    )


def _check_goal(goal: Goal, naming: Naming) -> None:
    """It may name a variable, as in "the least width that keeps the stress under 250"."""
    variables = naming.names or ()
    conditional = [need.variable for need in naming.conditions.needs]
    for i in [*naming.choices, *conditional] if variables else ():
        if variables[i] in goal.names:
            raise ValueError(
                f"the goal names the variable {variables[i]!r}, which is not always a number: have "
                "the simulator give an output in its place"
            )
    if set(goal.names) <= set(variables):
        raise ValueError(f"the goal names only the variables {goal.names}, and no output")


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
    from mads_tgp_jax.tgp.model import TreedGP

    if not isinstance(surrogate, TreedGP):
        raise TypeError(f"surrogate must be a TreedGP, not {surrogate!r}")
    _require_models("surrogate", method)
    if type(surrogate).fit is not TreedGP.fit:
        raise TypeError(
            f"{type(surrogate).__name__} has a fit of its own, which a run cannot call, as it fits "
            "all outputs together. Give the model a prior, kernel or mean, or use searches=[...]"
        )
    if surrogate.kernel == "two fidelities":
        raise ValueError("a run fits two fidelities by itself, given cheap: drop that kernel")
    if surrogate.categorical:
        raise ValueError(
            "a run's labels are its mt.Choice bounds: drop the surrogate's categorical"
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
