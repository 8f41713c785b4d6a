"""Problems whose variables have conditions. At most five are in use at any point.

A layout gives the number of labels of each choice, the number of real variables, and for each
variable with a condition its choice and the labels that it needs. The choices come first.
"""

import itertools
import warnings

import numpy as np
from scipy import optimize, stats

from benchmarks.problems.problem import Problem, reference


def _per_label(choice, first, each, labels):
    """`each` variables for every one of the `labels`, from the index `first` on."""
    return {first + i: (choice, [labels[i // each]]) for i in range(each * len(labels))}


LAYOUTS = {
    "branches": ((3,), 8, _per_label(0, 3, 2, [0, 1, 2])),
    "tree": (
        (2, 2, 2),
        9,
        {1: (0, [0]), 2: (0, [1])} | _per_label(1, 4, 2, [0, 1]) | _per_label(2, 8, 2, [0, 1]),
    ),
    "stages": ((4,), 4, {2: (0, [1, 2, 3]), 3: (0, [2, 3]), 4: (0, [3])}),
    "six branches": ((6,), 14, _per_label(0, 3, 2, range(6))),
    "two parts": ((3, 3), 7, _per_label(0, 3, 1, range(3)) | _per_label(1, 6, 1, range(3))),
    "apart": ((3,), 12, _per_label(0, 1, 4, range(3))),
}
NAMES = [f"conditional {name}" for name in (*LAYOUTS, "beam", "regression", "classification")]


def _in_use(x, conditions):
    used = np.ones(len(x), dtype=bool)
    for i, (choice, labels) in conditions.items():
        used[i] = used[choice] and x[choice] in labels
    return used


def _problem(fun, counts, reals, conditions, m=0, **fields):
    bounds = [(0, count - 1) for count in counts] + [(0.0, 1.0)] * reals
    return Problem(fun, bounds, m, labels=counts, conditions=conditions, **fields)


def _drawn(name, seed):
    """Each branch has its own floor, and its own tilted well in the variables that it uses."""
    (counts, reals, conditions), rng = LAYOUTS[name], np.random.default_rng([11, seed])
    k, centre, wells = len(counts), rng.uniform(0.15, 0.85, reals), {}
    for labels in itertools.product(*map(range, counts)):
        used = _in_use([*labels, *centre], conditions)
        n = used[k:].sum()
        turn = stats.ortho_group.rvs(max(n, 2), random_state=rng)[:n] * rng.uniform(1, 3, max(n, 2))
        wells[tuple(np.compress(used[:k], labels))] = turn, rng.normal(0, 0.04, n)
    floors = dict(zip(wells, rng.permutation(np.linspace(0, 0.3, len(wells))), strict=True))

    def fun(x):
        used = _in_use(x, conditions)
        branch = tuple(x[:k][used[:k]].astype(int))
        turn, shift = wells[branch]
        z = ((x[k:] - centre)[used[k:]] - shift) @ turn
        return floors[branch] + np.log1p(z @ z), []

    sample = np.hstack([rng.integers(counts, size=(300, k)), rng.random((300, reals))])
    usual = float(np.median([fun(x)[0] for x in sample]))
    return _problem(fun, counts, reals, conditions, best_known=0.0, usual_gap=usual)


def _beam(x):
    """The lightest cantilever of 2 m under 5 kN: a bar, a tube or a box, in steel or aluminium."""
    section, metal, depth = int(x[0]), int(x[1]), 0.04 + 0.2 * x[2]
    if section == 0:
        width = 0.005 + 0.1 * x[3]
        area, inertia, slenderness = width * depth, width * depth**3 / 12, depth / width / 6
    elif section == 1:
        inner = depth - 2 * (wall := 0.001 + 0.015 * x[4])
        area, inertia = np.pi / 4 * (depth**2 - inner**2), np.pi / 64 * (depth**4 - inner**4)
        slenderness = depth / wall / 45
    else:
        width, wall = 0.04 + 0.15 * x[5], 0.001 + 0.015 * x[6]
        area = width * depth - (width - 2 * wall) * (depth - 2 * wall)
        inertia = (width * depth**3 - (width - 2 * wall) * (depth - 2 * wall) ** 3) / 12
        slenderness = max(width, depth) / wall / 50
    density, modulus, strength = [(7850, 210e9, 235e6), (2700, 70e9, 110e6)][metal]
    stress, deflection = 1e4 * depth / 2 / inertia, 4e4 / (3 * modulus * inertia)
    return 2 * area * density, np.log([stress / strength, deflection / 0.012, slenderness])


def _lightest_beam():
    rng, masses = np.random.default_rng(0), []
    for *labels, _ in itertools.product(range(3), range(2), range(10)):
        limits = {"type": "ineq", "fun": lambda u, labels=labels: -_beam([*labels, *u])[1]}
        given = {"bounds": [(0, 1)] * 5, "constraints": limits, "tol": 1e-12}
        found = optimize.minimize(
            lambda u, labels=labels: _beam([*labels, *u])[0], rng.random(5), **given
        )
        masses += [found.fun] * bool(_beam([*labels, *found.x])[1].max() < 1e-7)
    return min(masses)


def _pipeline(name):
    """A scaler, perhaps PCA, and one of three models, by the error of 3-fold cross-validation."""
    from sklearn import datasets, decomposition, kernel_ridge, linear_model, model_selection, svm
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    load = datasets.load_diabetes if name == "regression" else datasets.load_breast_cancer
    data, target = load(return_X_y=True)
    target = (target - target.mean()) / target.std()  # Of two classes, the error is Brier's score.
    folds = model_selection.KFold(3, shuffle=True, random_state=0)

    def fun(x):
        steps = [StandardScaler(), *([decomposition.PCA(0.6 + 0.39 * x[2])] if x[1] else [])]
        if x[0] == 0:
            model = linear_model.ElasticNet(10 ** (4 * x[3] - 4), l1_ratio=0.05 + 0.95 * x[4])
        elif x[0] == 1:
            model = svm.SVR(C=10 ** (4 * x[5] - 2), gamma=10 ** (4 * x[6] - 4))
        else:
            sizes = {"alpha": 10 ** (5 * x[7] - 3), "gamma": 10 ** (4 * x[8] - 4)}
            model = kernel_ridge.KernelRidge(kernel="laplacian", **sizes)
        with warnings.catch_warnings(action="ignore"):  # of convergence
            pipeline = make_pipeline(*steps, model)
            predicted = model_selection.cross_val_predict(pipeline, data, target, cv=folds)
        return np.mean((predicted - target) ** 2), []

    return fun


def _least_error(fun):
    """By Nelder and Mead's method from the best of a sample, in each branch."""
    rng, errors = np.random.default_rng(0), []
    for model, has_pca in itertools.product(range(3), range(2)):

        def error(u, labels=(model, has_pca)):
            return fun(np.array([*labels, u[0], *u[1:], *u[1:], *u[1:]]))[0]

        start = min(rng.random((60, 3)), key=error)
        given = {"method": "Nelder-Mead", "bounds": [(0, 1)] * 3, "options": {"maxfev": 120}}
        errors.append(optimize.minimize(error, start, **given).fun)
    return min(errors)


def load(name, seed):
    if name in LAYOUTS:
        return _drawn(name, seed)
    if name == "beam":
        conditions = {3: (0, [0]), 4: (0, [1]), 5: (0, [2]), 6: (0, [2])}
        least = reference("conditional beam", _lightest_beam)
        return _problem(_beam, (3, 2), 5, conditions, 3, best_known=least, usual_gap=least)
    fun, conditions = _pipeline(name), {2: (1, [1])} | _per_label(0, 3, 2, range(3))
    least = reference(f"conditional {name}", lambda: _least_error(fun))
    # Predicting the mean has an error of 1.
    return _problem(fun, (3, 2), 7, conditions, best_known=least, usual_gap=1 - least)
