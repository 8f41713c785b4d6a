"""The outputs as the search sees them.

MADS and the models work in *standard form*: a point's outputs are a row with the objective f and
then the constraints c, each of which holds at or below 0, and NaN marks a missing value. The
functions here are the only code that knows that layout and that sign.

An equality c = 0 becomes two smooth inequalities: c - tolerance in its own place, and its *mirror*,
-c - tolerance, after all the others.
"""

from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from mads_tgp_jax._common.arrays import MISSING_SIZE

OBJECTIVE = 0  # its column in a row of outputs
CONSTRAINTS = slice(1, None)  # their columns

Constraints: TypeAlias = Float[np.ndarray, "*points m"]


def row_of(f: Any, c: Float[np.ndarray, " m"]) -> Float[np.ndarray, " outputs"]:
    return np.append(f, c)


def objective(outputs: np.ndarray) -> Any:
    """The objective's entry of a row of outputs, or its column of a table."""
    return outputs[..., OBJECTIVE][()]


def constraints(outputs: np.ndarray) -> np.ndarray:
    """The constraints' entries of a row of outputs, or their columns of a table."""
    return outputs[..., CONSTRAINTS]


def column_of(constraint: int) -> int:
    """Where `c[constraint]` stands in a row of outputs."""
    return CONSTRAINTS.start + constraint


def names_of(objectives: int, count: int) -> list[str]:
    """Of the objectives, and of `count` constraints."""
    first = [f"f[{i}]" for i in range(objectives)] if objectives > 1 else ["f"]
    return first + [f"c[{j}]" for j in range(count)]


def without_missing(
    f: Any, c: Float[np.ndarray, " m"], size: float = MISSING_SIZE
) -> tuple[Any, Float[np.ndarray, " m"]]:
    """With NaN for each value that is too large to be meant.

    A constraint that is hugely negative is kept, since it says all that matters: it holds.
    """
    f = np.where(np.abs(f) < size, f, np.nan)
    return f if f.ndim else float(f), np.where(c < size, c, np.nan)


def satisfied(c: Any) -> Any:
    """For each value, whether its constraint holds. False for a missing one."""
    return c <= 0


def violated(c: Any) -> Any:
    """For each value, whether its constraint is broken. False for a missing one."""
    return c > 0


def feasible(c: Constraints) -> Bool[np.ndarray, "*points"]:
    """For each point, whether all of its constraints were given and hold."""
    return np.all(satisfied(c), axis=-1)


def violation(c: Constraints) -> Float[np.ndarray, "*points"]:
    """h of the paper's equation (2.2): the sum of squared violations, over the values given."""
    excess = np.fmax(c, 0.0)
    # The square of a tiny violation underflows, and must not pass for feasible.
    return (excess**2).sum(axis=-1) + np.finfo(float).tiny * excess.any(axis=-1)


def complete(f: Any, c: Constraints) -> Bool[np.ndarray, "*points"]:
    """For each point, whether it gave every output."""
    lacks_f = np.isnan(f).any(axis=-1) if np.ndim(f) == c.ndim else np.isnan(f)
    return ~(lacks_f | np.isnan(c).any(axis=-1))


def shortfall(f: Any, c: Float[np.ndarray, " m"], unrelaxable: Any) -> tuple[float, ...]:
    """How far a point is from feasible, as a tuple to compare: all zeros if it is feasible.

    In order: the unrelaxable values missing, their violation, all values missing, and h.
    """
    hard = c[list(unrelaxable)]
    missing = np.isnan(c).sum() + np.isnan(f).sum()
    return np.isnan(hard).sum(), float(violation(hard)), missing, float(violation(c))
