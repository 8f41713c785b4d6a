"""The `mads-tgp` command."""

import argparse
from collections.abc import Sequence

import mads_tgp_jax as mt
from mads_tgp_jax.problems import PROBLEMS
from mads_tgp_jax.result import Status
from mads_tgp_jax.search.methods import METHODS

_PAPER_DESIGN_SIZE = 20


def main(arguments: Sequence[str] | None = None) -> int:
    """Exits with 0 on a feasible answer, 1 without one, 2 on bad usage and 130 on Ctrl-C."""
    parser = _parser()
    args = parser.parse_args(arguments)
    if args.max_evals < 1 or args.seed < 0:
        parser.error("--max-evals must be at least 1, and --seed at least 0")
    problem = PROBLEMS[args.problem]
    result = mt.minimize(
        problem.fun,
        bounds=problem.bounds,
        method=args.method,
        max_evals=args.max_evals,
        n_initial=_PAPER_DESIGN_SIZE,
        seed=args.seed,
        progress=not args.quiet,
    )
    print(result.message)
    print(f"f = {result.fun:.10g}  (best known: {problem.best_known:.10g})")
    print("x =", " ".join(f"{value:.10g}" for value in result.x))
    print(f"{result.nfev} evaluations in {result.nit} iterations")
    if result.status == Status.INTERRUPTED:
        return 130
    return 0 if result.success else 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="mads-tgp", description=mt.__doc__)
    parser.add_argument("--version", action="version", version=mt.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser(
        "demo",
        help="optimize one of the paper's analytic problems",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    demo.add_argument("problem", choices=PROBLEMS, type=str.lower)
    demo.add_argument("--method", choices=METHODS, default="tgp", help="the search to use")
    demo.add_argument("--max-evals", type=int, default=400, help="the budget of evaluations")
    demo.add_argument("--seed", type=int, default=0, help="the same seed gives the same run")
    demo.add_argument("--quiet", action="store_true", help="show no progress bar")
    return parser
