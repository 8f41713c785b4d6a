"""Invented tables of reaction yields over labels: ligands, bases, solvents and the like.

A yield is logistic in each label's own effect and in interactions between pairs. Some labels, and
some pairs, are dead ends with no yield at all. The objective is the yield that is lost, in percent.
"""

import itertools

import numpy as np
from scipy import special

from benchmarks.problems.problem import Problem

# How many labels each factor has.
NAMES = [
    *("reaction 12 4 4 3 3", "reaction 8 6 5 4", "reaction 10 7 4 4"),
    *("reaction 6 6 5 4 3", "reaction 15 8 4 3", "reaction 11 5 4 3 3"),
]


def load(name, seed):
    counts = tuple(map(int, name.split()[1:]))
    rng = np.random.default_rng([*counts, seed])
    labels = np.indices(counts)
    score, alive = np.zeros(counts), np.ones(counts, dtype=bool)
    for factor, count in zip(labels, counts, strict=True):
        score += rng.normal(0, rng.uniform(0.4, 1.2), count)[factor]
        alive &= (rng.permutation(count) >= count // 5)[factor]
    for i, j in itertools.combinations(range(len(counts)), 2):
        pairs = labels[i], labels[j]
        score += rng.normal(0, rng.uniform(0.1, 0.7), (counts[i], counts[j]))[pairs]
        alive &= (rng.random((counts[i], counts[j])) > 0.06)[pairs]
    score += rng.normal(0, 0.15, counts)
    yields = alive * 100 * special.expit(score - score[alive].max() + 2.5)
    lost = yields.max() - yields

    def fun(x):
        return lost[tuple(x.astype(int))], []

    bounds = [(0, count - 1) for count in counts]
    return Problem(fun, bounds, 0, best_known=0.0, labels=counts, usual_gap=100.0)
