"""Our own methods, through ask and tell."""

import numpy as np

import mads_tgp_jax as mt


def solve(counter, problem, seed, **options):
    k = problem.objectives
    choices = [mt.Choice(range(count)) for count in problem.labels]
    optimizer = mt.Optimizer(
        problem.x0,
        choices + problem.bounds[len(choices) :],
        max_evals=counter.budget,
        n_initial=problem.n_initial,
        unrelaxable=problem.unrelaxable,
        equalities=range(problem.equalities),
        n_objectives=k,
        noisy=problem.truth is not None,
        seed=seed,
        **options,
    )
    while len(points := optimizer.ask(counter.batch)):
        for x in points:
            if (values := counter(x)) is None:
                optimizer.tell(x, None)
            else:
                optimizer.tell(x, np.squeeze(values[:k])[()], values[k:])
    return optimizer.result() if problem.truth else None
