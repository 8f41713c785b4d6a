"""A trust-region descent with the badly scaled variables on a logarithmic scale.

The other searches measure each variable by its first frame, a tenth of its range. That is far too
coarse for a rate of 0.02 in [1e-6, 2e5]. The poll would find the finer scale, but it refines its
frame only once for each failed poll, and it gets few evaluations.

Whether a small value is a sign of a small scale, or only of an optimum near 0, cannot be told
beforehand. So this descent runs beside the plain one, and the portfolio favours the one that gains.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool

from mads_tgp_jax._common.arrays import Point, Points
from mads_tgp_jax.mads.barrier import Success
from mads_tgp_jax.mads.cache import Cache
from mads_tgp_jax.mads.memory import Memory, Remembering, converted
from mads_tgp_jax.mads.mesh import Mesh
from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.search.hybrid.local.merit import descent_for
from mads_tgp_jax.search.hybrid.settings import DescentSettings, LogScaleSettings
from mads_tgp_jax.spec.box import Box
from mads_tgp_jax.spec.evaluation import Evaluation

_TRIES = 20  # bounds the work of one call


@dataclass(frozen=True)
class LogScale:
    """u = arcsinh((x - origin) / core) in the `warped` variables, and u = x in the others.

    It is linear within `core` of the origin, and logarithmic beyond.
    """

    bounds: Box
    warped: Bool[np.ndarray, " n"]
    origin: Point
    core: Point

    @classmethod
    def at(cls, x: Point, mesh: Mesh, settings: LogScaleSettings) -> "LogScale":
        """Warps each variable whose size at `x` is out of proportion to its first frame.

        Its size is its distance from 0, or from a bound if that is much nearer.
        """
        bounds, frame = mesh.bounds, mesh.first_frame
        small = frame / settings.disproportion
        bound = np.where(x - bounds.lower < bounds.upper - x, bounds.lower, bounds.upper)
        gap = np.abs(x - bound)
        is_nearer = (np.abs(x) >= small) | ((gap > 0) & (gap < np.abs(x) / 2))
        origin = np.where((gap < small) & is_nearer, bound, 0.0)
        size = np.where(x == origin, settings.size_at_origin, np.abs(x - origin)).clip(1e-100)
        outgrown = ~np.isfinite(bounds.span) & (np.abs(x) > settings.disproportion**2 * frame)
        # A variable that may change sign needs a wide linear part, to get across the origin.
        core = np.where(_crosses(bounds, origin), size, settings.one_sided_core * size)
        # Where the bounds keep it away from the origin, it needs none.
        clearance = np.abs(origin.clip(bounds.lower, bounds.upper) - origin)
        core = np.where(clearance > 0, np.minimum(core, clearance.clip(1e-100)), core)
        return cls(bounds, ((size < small) | outgrown) & ~bounds.granular, origin, core)

    def forward(self, x: Points) -> Points:
        return np.where(self.warped, np.arcsinh((x - self.origin) / self.core), x)

    def back(self, u: Points) -> Points:
        lower, upper = self.bounds.lower, self.bounds.upper
        x = self.origin + self.core * np.sinh(np.where(self.warped, u, 0.0).clip(-200, 200))
        # Rounding must not pull a point back from the bound that it reached.
        x = np.select([u <= self.forward(lower), u >= self.forward(upper)], [lower, upper], x)
        return self.bounds.clip(np.where(self.warped, x, u))

    def serves_for(self, other: "LogScale", strictly: bool) -> bool:
        """Whether it warps all that `other` does, and is logarithmic nearly as far in.

        Unless `strictly`, only the warped variables that cannot cross their origin count.
        """
        alike = self.warped & (self.origin == other.origin) & (self.core < 100 * other.core)
        counts = other.warped & (strictly | (self.warped & ~_crosses(self.bounds, other.origin)))
        return bool(alike[counts].all())


def _crosses(bounds: Box, origin: Point) -> Bool[np.ndarray, " n"]:
    return (bounds.lower < origin) & (origin < bounds.upper)


class LogScaleSearch(Remembering):
    """Follows the incumbent, for as long as one of its variables looks badly scaled."""

    def __init__(self, settings: LogScaleSettings, descent: DescentSettings) -> None:
        self._settings, self._descent_settings = settings, descent
        self._run: _WarpedDescent | None = None

    def save(self) -> Memory:
        return {"run": self._run and self._run.save()}

    def restore(self, saved: Memory, state: State) -> None:
        if run := saved["run"]:
            scale = LogScale(state.mesh.bounds, *run["scale"])
            self._run = _WarpedDescent(state, scale, self._descent_settings)
            self._run.restore(run, state)

    def applies(self, state: State) -> bool:
        return not state.barrier.first_phase and bool(self._scale(state).warped.any())

    def propose(self, state: State) -> Iterator[Trial]:
        for _ in range(_TRIES):
            run, scale = self._run, self._scale(state)
            # While the descent takes long steps, a small variable may only be passing 0.
            is_stuck = run is not None and run.radius < self._settings.rescale_radius
            if run is None or not run.scale.serves_for(scale, strictly=is_stuck):
                run = self._run = _WarpedDescent(state, scale, self._descent_settings)
            if (x := run.ask(state)) is not None:
                yield Trial(x, "log scale", on_mesh=False)

    def _scale(self, state: State) -> LogScale:
        return LogScale.at(state.barrier.best.x, state.mesh, self._settings)


class _WarpedDescent(Remembering):
    """A descent on a copy of the run's cache, in the coordinates u of one `LogScale`."""

    def __init__(self, state: State, scale: LogScale, settings: DescentSettings) -> None:
        self.scale, self._settings, bounds = scale, settings, state.mesh.bounds
        box = replace(bounds, lower=scale.forward(bounds.lower), upper=scale.forward(bounds.upper))
        # A first frame of 1 in u is a factor of e in x.
        mesh = Mesh.initial(box, None, np.where(scale.warped, 1.0, state.mesh.first_frame))
        barrier, domain = (
            state.barrier.fresh(),
            state.domain.mapped(box, scale.back),
        )
        self._own = State(mesh, barrier, Cache(box), state.rng, domain)
        self._copies: dict[Evaluation, Evaluation] = {}
        self._absorb(state)
        self._followed = state.barrier.best
        self._descent = descent_for(state)(
            self._copies[self._followed], settings.first_radius, settings
        )

    @property
    def radius(self) -> float:
        return self._descent.radius

    def save(self) -> Memory:
        scale = self.scale.warped, self.scale.origin, self.scale.core
        return {"scale": scale, "followed": self._followed, "descent": self._descent.save()}

    def restore(self, saved: Memory, state: State) -> None:
        self._followed, descent = (
            saved["followed"],
            converted(saved["descent"], self._copies.__getitem__),
        )
        self._descent = descent_for(state).restored(descent, self._own, self._settings)

    def ask(self, state: State) -> Point | None:
        """The next point, or None if this attempt found no new one."""
        own, descent, best = self._own, self._descent, state.barrier.best
        self._absorb(state)
        descent.absorb(own)
        if best is not self._followed and self._copies[best] is not descent.centre:
            descent.move_to(own, self._copies[best])
        self._followed = best
        if descent.radius < self._settings.last_radius or (trial := descent.propose(own)) is None:
            return None
        fresh = state.domain.inside(state.cache.unseen(self.scale.back(trial.x)[None], 0.0))
        x = next(iter(fresh), None)
        descent.amend(None if x is None else self.scale.forward(x))
        return x

    def _absorb(self, state: State) -> None:
        """Bring the copy up to date."""
        own = self._own
        for evaluation in state.cache.evaluations[len(self._copies) :]:
            copy = self._copies[evaluation] = replace(
                evaluation, x=self.scale.forward(evaluation.x)
            )
            own.cache.add(copy)
            own.barrier.insert(copy)
            own.barrier.tighten(Success.NONE)
        for u in own.cache.pending_points():
            own.cache.give_up(u)
        for x in state.cache.pending_points():
            own.cache.reserve(self.scale.forward(x))
