"""`mads-tgp demo`."""

import argparse

import mads_tgp_jax as mt
from mads_tgp_jax.cli.messages import Exit, conclude
from mads_tgp_jax.problems import PROBLEMS

_BUDGET = 400
_PAPER_DESIGN_SIZE = 20


def demo(args: argparse.Namespace) -> Exit:
    """optimize a built-in problem"""
    problem = PROBLEMS[args.problem]
    result = mt.minimize(
        problem.fun,
        bounds=problem.bounds,
        method=args.method,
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
    return code
