"""Our own methods, through ask and tell where that can state the problem."""

import numpy as np

import mads_tgp_jax as mt


def solve(counter, problem, seed, **options):
    if problem.cheap or problem.conditions:
        return _by_minimize(counter, problem, seed, **options)
    k = problem.objectives
    choices = [_choice(count) for count in problem.labels]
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


def _choice(count, when=None):
    """Its labels are text, since numbers would be taken to have an order."""
    return mt.Choice(map(str, range(count)), when=when)


def without_cheap(counter, problem, seed):
    return solve(counter, problem._replace(cheap=None), seed)


def undisguised(counter, problem, seed):
    """It is shown the true outputs: f itself, and limits with their signs."""
    counter.problem = problem._replace(printed=None)
    return solve(counter, problem, seed)


def without_conditions(counter, problem, seed):
    return solve(counter, problem._replace(conditions=None), seed)


def _by_minimize(counter, problem, seed, **options):
    bounds, conditions = {}, problem.conditions or {}
    for i, pair in enumerate(problem.bounds):
        when = (
            {str(conditions[i][0]): [str(k) for k in conditions[i][1]]} if i in conditions else None
        )
        is_label = i < len(problem.labels)
        kind = _choice(pair[1] + 1, when) if is_label else mt.Real(*pair, when=when)
        bounds[str(i)] = kind

    def simulator(outputs):
        def fun(params):
            values = outputs([float(params.get(name, np.nan)) for name in bounds])
            return None if values is None else (values[0], values[1:])

        return fun

    if problem.cheap:
        options |= {"cheap": simulator(counter.cheap), "cheap_cost": problem.cheap_cost}
    options |= {"n_initial": problem.n_initial, "unrelaxable": problem.unrelaxable, "seed": seed}
    x0 = None if problem.x0 is None else dict(zip(bounds, problem.x0, strict=True))
    mt.minimize(simulator(counter), x0, bounds, max_evals=counter.budget, **options)
