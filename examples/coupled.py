"""Two solvers that need each other's output, with one call of each for an evaluation.

The usual way iterates them until they agree. In the consistency form, the optimizer guesses the
value that closes the loop, and an equality makes the guess agree with the solver that computes it.
The problem is from Sellar, Batill and Renaud (1996), and its least value is 3.18339.
"""

import numpy as np

import mads_tgp_jax as mt


def first_solver(p, y2):
    return p["z1"] ** 2 + p["z2"] + p["x"] - 0.2 * y2


def second_solver(p, y1):
    return np.sqrt(abs(y1)) + p["z1"] + p["z2"]


def simulate(p):
    y1 = first_solver(p, p["y2 guess"])
    y2 = second_solver(p, y1)
    return p["x"] ** 2 + p["z2"] + y1 + np.exp(-y2), [p["y2 guess"] - y2, 3.16 - y1, y2 - 24]


bounds = {"z1": (0, 10), "z2": (0, 10), "x": (0, 10), "y2 guess": (0, 24)}
result = mt.minimize(simulate, bounds=bounds, equalities=[0], max_evals=60)
print(f"f = {result.fun:.5f} at {result.params}; the solvers agree within {result.maxcv:.1g}")
