"""The default method beside COBYQA in 50 variables, for 20(n+1) evaluations. Resumes."""

import runs
import suite
from solvers import best_at

_UNIT = 51


def main():
    recorded = runs.recorded(runs.parser(__doc__).parse_args())
    rows = []
    for name in ("quiet valley 50", "ridge 50"):
        problem = suite.load(name, 0)
        for solver in ("hybrid", "cobyqa"):
            result = recorded(name, solver, 0, 20 * _UNIT)
            gaps = (best_at(result, k * _UNIT) / problem.fun(problem.x0)[0] for k in (5, 10, 20))
            own = 1e3 * result["own seconds"] / result["evaluations"]
            rows.append([name, solver, *(f"{gap:.1e}" for gap in gaps), f"{own:.0f} ms"])
    runs.table(["problem", "solver", "5(n+1)", "10(n+1)", "20(n+1)", "own time"], rows)


if __name__ == "__main__":
    main()
