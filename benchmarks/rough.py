"""The families of `families.py` beside NOMAD 4, or under noise beside PyBADS. Resumes.

A gap is to the least value, and counts as no less than 1e-5 of the first value's gap. A variant
such as "without treed GPs" is one of `ablation.py`.
"""

import ablation
import families
import numpy as np
import runs
import suite
from scipy import stats
from solvers import best_at

_NOISY_BUDGET = 200


def gaps(recorded, name, solver, seed):
    """At 20 and at 50(n+1) evaluations, and the first value's."""
    problem = suite.load(name, seed)
    unit, first = len(problem.bounds) + 1, problem.fun(problem.x0)[0]
    result = recorded(name, solver, seed, 50 * unit)
    return *(max(best_at(result, k * unit), 1e-5 * first) for k in (20, 50)), first


def noisy_cells(recorded, cases, solver):
    ours, theirs = (
        [recorded(name, own, seed, _NOISY_BUDGET) for name, seed in cases]
        for own in (solver, "pybads")
    )
    ratios = [a["truth"] / b["truth"] for a, b in zip(ours, theirs, strict=True)]
    held = np.mean([abs(own["fun"] - own["truth"]) <= 2 * own["fun_std"] for own in ours])
    return "", f"{stats.gmean(ratios):.2f}", f"{held:.0%} within 2 fun_std"


def cells(recorded, family, cases, solver):
    if family == "noisy":
        return noisy_cells(recorded, cases, solver)
    ours, theirs = (
        np.array([gaps(recorded, name, own, seed) for name, seed in cases])
        for own in (solver, "nomad")
    )
    # Outside the better regime, no value is under 1.
    counts = (
        (own[:, 1] < (1 if family == "regimes" else 1e-3 * own[:, 2])).mean()
        for own in (ours, theirs)
    )
    word = "found" if family == "regimes" else "solved"
    ratios = (f"{ratio:.2g}" for ratio in stats.gmean(ours / theirs)[:2])
    return *ratios, "{} {:.0%}; NOMAD {:.0%}".format(word, *counts)


def main():
    parser = runs.parser(__doc__)
    parser.add_argument("families", nargs="*", default=list(families.FAMILIES))
    parser.add_argument("--solvers", nargs="+", default=["hybrid"])
    parser.add_argument("--sets", nargs="+", default=["held out", "tuning"])
    parser.add_argument("--seeds", type=int, nargs="+", default=range(10, 15))
    args = parser.parse_args()
    recorded = runs.recorded(args, ablation.run)
    print("| family | problems | solver | gap over the peer's: 20(n+1) | at the end | |")
    for kind in args.sets:
        for family in args.families:
            names = families.names(family, kind == "held out")
            cases = [(name, seed) for name in names for seed in args.seeds]
            for solver in args.solvers:
                row = (
                    family,
                    f"{len(names)} {kind}",
                    solver,
                    *cells(recorded, family, cases, solver),
                )
                print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
