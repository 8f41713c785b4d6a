"""A treed GP of one output of a run: `Result.surrogate`."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mads_tgp_jax._common.arrays import MISSING_SIZE
from mads_tgp_jax._common.checks import did_you_mean, whole_number
from mads_tgp_jax.engine.history import History
from mads_tgp_jax.variables.levels import decode
from mads_tgp_jax.variables.tables import Condition, Table
from mads_tgp_jax.variables.variables import Variables

if TYPE_CHECKING:
    from mads_tgp_jax.tgp.model import TreedGP
    from mads_tgp_jax.tgp.posterior import Posterior


def fitted(
    model: "TreedGP", history: History, constraint: Any, objective: Any, seed: int | None
) -> "Posterior":
    """A fit to the true evaluations that gave the output."""
    y = np.where(history.cheap, np.nan, _output(history, constraint, objective))
    if not (given := np.isfinite(y)).any():
        raise ValueError("no evaluation gave this output, so there is nothing to fit")
    variables = history.problem.variables
    return model.fit(_table(history.x[given], variables), y[given], seed, log=variables.logs)


def _table(x: np.ndarray, variables: Variables) -> Table:
    """The points as `fun` got them: with labels if they have names, and otherwise with indices."""
    box = variables.box
    steps = {i: float(box.unit[i]) for i in np.flatnonzero(box.granular).tolist()}
    steps |= {i: int(box.unit[i]) for i in variables.integers}
    choices = {i: list(labels) for i, labels in variables.choices.items()}
    if not variables.is_named:
        indices = {i: list(map(float, range(len(labels)))) for i, labels in choices.items()}
        return Table(list(x.T), declared=indices, steps=steps)
    columns = list(decode(x, choices).T)
    names, stand_ins = (
        variables.names,
        variables.values(np.zeros(x.shape[1]) + variables.conditions.resting),
    )
    conditions = [
        Condition(names[i], names[choice], [choices[choice][k] for k in labels], stand_ins[i])
        for i, choice, labels in variables.conditions.needs
    ]
    return Table(columns, list(names), choices, steps, choices, conditions)


def _output(history: History, constraint: Any, objective: Any) -> np.ndarray:
    if constraint is not None and objective is not None:
        raise ValueError("a surrogate is of one output: give constraint or objective")
    if isinstance(name := objective if constraint is None else constraint, str):
        if (column := history.outputs.get(name)) is None:
            raise ValueError(f"there is no output {name!r}{did_you_mean(name, history.outputs)}")
        if column.dtype == object:
            raise ValueError(f"the output {name!r} holds text, which cannot be fitted")
        return np.where(np.abs(column) < MISSING_SIZE, column, np.nan)
    if constraint is not None:
        if (j := whole_number("constraint", constraint, 0)) >= history.c.shape[1]:
            raise ValueError(f"there is no c[{j}] among {history.c.shape[1]} constraints")
        return history.c[:, j]
    k = history.problem.goal.n_objectives
    i = whole_number("objective", objective, 0) if objective is not None else 0 if k == 1 else k
    if i >= k:
        raise ValueError(f"there are {k} objectives: give objective=0 to {k - 1}")
    return history.f.reshape(-1, k)[:, i]
