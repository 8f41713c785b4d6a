"""A treed GP of one output of a run: `Result.surrogate`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mads_tgp_jax._common.checks import did_you_mean, whole_number
from mads_tgp_jax.engine.history import History, by_entry
from mads_tgp_jax.variables.levels import decode
from mads_tgp_jax.variables.variables import Variables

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
        variables = _without_names(variables) if variables.carried else variables
        table = {name: table[name] for name in variables.names}
    else:
        indices = {i: tuple(map(float, range(len(c)))) for i, c in variables.choices.items()}
        table, variables = x, replace(variables, choices=indices)
    name = objective if constraint is None else constraint
    if not isinstance(name, str):
        name = history.problem.goal.objectives[name or 0] if constraint is None else f"c[{name}]"
    data = check_data(table, y[given], model.categorical, known=variables)
    return fit_dataset(model, data, seed, output=name)


def _without_names(variables: Variables) -> Variables:
    """Of a catalogue, without the text that no model sees. A catalogue has no conditions."""
    is_kept = ~np.isin(np.arange(len(variables)), variables.carried)
    kept = np.flatnonzero(is_kept).tolist()
    return Variables(
        names=tuple(variables.names[i] for i in kept),
        is_named=True,
        choices={kept.index(i): labels for i, labels in variables.choices.items() if is_kept[i]},
        integers=tuple(map(kept.index, variables.integers)),
        logs=tuple(map(kept.index, variables.logs)),
        box=variables.box.only(is_kept),
    )


def _output(history: History, constraint: Any, objective: Any) -> np.ndarray:
    if constraint is not None and objective is not None:
        raise ValueError("a surrogate is of one output: give constraint or objective")
    if isinstance(name := objective if constraint is None else constraint, str):
        columns = {k: v for each in history.outputs.items() for k, v in by_entry(*each).items()}
        if (column := columns.get(name)) is None:
            hint = f": give one entry, as {name}[0]" * (f"{name}[0]" in columns)
            raise ValueError(f"there is no output {name!r}{hint or did_you_mean(name, columns)}")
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
