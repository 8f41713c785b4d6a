"""From a run's options to its MADS, and to what its journal must agree with."""

from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import MISSING_SIZE
from mads_tgp_jax.engine.options import Options
from mads_tgp_jax.io.journal_format import stored
from mads_tgp_jax.mads.barrier import Barrier
from mads_tgp_jax.mads.front import Front
from mads_tgp_jax.mads.iteration import Mads
from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.mads.state import Method
from mads_tgp_jax.search.methods import METHODS
from mads_tgp_jax.search.options import MethodOptions
from mads_tgp_jax.search.user import UserSearch


def new_method(options: Options) -> Method:
    space, outputs = options.space, options.outputs
    own = tuple(
        UserSearch(search, space, options.naming, options.search_points)
        for search in options.searches
    )
    models = MethodOptions(
        n=int(space.free.sum()),
        surrogate=options.surrogate,
        search_points=options.search_points,
        acquisition=options.acquisition,
        user_searches=own,
        noisy=options.noisy,
        labels=bool(space.box.levels),
        equalities=bool(outputs.equalities),
        objectives=outputs.objectives,
        cheap_cost=options.cheap_cost,
    )
    return METHODS[options.method](models)


def new_mads(options: Options, method: Method) -> Mads:
    space, outputs = options.space, options.outputs
    x0 = space.inward(options.starts[0]) if len(options.starts) else None
    mesh = Mesh.initial(space.box, x0, options.initial_frame[space.free])
    rng = np.random.default_rng(options.seed)
    sizes = options.stopping_sizes and options.stopping_sizes.only(space.free)
    kind = Front if outputs.objectives > 1 else Barrier
    barrier = kind(outputs.unrelaxable, outputs.equalities)
    mads = Mads(mesh, space.domain, method, barrier, options.min_mesh_size, rng, sizes)
    mads.state.least_pending_gap = options.least_pending_gap
    return mads


def problem_of(options: Options) -> dict[str, Any]:
    """As a journal's header holds it."""
    box, outputs = options.bounds, options.outputs
    # Stored journals have null for these, whether or not they stood for "no bound".
    lower = np.where(box.lower <= -MISSING_SIZE, -np.inf, box.lower)
    upper = np.where(box.upper >= MISSING_SIZE, np.inf, box.upper)
    sides = {"lower": lower, "upper": upper, "granularity": box.unit * box.granular}
    problem = {name: stored(own) for name, own in sides.items()} | options.naming.stored()
    if outputs.goal is not None:  # The goal may change, so it is no part of the problem.
        return problem | {"named_outputs": True}
    problem |= {"equalities": list(outputs.equalities)} if outputs.equalities else {}
    return problem | ({"objectives": outputs.objectives} if outputs.objectives > 1 else {})
