"""Designs needed for a worst case: with a vector of outputs, and with a hand-written `max`.

    python -m benchmarks.goals.worst_cases [--seeds 3]

A run ends at a feasible point that has closed all but a thousandth of the gap between the box's
centre and the optimum. One that never does counts as its budget of 50(n + 1). The first five
problems are from Lukšan and Vlček (2000), and the others are made up.
"""

import argparse

import numpy as np
from scipy.optimize import minimize

import mads_tgp_jax as mt
from benchmarks.goals import more_wild
from mads_tgp_jax._common.statistics import geometric


def cb2(x):
    return [x[0] ** 2 + x[1] ** 4, (2 - x[0]) ** 2 + (2 - x[1]) ** 2, 2 * np.exp(x[1] - x[0])], [-1]


def rosen_suzuki(x):
    squares = np.array([[0, 0, 0, 0], [1, 1, 1, 1], [1, 2, 1, 2], [1, 1, 1, 0]])
    slopes = np.array([[0, 0, 0, 0], [1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]])
    base = x**2 @ [1, 1, 2, 1] + x @ [-5, -5, -21, 7]
    return base + 10 * (squares @ x**2 + slopes @ x - [0, 8, 10, 5]), [-1]


def evd52(x):
    a, b, c = x
    curved = [
        x @ x - 1,
        a * a + b * b + (c - 2) ** 2,
        2 * a**3 + 6 * b * b + 2 * (5 * c - a + 1) ** 2,
    ]
    return [*curved, a + b + c - 1, a + b - c + 1, a * a - 9 * c], [-1]


def bard(x):
    return np.append(residuals := more_wild.bard(x), -residuals), [-1]


def davidon(x):
    return more_wild.brown_dennis(x), [-1]


def absorber(x):
    """The peak response of a structure with a tuned damper, whose own stiffness is uncertain."""
    w, stiffness = np.linspace(0.6, 1.4, 17)[:, None], np.array([0.9, 1.0, 1.1])
    link = x[2] * (x[0] ** 2 + 2j * x[1] * x[0] * w)
    motion = 1 / (stiffness - w**2 + 0.04j * w - link * x[2] * w**2 / (link - x[2] * w**2))
    return np.abs(motion).ravel() + 15 * x[2], [-1]


def beam(x):
    """The mass of a cantilever of five heights, with limits on its stresses under three loads."""
    arms = np.arange(5, 0, -1)
    moments = np.array([arms, 0.3 * arms**2, 2.6 + 0 * arms])
    stress = moments / x**2 + np.array([[0.0], [0.1], [0.3]]) / x
    return [x.sum() + 0.1 * np.sum(np.diff(x) ** 2)], stress.ravel() - 1


def filter_(x):
    """The ripple of a filter of two stages over its parts' tolerances, with a limit on its leak."""
    w = np.append(np.linspace(0, 1, 7), 2.5)[:, None, None] * np.array([[0.96], [1.04]])
    gain = -20 * np.log10(np.abs(1 - (w / x[:2]) ** 2 + 1j * w / x[:2] / x[2:])).sum(axis=2)
    return np.append(gain[:-1], -gain[:-1]), gain[-1] + 33


def amplifier(x):
    """The worst power of a two-stage amplifier over six corners, with limits in each of them."""
    mobility = np.array([0.7, 0.8, 1.0, 1.1, 1.3, 1.4])
    skew, supply = np.array([1.1, 0.8, 1, 1.2, 0.9, 1]), np.array([1.6, 2, 1.8, 1.6, 2, 1.8])
    first, second = np.sqrt(mobility * x[0] * x[2]), np.sqrt(mobility * skew * x[1] * x[3])
    speed, pole = first / x[4], second / (1 + 0.05 * x[3] + 0.1 * x[2] + x[5] * 0.1)
    margin = np.pi / 2 - np.arctan(speed / pole) - np.arctan(first * (1 / second - x[5] * skew))
    gain = np.log(first * second / (x[0] * x[1]) / supply)
    power = supply * (x[0] + x[1] / skew) + 0.02 * x[2:4].sum() + 0.3 * x[5] ** 2
    return power, np.hstack([1 - speed, 1.1 - margin, 0.5 - gain])


BOUNDS = {
    cb2: [(-1, 2), (0, 3)],
    rosen_suzuki: [(-1, 3), (-2, 2), (-1, 3), (-2, 2)],
    evd52: [(-1, 1), (-0.5, 1.5), (-0.5, 1.5)],
    bard: [(0, 0.3), (0.5, 2), (1, 4)],
    davidon: [(-20, 5), (0, 20), (-2, 5), (-5, 2)],
    absorber: [(0.5, 1.2), (0.05, 0.6), (0.02, 0.5)],
    beam: [(1, 5)] * 5,
    filter_: [(0.4, 1.2), (0.7, 1.6), (0.4, 1.5), (1, 5)],
    amplifier: [(0.1, 2), (0.1, 3), (1, 10), (1, 10), (0.7, 3), (0, 1)],
}
HELD_OUT = (evd52, davidon, filter_, amplifier)


def target_of(problem):
    """The optimum is SLSQP's best from 20 starts, with a variable that bounds all the cases."""
    bounds, rng = np.array(BOUNDS[problem]), np.random.default_rng(0)

    def slack(z):
        cases, limits = problem(z[:-1])
        return np.append(z[-1] - np.array(cases), -np.array(limits))

    options = {"bounds": [*bounds, (None, None)], "constraints": {"type": "ineq", "fun": slack}}
    starts = [np.append(x, max(problem(x)[0])) for x in rng.uniform(*bounds.T, (20, len(bounds)))]
    found = [minimize(lambda z: z[-1], z, method="SLSQP", tol=1e-10, **options) for z in starts]
    least = min(each.fun for each in found if each.success)
    return least + 1e-3 * abs(max(problem(bounds.mean(axis=1))[0]) - least)


def designs(problem, target, seed, by_hand):
    """The number of designs, which is negative if the target was not met."""

    def simulate(x):
        outputs = dict(zip(("cases", "limits"), map(np.array, problem(x)), strict=True))
        return {name: values.max() for name, values in outputs.items()} if by_hand else outputs

    result = mt.minimize(
        simulate,
        bounds=BOUNDS[problem],
        objectives="cases" if by_hand else "max(cases)",
        constraints=["limits <= 0"],
        target=target,
        seed=seed,
        max_evals=50 * (len(BOUNDS[problem]) + 1),
    )
    return result.nfev if result.fun <= target and result.maxcv == 0 else -result.nfev


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(parser.parse_args().seeds)
    for title, problems in {"held out": HELD_OUT, "tuned": BOUNDS.keys() - HELD_OUT}.items():
        ratios = []
        for problem in filter(problems.__contains__, BOUNDS):
            target = target_of(problem)
            ours, by_hand = ([designs(problem, target, s, hand) for s in seeds] for hand in (0, 1))
            print(f"  {problem.__name__}: {ours}, by hand {by_hand}", flush=True)
            ratios.append(np.log(np.abs(np.divide(ours, by_hand))))
        print(f"{title}: {geometric(ratios)} of the designs", flush=True)


if __name__ == "__main__":
    main()
