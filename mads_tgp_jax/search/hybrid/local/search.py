"""A descent, with its terms: what it sees of the run, and how it has fared."""

from dataclasses import dataclass, field

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.mads.front import Aim
from mads_tgp_jax.mads.snapshot import plain
from mads_tgp_jax.mads.state import State
from mads_tgp_jax.search.hybrid.local.problem import View
from mads_tgp_jax.search.hybrid.local.promise import Promise
from mads_tgp_jax.search.hybrid.local.scale import LogScale
from mads_tgp_jax.search.hybrid.local.trust_region import Descent


@plain
@dataclass(eq=False)
class Course:
    """`aim`, `scale`, `since` and `walled` are those of its `View`."""

    descent: Descent
    rival: str | None = None  # what kind of rival it is, for the history; None if it leads
    aim: Aim | None = None
    scale: LogScale | None = None
    since: int = 0
    walled: list[int] = field(default_factory=list)
    asked: list[Point] = field(default_factory=list)  # by a rival, or on an aim
    promise: Promise | None = None  # judges a rival
    values: list[float] = field(default_factory=list)  # the promise of its centre at each trial

    def view(self, state: State) -> View:
        return View(state, self.aim, self.scale, self.since, self.walled)
