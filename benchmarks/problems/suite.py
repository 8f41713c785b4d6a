"""The problems on which optimizers are compared. Needs `optiprofiler` and `coco-experiment`.

Hock and Schittkowski's problems come from S2MPJ (Gratton and Toint), through optiprofiler, and
start at their published points. The others start at a point drawn from the seed.
"""

import numpy as np

import mads_tgp_jax as mt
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
)
from benchmarks.problems.designs import DESIGNS
from benchmarks.problems.problem import Problem, coco_least, drawn
from mads_tgp_jax.problems import PROBLEMS

HEADLINE = ("griewank", "hs67", "wing", "styrene", "styrene-lh", "two-plumes")

# The problems of the data profiles.
PROFILED = [
    *(f"HS{k}" for k in (19, 34, 38, 43, 59, 65, 83, 93, 100, 104, 106, 108, 113, 117, 118)),
    *("bbob 2 5", "bbob 6 3", "bbob 7 5", "bbob 8 10", "bbob 9 3", "bbob 10 5"),
    *("bbob 13 5", "bbob 14 20", "bbob 15 2", "bbob 17 3", "bbob 21 5", "bbob 22 2"),
    *("bbob-constrained 2 20", "bbob-constrained 9 3", "bbob-constrained 14 5"),
    *("bbob-constrained 20 5", "bbob-constrained 44 2", "bbob-constrained 38 10"),
    *("spring", "welded beam", "speed reducer"),
    *("kinked HS43", "kinked HS100", "kinked HS65"),
    *("failing pressure vessel", "failing HS83", "failing welded beam"),
]

_HS_BEST = {
    **{19: -6961.81388, 34: -0.83403245, 38: 0.0, 43: -44.0, 59: -7.8027895, 65: 0.95352886},
    **{83: -30665.539, 93: 135.07596, 100: 680.63006, 104: 3.9511634, 106: 7049.2480},
    **{108: -0.8660254, 113: 24.306209, 117: 32.348679, 118: 664.82045},
}


def load(name, seed, programs=None):
    """`programs` has the paths of the simulators, and of Olympus's tables."""
    family, _, rest = name.partition(" ")
    if name == "styrene pair":
        cheap = mt.Executable(programs["cheap styrene"], n_constraints=11, objective_index=-1)
        return _headline("styrene", programs)._replace(cheap=cheap, cheap_cost=0.4)
    if name in HEADLINE:
        return _headline(name, programs)
    if name in few_rounds.NAMES + few_rounds.MOSTLY_INERT:
        return few_rounds.load(name, seed)
    if name in cliffs.NAMES:
        return cliffs.load(name, seed)
    if name in labelled.MIXINT or name in labelled.DESIGNS:
        return labelled.load(name, seed)
    if name in smooth.NAMES:
        return smooth.load(name, seed)
    if name in olympus.NAMES:
        return olympus.load(name, seed, programs["olympus"])
    if family == "noisy":
        return _noisy(few_rounds.load(rest, seed), seed)
    if name in fronts.NAMES + fronts.SMALL:
        return fronts.load(name, seed)
    if family == "published":
        return pairs.published(rest)
    if family in pairs.KINDS:
        return pairs.load(family, rest, seed)
    if family == "conditional":
        return conditional.load(rest, seed)
    if family == "reaction":
        return reactions.load(name, seed)
    if family == "equal":
        return equalities.load(name)
    if family == "kinked":
        return _kinked(load(rest, seed))
    if family == "quiet":  # a noisy problem without its noise
        problem = load(rest, seed)
        return problem._replace(fun=lambda x: (problem.truth(x), []), best_known=0.0, truth=None)
    if family == "failing":
        return _failing(load(rest, seed), seed)
    if family.startswith("bbob"):
        return _coco(family, *map(int, rest.split()), seed)
    if family == "flagged":
        return _flagged(int(rest), seed)
    if family == "rates":
        return _badly_scaled(int(rest), seed)
    if family in rough.MAKERS:
        return _drawn_problem(rough.MAKERS[family], int(rest), seed)
    if name in DESIGNS:
        fun, bounds, best = DESIGNS[name]
        x0 = drawn(bounds, np.random.default_rng(seed))
        return Problem(fun, bounds, len(fun(x0)[1]), x0, best_known=best)
    return _hock_schittkowski(name)


def _headline(name, programs):
    """The paper's problems, by its protocol."""
    if name in PROBLEMS:
        fun, bounds, _ = PROBLEMS[name]
        if name == "griewank":
            return Problem(lambda x: (fun(x), []), bounds, 0, n_initial=20, best_known=0.0)
        return Problem(fun, bounds, len(fun(np.mean(bounds, axis=1))[1]), n_initial=20)
    if name == "wing":
        bounds = [(30, 45), (6, 12), (0.28, 0.5), (-1, 3), (-1, 3), (1.6, 5), (0.3, 0.79)]
        return Problem(mt.Executable(programs["wing"], n_constraints=3), bounds, 3, n_initial=20)
    fun = mt.Executable(programs["styrene"], n_constraints=11, objective_index=-1)
    start = (np.array([54.0, 66, 86, 8, 29, 51, 32, 15]), 0) if name == "styrene" else (None, 30)
    return Problem(fun, [(0, 100)] * 8, 11, *start, unrelaxable=(0, 1, 2, 3))


def _drawn_problem(maker, n, seed):
    rng, bounds = np.random.default_rng([n, seed]), [(-5.0, 5.0)] * n
    function, x0 = maker(n, rng), drawn(bounds, rng)

    def truth(x):
        return function(x / 10 + 0.5)

    if maker not in rough.FAMILIES["noisy"]:
        return Problem(lambda x: (truth(x), []), bounds, 0, x0, best_known=0.0)
    deviation = rough.noise(n, rng)

    def noisy(x):
        return truth(x) + deviation(x / 10 + 0.5) * rng.normal(), []

    return Problem(noisy, bounds, 0, x0, truth=truth)


def _noisy(problem, seed):
    """The noise is a thirtieth of the usual gap, which is about 0.1 on Hartmann's function."""
    rng = np.random.default_rng([1, seed])

    def truth(x):
        return float(problem.fun(x)[0])

    def noisy(x):
        return truth(x) + problem.usual_gap / 30 * rng.normal(), []

    return Problem(noisy, problem.bounds, 0, drawn(problem.bounds, rng), truth=truth)


def _flagged(n, seed):
    fun = rough.flagged(n, np.random.default_rng([n, seed]))
    return Problem(fun, [(0.0, 1.0)] * n, 2, np.full(n, 0.5), None, (0, 1), 0.0)


def _badly_scaled(n, seed):
    function, bounds = rough.badly_scaled(n, np.random.default_rng([n, seed]))
    x0 = np.clip(10.0, *np.transpose(bounds))
    return Problem(lambda x: (function(x), []), bounds, 0, x0, best_known=0.0)


def _hock_schittkowski(name):
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    p = s2mpj_load(name)

    def fun(x):
        return p.fun(x), np.concatenate([p.aub @ x - p.bub, p.cub(x)])

    x0, bounds = np.clip(p.x0, p.xl, p.xu), list(zip(p.xl, p.xu, strict=True))
    return Problem(fun, bounds, len(fun(x0)[1]), x0, best_known=_HS_BEST[int(name[2:])])


def _coco(family, function, n, seed):
    import cocoex

    bounds = [(-5.0, 5.0)] * n
    if family == "bbob":
        bare = cocoex.BareProblem(family, function, n, 1 + seed)
        x0 = drawn(bounds, np.random.default_rng(seed))
        return Problem(lambda x: (bare(x), []), bounds, 0, x0, best_known=bare.best_value())
    suite = cocoex.Suite(family, f"instances: {1 + seed}", f"dimensions: {n}")
    p = suite.get_problem_by_function_dimension_instance(function, n, 1 + seed)
    x0 = np.clip(p.initial_solution, -5, 5)

    def fun(x, suite=suite):  # The problem dies with its suite.
        return p(x), p.constraint(x)

    return Problem(fun, bounds, len(p.constraint(x0)), x0, best_known=coco_least(p))


def _kinked(problem):
    """The constraints become an exact penalty, so the optimum lies on a kink."""

    def fun(x):
        f, c = problem.fun(x)
        return f + 10 * max(0.0, *c), []

    return problem._replace(fun=fun, m=0)


def _failing(problem, seed):
    """The first constraint is hidden: the simulator fails beyond it. The start does not fail."""

    def fun(x):
        f, c = problem.fun(x)
        return None if c[0] > 0 else (f, c[1:])

    x0, rng = problem.x0, np.random.default_rng(seed)
    while fun(x0) is None:
        x0 = drawn(problem.bounds, rng)
    return problem._replace(fun=fun, m=problem.m - 1, x0=x0)
