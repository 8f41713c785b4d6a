"""A treed GP of one output of a run: `Result.surrogate`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mads_tgp_jax._common.checks import did_you_mean, whole_number
from mads_tgp_jax.engine.history import History
from mads_tgp_jax.variables.levels import decode

if TYPE_CHECKING:
    from mads_tgp_jax.tgp.model import TreedGP
    from mads_tgp_jax.tgp.posterior import Posterior


def fitted(
    model: "TreedGP", history: History, constraint: Any, objective: Any, seed: int | None
) -> "Posterior":
    """A fit to the true evaluations that gave the output."""
    from mads_tgp_jax.tgp.data import check_data
    from mads_tgp_jax.tgp.model import fit_dataset, require_usual_fit

    require_usual_fit(model)
    y = np.where(history.cheap, np.nan, _output(history, constraint, objective))
    if not (given := np.isfinite(y)).any():
        raise ValueError("no evaluation gave this output, so there is nothing to fit")
    # The points are as `fun` got them: with labels if they have names, and otherwise with indices.
    x, variables = history.x[given], history.problem.variables
    # A posterior knows only grids of multiples.
    box, is_whole = variables.box, np.isin(np.arange(len(variables)), variables.integers)
    steps = np.where(np.equal(box.origin, 0), box.granularity, is_whole)
    variables = replace(variables, box=replace(box, granularity=steps, origin=0.0))
    if variables.is_named:
        table: Any = dict(zip(variables.names, decode(x, variables.choices).T, strict=True))
    else:
        indices = {i: tuple(map(float, range(len(c)))) for i, c in variables.choices.items()}
        table, variables = x, replace(variables, choices=indices)
    return fit_dataset(model, check_data(table, y[given], model.categorical, known=variables), seed)


def _output(history: History, constraint: Any, objective: Any) -> np.ndarray:
    if constraint is not None and objective is not None:
        raise ValueError("a surrogate is of one output: give constraint or objective")
    if isinstance(name := objective if constraint is None else constraint, str):
        if (column := history.outputs.get(name)) is None:
            raise ValueError(f"there is no output {name!r}{did_you_mean(name, history.outputs)}")
        if column.dtype == object:
            raise ValueError(f"the output {name!r} holds text, which cannot be fitted")
        return np.where(np.abs(column) < history.problem.goal.missing_size, column, np.nan)
    if constraint is not None:
        if (j := whole_number("constraint", constraint, 0)) >= history.c.shape[1]:
            raise ValueError(f"there is no c[{j}] among {history.c.shape[1]} constraints")
        return history.c[:, j]
    k = history.problem.goal.n_objectives
    i = whole_number("objective", objective, 0) if objective is not None else 0 if k == 1 else k
    if i >= k:
        raise ValueError(f"there are {k} objectives: give objective=0 to {k - 1}")
    return history.f.reshape(-1, k)[:, i]
