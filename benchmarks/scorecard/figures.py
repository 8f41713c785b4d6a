"""What the scorecard makes of runs. A figure gives one number for each run, and averages those."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mads_tgp_jax.api.comparing.scores import TOLERANCE, best_at, cost_to_solve, first_at, gap_at


class Figure(NamedTuple):
    title: str
    of: Callable  # takes a run, and the peers' runs of the same problem and seed
    is_geometric: bool = False  # Its mean is geometric, and a peer's is shown as ours over it.
    more_is_better: bool = False


class Mark(NamedTuple):
    """A number of evaluations, which may be in units of n + 1."""

    count: int
    per_variable: bool = False

    def of(self, n):
        return self.count * (n + 1) if self.per_variable else self.count

    def __str__(self):
        return f"{self.count}(n+1)" if self.per_variable else str(self.count)


def gap(mark):
    def of(run, peers):
        return gap_at(run, peers, mark.of(run["n"]))

    return Figure(f"gap at {mark}", of, is_geometric=True)


def solved(mark):
    share = gap(mark).of
    title = f"solved at {mark}"
    return Figure(title, lambda *runs: float(share(*runs) <= TOLERANCE), more_is_better=True)


def value(mark, unit=1.0):
    return Figure(f"value at {mark}", lambda run, _: best_at(run, mark.of(run["n"])) / unit)


def distance(mark, floor):
    """The gap itself, and not as a share of a usual one."""

    def of(run, _):
        return float(np.clip(best_at(run, mark.of(run["n"])) - run["least"], floor, 1e9))

    return Figure(f"f − f* at {mark}", of, is_geometric=True)


def calls_to(level, budget):
    def of(run, _):
        return min(first_at(run, level), budget)

    return Figure(f"calls to {level:g}", of, is_geometric=True)


def lacking(mark):
    def of(run, _):
        return max(best_at(run, mark.count), 1e-4)

    return Figure(f"hypervolume lacking at {mark}", of, is_geometric=True)


def below(mark, level, title):
    def of(run, _):
        return float(best_at(run, mark.of(run["n"])) < level)

    return Figure(f"{title} at {mark}", of, more_is_better=True)


def hypervolume(mark):
    title = f"hypervolume at {mark}"
    return Figure(title, lambda run, _: 1 - best_at(run, mark.count), more_is_better=True)


def rounds_to_solve(batch, budget):
    def of(run, peers):
        return np.ceil(min(cost_to_solve(run, peers), budget) / batch)

    return Figure("rounds to solve", of, is_geometric=True)


TRUE_GAP = Figure("true gap at the answer", lambda run, _: run["truth"], is_geometric=True)
COVERED = Figure(
    "truth within 2 fun_std",
    lambda run, _: float(abs(run["fun"] - run["truth"]) <= 2 * run["fun_std"]),
    more_is_better=True,
)
