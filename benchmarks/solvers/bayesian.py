"""Optuna's samplers, and BoTorch's `SingleTaskGP` with qLogEI. The GP peers need PyTorch."""

import numpy as np


def _optuna(sampler, counter, problem, seed):
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    limits = (lambda trial: trial.user_attrs["c"]) if problem.m else None
    sampler = getattr(optuna.samplers, sampler)(seed=seed, constraints_func=limits)
    k, labels = problem.objectives, problem.labels
    study = optuna.create_study(sampler=sampler, directions=["minimize"] * k)
    kinds = [optuna.distributions.CategoricalDistribution(range(count)) for count in labels]
    reals = problem.bounds[len(labels) :]
    kinds += [optuna.distributions.FloatDistribution(*pair) for pair in reals]
    space = {str(i): kind for i, kind in enumerate(kinds)}
    if problem.x0 is not None:
        start = [int(v) if i < len(labels) else float(v) for i, v in enumerate(problem.x0)]
        study.enqueue_trial(dict(zip(space, start, strict=True)))
    while counter.count < counter.budget:
        for trial in [study.ask({} if problem.conditions else space) for _ in range(counter.batch)]:
            values = counter(_point(trial, problem)).tolist()
            trial.set_user_attr("c", values[k:])
            study.tell(trial, values[:k])


def _point(trial, problem):
    """A variable that is not in use is never suggested, which is how Optuna states a condition."""
    x = []
    for i, (lower, upper) in enumerate(problem.bounds):
        choice, labels = (problem.conditions or {}).get(i, (None, ()))
        if choice is not None and x[choice] not in labels:
            x.append(np.nan)
        elif i < len(problem.labels):
            x.append(trial.suggest_categorical(str(i), range(upper + 1)))
        else:
            x.append(trial.suggest_float(str(i), lower, upper))
    return x


def tpe(counter, problem, seed):
    _optuna("TPESampler", counter, problem, seed)


def gp_sampler(counter, problem, seed):
    _optuna("GPSampler", counter, problem, seed)


def botorch(counter, problem, seed):
    """A first round of Sobol points, then jointly optimized batches, as in its tutorials."""
    import torch
    from botorch.acquisition import LinearMCObjective, qLogExpectedImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.models.transforms import Normalize
    from botorch.optim import optimize_acqf
    from botorch.utils.sampling import draw_sobol_samples
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    bounds = torch.tensor(problem.bounds, dtype=torch.float64).T

    def evaluated(points):
        return torch.tensor(np.array([counter(point) for point in points.numpy()]))

    x = draw_sobol_samples(bounds, counter.batch, 1, seed=seed)[:, 0]
    y = evaluated(x)
    while counter.count < counter.budget:
        model = SingleTaskGP(x, y, input_transform=Normalize(x.shape[1], bounds=bounds))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        is_feasible = (y[:, 1:] <= 0).all(dim=1)
        best = y[is_feasible, 0].min() if is_feasible.any() else y[:, 0].max()
        sizes = y.std(dim=0).clamp(min=1)  # A constraint in the millions makes the gradient NaN.
        limits = [lambda z, j=j, size=sizes[j]: z[..., j] / size for j in range(1, 1 + problem.m)]
        criterion = qLogExpectedImprovement(
            model,
            -best,
            objective=LinearMCObjective(-torch.eye(1 + problem.m, dtype=torch.float64)[0]),
            constraints=limits or None,
        )
        new, _ = optimize_acqf(
            criterion, bounds, counter.batch, 10, raw_samples=512, options={"maxiter": 200}
        )
        x, y = torch.cat([x, new]), torch.cat([y, evaluated(new)])
