"""Rows of a sheet that repeat a point."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mads_tgp_jax.io.sheet import Experiment
from mads_tgp_jax.problem.evaluation import Outcome
from mads_tgp_jax.problem.goal import Goal
from mads_tgp_jax.variables.naming import Naming


def pooled(
    experiments: Sequence[Experiment], naming: Naming, goal: Goal
) -> tuple[list[Experiment], str | None]:
    """For a run without noise: the finished ones, each point once, with its mean outputs.

    The second result is what to say if any replicates differ.
    """
    groups: dict[bytes, list[tuple[int, Outcome]]] = defaultdict(list)
    for row, x, outcome in experiments:
        if outcome is not None:
            groups[(x + 0.0).tobytes()].append((row, outcome))
    single, differing = [], []
    for point, group in groups.items():
        x, (row, outcome) = np.frombuffer(point).copy(), group[0]
        if len(group) > 1:
            outputs = {name: v for _, own in group[::-1] for name, v in (own.outputs or {}).items()}
            for name in [name for name in goal.names if name in outputs]:
                values = [float((own.outputs or {}).get(name, math.nan)) for _, own in group]
                values = [value for value in values if not math.isnan(value)] or [math.nan]
                outputs[name] = values[0] if len(set(values)) == 1 else float(np.mean(values))
                differing += [[number for number, _ in group]] * (len(set(values)) > 1)
            outcome = goal.judged(
                replace(outcome, outputs=outputs, error=None), naming.params(np.nan_to_num(x))
            )
        single.append(Experiment(row, x, outcome))
    if not differing:
        return single, None
    return single, (
        f"rows {' and '.join(map(str, differing[0]))} repeat a point with other values, so their "
        "mean is used. If results vary from run to run, say so with the option `noisy`"
    )
