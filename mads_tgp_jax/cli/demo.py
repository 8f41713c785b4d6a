"""`mads-tgp demo`."""

import argparse
import sys

import mads_tgp_jax as mt
from mads_tgp_jax.cli.messages import Exit, conclude
from mads_tgp_jax.problems import PROBLEMS
from mads_tgp_jax.report import require_html
from mads_tgp_jax.search.methods import DEFAULT_METHOD

_BUDGET = 400
_PAPER_DESIGN_SIZE = 20


def demo(args: argparse.Namespace) -> Exit:
    """optimize a built-in problem"""
    problem = PROBLEMS[args.problem]
    if args.report:
        require_html(args.report)
    result = mt.minimize(
        problem.fun,
        bounds=problem.bounds,
        method=args.method or DEFAULT_METHOD,
        max_evals=args.max_evals or _BUDGET,
        n_initial=_PAPER_DESIGN_SIZE,
        noisy=args.noisy,
        seed=args.seed or 0,
        progress=not (args.quiet or args.json),
        journal=args.journal,
    )
    code = conclude(result, args.journal, args.json)
    if not args.json:
        print(f"best known value: {problem.best_known:.10g}")
    if args.report:
        path = result.report(args.report).absolute()
        print(path, file=sys.stderr if args.json else sys.stdout)
    return code
