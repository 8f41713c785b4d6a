"""From a run's options to its MADS."""

import numpy as np

from mads_tgp_jax.engine.options import Options
from mads_tgp_jax.mads.barrier import Barrier
from mads_tgp_jax.mads.front import Front
from mads_tgp_jax.mads.iteration import Mads
from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.mads.rows import RowLoop
from mads_tgp_jax.mads.state import Method
from mads_tgp_jax.problem.rows import RowSpace
from mads_tgp_jax.search.methods import METHODS
from mads_tgp_jax.search.options import MethodOptions
from mads_tgp_jax.search.user import UserSearch


def new_method(options: Options) -> Method:
    space, goal = options.space, options.problem.goal
    searches = tuple(
        UserSearch(search, space, options.problem.variables, options.search_points)
        for search in options.searches
    )
    models = MethodOptions(
        n=int(space.free.sum()),
        surrogate=options.surrogate,
        search_points=options.search_points,
        acquisition=options.acquisition,
        user_searches=searches,
        noisy=options.problem.noisy,
        labels=bool(space.box.levels),
        only_labels=bool((space.box.categorical | (space.box.span == space.box.granularity)).all()),
        equalities=bool(goal.equalities),
        objectives=goal.n_objectives,
        is_fit=goal.is_fit,
        cheap_cost=options.cheap_cost,
    )
    if isinstance(space, RowSpace):
        from mads_tgp_jax.search.hybrid.bayesian.rows import row_method

        return row_method(models, space)
    return METHODS[options.method](models)


def new_mads(options: Options, method: Method) -> Mads:
    space, goal = options.space, options.problem.goal
    x0 = space.inward(options.starts[0]) if len(options.starts) else None
    mesh = Mesh.initial(space.box, x0, options.initial_frame[space.free])
    rng = np.random.default_rng(options.seed)
    sizes = options.stopping_sizes and options.stopping_sizes.only(space.free)
    kind = Front if goal.n_objectives > 1 else Barrier
    barrier = kind(goal.unrelaxable, goal.equalities)
    loop = RowLoop if isinstance(space, RowSpace) else Mads
    mads = loop(mesh, space.domain, method, barrier, options.min_mesh_size, rng, sizes)
    mads.state.least_pending_gap = options.least_pending_gap
    mads.state.max_cheap_calls = options.max_cheap_calls
    return mads
