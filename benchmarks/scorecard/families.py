"""The families of problems: for each its seeds, its budget, its peers and its figures."""

from typing import NamedTuple

from benchmarks.problems import (
    cliffs,
    conditional,
    equalities,
    few_rounds,
    fronts,
    labelled,
    olympus,
    pairs,
    reactions,
    rough,
    smooth,
    suite,
)
from benchmarks.problems.split import HELD_OUT
from benchmarks.scorecard import figures
from benchmarks.scorecard.figures import Figure, Mark


class Family(NamedTuple):
    names: list[str]
    seeds: int
    marks: list[Mark]  # The last is the budget.
    peers: tuple[str, ...]
    figures: list[Figure]
    batch: int = 1
    whole: bool = False  # The scorecard runs all of its problems, and not only every third.
    program: str | None = None  # the simulator that it needs

    def problems(self, which):
        """`which` is "held out", "tuned", "all", or "default" for those with recorded runs."""
        if which in ("held out", "tuned"):
            return [name for name in self.names if (name in HELD_OUT) == (which == "held out")]
        return (
            self.names if which == "all" or self.whole or len(self.names) < 3 else self.names[2::3]
        )

    def counts(self, n):
        """The evaluations at which a recorded run is exact: each round, or tenths of the budget."""
        budget = self.marks[-1].of(n)
        step = self.batch if self.batch > 1 else budget // 10
        return sorted({*range(step, budget + 1, step), *(mark.of(n) for mark in self.marks)})


def _family(names, seeds, counts, peers, *kinds, per_variable=False, **fields):
    """Each kind of figure is taken at each count of evaluations."""
    marks = [Mark(count, per_variable) for count in counts]
    each = [kind(mark) for kind in kinds for mark in marks]
    return Family(names, seeds, marks, peers, each, **fields)


def _rough(names, last_figure, seeds=3, peers=("NOMAD",), **fields):
    family = _family(names, seeds, (20, 50), peers, figures.gap, per_variable=True, **fields)
    return family._replace(figures=[*family.figures, last_figure(family.marks[-1])])


def _batches(batch, budget):
    names = ["quiet bowl 6", "quiet well 5", "quiet valley 3", "HS43", "speed reducer", "HS83"]
    rounds = figures.rounds_to_solve(batch, budget)
    return Family(names, 2, [Mark(budget)], (), [rounds], batch, whole=True)


def _in_millions(mark):
    return figures.value(mark, 1e6)


def _styrene(name, peers):
    return _family([name], 5, (500, 1000), peers, _in_millions, program="styrene")


def _pairs(kind, functions=pairs.NAMES):
    names, peers = [f"{kind} {name}" for name in functions], ("no cheap", "NOMAD")
    return _family(names, 3, (5, 10), peers, figures.gap, per_variable=True, whole=True)


def _smooth(names, seeds, budget, peers, floor=smooth.FLOOR):
    return _family(names, seeds, (budget,), peers, lambda m: figures.distance(m, floor), whole=True)


_BASINS = ["hartmann 6 6", "shekel 4 4", "michalewicz 5 5", "eggholder 2 2"]
_GP_PEERS = ("GPSampler", "BoTorch")
_LOCAL_PEERS = ("NOMAD", "COBYQA")
FAMILIES = {
    "rounds of 8": _family(
        few_rounds.NAMES, 5, (32, 48, 64), _GP_PEERS, figures.gap, batch=8, whole=True
    ),
    "one at a time": _family(
        few_rounds.NAMES, 5, (20, 30, 40), ("GPSampler",), figures.gap, whole=True
    ),
    "reactions": _family(
        reactions.NAMES,
        10,
        (10, 20, 30, 40, 50),
        ("GPSampler",),
        figures.value,
        batch=5,
        whole=True,
    ),
    "measured tables": _family(
        olympus.NAMES, 8, (20, 30, 50), ("GPSampler",), figures.value, whole=True, program="olympus"
    ),
    "sphere": Family(["bowl sphere"], 5, [Mark(300)], ("COBYQA",), [figures.calls_to(1e-8, 300)]),
    "bowls": _smooth(smooth.BOWLS, 2, 200, ("COBYQA",), 1e-8),
    **{
        f"funnels, {kind}": _smooth(names, 3, 50, ("undisguised",))
        for kind, names in smooth.FUNNELS.items()
    },
    "clipped limits": _smooth(smooth.CLIPPED, 2, 100, ("undisguised", "tgp")),
    "100 variables": _family(
        few_rounds.MOSTLY_INERT, 3, (50, 100, 200), ("GPSampler",), figures.gap, whole=True
    ),
    "profiles": _family(
        suite.PROFILED, 2, (5, 10, 20, 50), _LOCAL_PEERS, figures.solved, per_variable=True
    ),
    "batches of 4": _batches(4, 240),
    "batches of 16": _batches(16, 320),
    "other cliffs": _rough(
        list(cliffs.NAMES), figures.solved, 5, (*_LOCAL_PEERS, "PyBADS"), whole=True
    ),
    "cliffs": _rough(rough.names("cliffs"), figures.solved),
    # Outside the better regime, no value is under 1.
    "regimes": _rough(rough.names("regimes"), lambda mark: figures.below(mark, 1, "found")),
    "kinked": _rough(rough.names("kinked"), figures.solved),
    "rugged": _rough(rough.names("rugged"), figures.solved),
    # Short of the flags' limit, no value is under 0.3.
    "flags": _family(
        ["flagged 5", "flagged 8"],
        5,
        (25,),
        (),
        lambda mark: figures.below(mark, 0.29, "past them"),
        per_variable=True,
    ),
    "scales": _family(
        ["rates 2", "rates 5"], 3, (20, 50), ("NOMAD",), figures.gap, per_variable=True
    ),
    "noisy": Family(
        rough.names("noisy"), 3, [Mark(200)], ("PyBADS",), [figures.TRUE_GAP, figures.COVERED]
    ),
    "noisy basins": Family(
        [f"noisy {name}" for name in _BASINS],
        6,
        [Mark(200)],
        ("PyBADS",),
        [figures.TRUE_GAP],
        whole=True,
    ),
    "labels": _family(
        [*labelled.MIXINT, *labelled.DESIGNS],
        3,
        (10, 30),
        ("TPE",),
        figures.solved,
        per_variable=True,
    ),
    "equalities": _family(
        equalities.NAMES, 2, (10, 20, 50), _LOCAL_PEERS, figures.solved, per_variable=True
    ),
    "fronts": _family(fronts.NAMES, 2, (100, 200), ("NOMAD", "NSGA-II"), figures.hypervolume),
    "small fronts": _family(
        fronts.SMALL, 1, (30, 100), ("GPSampler",), figures.lacking, whole=True
    ),
    **{f"cheap, {kind}": _pairs(kind) for kind in pairs.KINDS},
    "cheap, published": _pairs("published", pairs.PUBLISHED),
    # At most five variables are in use at a point.
    "conditions": _family(
        conditional.NAMES, 3, (50, 150), ("no conditions", "TPE"), figures.solved, whole=True
    ),
    "50 variables": _family(
        ["quiet valley 50", "ridge 50"], 1, (5, 10), ("COBYQA",), figures.gap, per_variable=True
    ),
    "GRIEWANK": _family(["griewank"], 10, (200, 500), ("NOMAD", "PyBADS"), figures.value),
    "HS67": _family(["hs67"], 5, (50, 100), _LOCAL_PEERS, figures.value),
    "two plumes": _family(["two-plumes"], 3, (200, 500), _LOCAL_PEERS, figures.value),
    "the wing": _family(["wing"], 3, (100,), _LOCAL_PEERS, figures.value, program="wing"),
    "STYRENE": _styrene("styrene", ()),
    "STYRENE, no start": _styrene("styrene-lh", ()),
    "STYRENE, cheap": _family(
        ["styrene pair"], 5, (45, 90), ("no cheap", "NOMAD"), _in_millions, program="cheap styrene"
    ),
}
