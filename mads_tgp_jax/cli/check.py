"""`mads-tgp check`."""

import argparse
import math
import shlex
import time

import numpy as np

from mads_tgp_jax._common.numbers import plain
from mads_tgp_jax.blackbox.program import end_of
from mads_tgp_jax.cli.messages import Exit, notice
from mads_tgp_jax.cli.points import point_in
from mads_tgp_jax.cli.problems import check_problem, is_problem_file
from mads_tgp_jax.engine.signals import StopSignals
from mads_tgp_jax.nomad.parameters import ParameterFile
from mads_tgp_jax.nomad.simulator import Simulator
from mads_tgp_jax.problem.goal import Goal
from mads_tgp_jax.problem.outputs import satisfied


def check(args: argparse.Namespace) -> Exit:
    """evaluate one point, and show how each output was read"""
    if is_problem_file(args.parameters):
        return check_problem(args)
    parameters = ParameterFile(
        args.parameters,
        timeout=args.timeout,
        output_line=args.output_line,
        method="mads",
        equality_tolerance=args.equality_tolerance,
        checks_only=True,
    )
    for text in parameters.notices:
        notice(text)
    starts, problem = parameters.options.starts, parameters.options.problem
    box, where = problem.variables.box, "X0" if len(starts) else "the centre of the bounds"
    x = starts[0] if len(starts) else box.clip(box.lower / 2 + box.upper / 2)
    if args.at:
        x, where = point_in(args.at, problem, x, parameters.journal), "--at"
    code = _check_program(parameters.simulator, problem.goal, x, where)
    if parameters.cheap is not None:  # The run can do without it, so it does not set the code.
        print("\nThe cheap simulator:")
        _check_program(parameters.cheap, problem.goal, x, where)
    return code


def _check_program(simulator: Simulator, goal: Goal, x: np.ndarray, where: str) -> Exit:
    settings = [f"{name}={shlex.quote(v)}" for name, v in simulator.program.environment.items()]
    print("command:", *settings, shlex.join(simulator.program.command), "INPUT_FILE")
    print("input:  ", plain(x), f"({where})", flush=True)
    start = time.perf_counter()
    with StopSignals() as signals, signals.idle():
        printed = simulator.run(x[None])
    print(f"time:    {time.perf_counter() - start:.3g} s")
    for name, text in {"printed:": printed.outputs, "stderr: ": printed.stderr}.items():
        if text.strip():
            print(name, "\n         ".join(end_of(text).splitlines()))
    (values,), ambiguity, _ = simulator.read(printed, 1)
    if ambiguity:
        raise ValueError(ambiguity)
    if len(values) != len(simulator.kinds):
        print("The evaluation failed:", simulator.cause(printed, 1))
        return Exit.NO_ANSWER
    outcome = simulator.outcome(values)
    excesses = dict(zip(simulator.constraints, goal.standard(outcome.c), strict=False))
    objectives = iter(np.ravel(outcome.f))
    for i, (kind, value) in enumerate(zip(simulator.kinds, values, strict=True)):
        used = next(objectives, math.nan) if kind == "OBJ" else excesses.get(i, math.nan)
        print(f"{i:3}  {kind:8} {plain([value]):24} {_meaning(kind, value, used)}")
    if outcome.error:
        print("The point lacks an output, so it cannot be the answer.")
        return Exit.NO_ANSWER
    print(f"The point is {'feasible' if goal.feasible(outcome.c) else 'infeasible'}.")
    return Exit.OK


def _meaning(kind: str, value: float | str, used: float) -> str:
    """`used` is what the search makes of the printed `value`: NaN if it counts as missing."""
    if kind == "EXTRA_O":
        return "kept, not used"
    if kind == "CNT_EVAL":
        return "counts against the budget" if value else "does not count against the budget"
    if math.isnan(used):
        return "missing"
    if kind == "OBJ":
        return "the objective"
    constraint = {"EB": "an unrelaxable constraint", "EQPB": "an equality"}.get(
        kind, "a constraint"
    )
    return f"{constraint}, {'satisfied' if satisfied(used) else 'violated'}"
