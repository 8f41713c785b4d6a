"""What a suggested row is likely to give: the median and an interval of each result."""

import itertools
import warnings
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax._common.markup import text_table
from mads_tgp_jax.api.result import Result, run_of_result
from mads_tgp_jax.engine.history import by_entry
from mads_tgp_jax.problem.goal import entries_of
from mads_tgp_jax.report.entries import LEVEL, rounded
from mads_tgp_jax.variables.variables import Variables, shown

_DRAWS = 1000
MOST_ENTRIES = 8  # of a vector, each of which takes a fit
_ENOUGH = 12  # finished rows, however many variables there are
_MOST_ROWS = 1000  # Each draw is joint over the rows.

# For each output or expression, a list with (median, low, high) for each row.
Predictions = dict[str, list[tuple[float, float, float]]]


def titles_for(name: str) -> list[str]:
    """Of the columns in which a sheet may keep the predictions of one result."""
    return [f"predicted {name}{suffix}" for suffix in ("", " low", " high")]


def least_rows(variables: Variables) -> int:
    """The finished rows that a prediction needs: enough for a plane and its error."""
    return min(len(variables) - len(variables.carried) + 2, _ENOUGH)


def predictions_at(result: Result, points: Points, percentages: set[str]) -> Predictions:
    """Of what would be measured, so with its noise. An output with too few results has none.

    A treed GP is fitted to each output, and the goal's expressions are computed from their draws.
    """
    run = run_of_result(result)
    variables, measured = run.problem.variables, run.history.outputs
    given = {name for record in run.observations for name in record.outcome.outputs or ()}
    carried = [variables.names[i] for i in variables.carried]
    params = [variables.params(x) for x in points[:_MOST_ROWS]]
    draws = {
        name: np.array([[entries_of(row.get(name)) for row in params]]) for name in variables.names
    }
    table: Any = [{k: v for k, v in row.items() if k not in carried} for row in params]
    found, seeds = {}, itertools.count()
    for name in run.goal.needs(variables.names, given):
        y = measured.get(name, np.empty(0))
        entries = by_entry(name, y)
        if len(entries) > MOST_ENTRIES or not all(
            _can_predict(e, variables) for e in entries.values()
        ):
            continue
        with warnings.catch_warnings():  # Their advice is for one who chooses the model.
            warnings.simplefilter("ignore", UserWarning)
            each = [
                result.surrogate(e).sample(table, _DRAWS, True, seed=next(seeds)) for e in entries
            ]
        is_share = name in percentages and 0 <= np.nanmin(y) <= np.nanmax(y) <= 100
        found[name] = np.stack(each, axis=-1).clip(*((0, 100) if is_share else (-np.inf, np.inf)))
    draws |= run.goal.constants | found
    for text, tree in run.goal.trees_for(given).items():
        if set(tree.names) <= draws.keys() and set(tree.names) & found.keys():
            found[text] = tree.at(draws)
    levels = [(1 - LEVEL) / 2, (1 + LEVEL) / 2, 0.5]
    predictions: Predictions = {}
    for name, values in found.items():
        # A draw for which an expression is undefined, as log(-1) is, does not count.
        values = np.where(np.isfinite(values), values, np.nan)
        columns = {name: values.T[0]} if values.shape[-1] == 1 else by_entry(name, values)
        for title, entry in columns.items():
            if not np.isnan(entry).all(axis=1).any():
                ends = (rounded(*row) for row in np.nanquantile(entry, levels, axis=1).T.tolist())
                predictions[title] = [(median, low, high) for low, high, median in ends]
    return predictions


def _can_predict(y: np.ndarray, variables: Variables) -> bool:
    given = y[np.isfinite(y)] if y.dtype != object else np.empty(0)
    return len(given) >= least_rows(variables) and bool(np.ptp(given))


def table_of(predictions: Predictions) -> str:
    """For a person to read."""
    rows = zip(*predictions.values(), strict=True)
    cells = (["{} ({} to {})".format(*map(shown, cell)) for cell in row] for row in rows)
    return text_table(([n, *row] for n, row in enumerate(cells, 1)), ["new row", *predictions])
