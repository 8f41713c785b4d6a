"""What a solver is told of a problem, and what its judge knows."""

import contextlib
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.resume import Results

# Least values and reference fronts that take long to compute. A missing one is added on first use.
REFERENCES = Path(__file__).with_name("references.jsonl")


class Problem(NamedTuple):
    fun: Callable  # returns (f, c), or None
    bounds: list
    m: int  # the number of constraints
    x0: np.ndarray | None = None
    n_initial: int | None = None  # None: the solver's own default
    unrelaxable: tuple = ()
    best_known: float = -np.inf
    truth: Callable | None = None  # of a noisy problem
    labels: tuple = ()  # The first variables are categorical, with so many labels each.
    equalities: int = 0  # So many of the first constraints are equalities.
    objectives: int = 1
    usual_gap: float | None = None  # of a random point; None: the first feasible one's stands in
    cheap: Callable | None = None  # a second simulator with the same outputs
    cheap_cost: float = 0.05
    conditions: dict | None = None  # for a variable's index: a choice's index, and its labels
    end_gap: float | None = None  # A run ends at this gap; None: at a share of the usual one.
    printed: Callable | None = None  # It turns the outputs into those that the solver is shown.


def reference(name, compute):
    return Results(REFERENCES, lambda _: compute())(name)


def coco_least(problem):
    """COCO tells its optimum only through a file."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        problem._best_parameter("print")
        return float(problem(np.loadtxt("._bbob_problem_best_parameter.txt")))


def drawn(bounds, rng):
    return rng.uniform(*np.transpose(bounds))
