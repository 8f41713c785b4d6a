"""What each output of a blackbox means, and what "feasible" is.

MADS and the models work in *standard form*: a point's outputs are a row with the objective f and
then the constraints c, each of which holds at or below 0, and NaN marks a missing value. The
functions here are the only code that knows that layout and that sign. `OutputSpec` holds what the
user said of the outputs, and brings them to standard form.

An equality c = 0 becomes two smooth inequalities: c - tolerance in its own place, and its *mirror*,
-c - tolerance, after all the others.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from mads_tgp_jax._common.arrays import MISSING_SIZE

if TYPE_CHECKING:
    from mads_tgp_jax.problem.goal import Goal

_TINY_TOLERANCE = 1e-12  # above NOMAD's, which the command always uses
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


def without_missing(f: Any, c: Float[np.ndarray, " m"]) -> tuple[Any, Float[np.ndarray, " m"]]:
    """With NaN for each value that is too large to be meant.

    A constraint that is hugely negative is kept, since it says all that matters: it holds.
    """
    f = np.where(np.abs(f) < MISSING_SIZE, f, np.nan)
    return f if f.ndim else float(f), np.where(c < MISSING_SIZE, c, np.nan)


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


@dataclass(frozen=True)
class SharedTolerance:
    """Some constraints hold together while Σ max(c, 0)^power is at most `limit`.

    Of an equality, the sum takes the size.
    """

    limit: float
    power: int
    sharing: tuple[bool, ...]  # for each constraint, whether it is in the sum
    least: float  # Every constraint holds up to this.

    def of(self, c: Constraints) -> Constraints:
        """Each constraint's tolerance: what the violations of the others leave of the limit."""
        used = np.where(self.sharing, np.fmax(c, 0.0), 0.0) ** self.power
        left = np.maximum(self.limit - (used.sum(axis=-1, keepdims=True) - used), 0.0)
        return np.maximum(np.where(self.sharing, left ** (1 / self.power), 0.0), self.least)


Tolerance: TypeAlias = float | tuple[float, ...] | SharedTolerance


@dataclass(frozen=True)
class OutputSpec:
    """The roles of one problem's outputs. Its methods take `c` as the blackbox gave it."""

    unrelaxable: tuple[int, ...] = ()  # indices into c
    tolerance: Tolerance = 0.0  # A constraint holds up to this; one, or one each.
    equalities: tuple[int, ...] = ()  # indices into c
    equality_tolerance: tuple[float, ...] = ()  # one for each of those
    objectives: int = 1
    goal: "Goal | None" = None  # if the outputs have names

    def signed(self, f: Any) -> Any:
        """From the owner's signs to the search's, or back."""
        return f if self.goal is None else self.goal.signed(f)

    def titles(self, count: int) -> list[str]:
        """Of the objectives, and of `count` constraints."""
        if self.goal is None:
            return names_of(self.objectives, count)
        return [*self.goal.objectives, *map(str, self.goal.limits)]

    def folded(self, c: Constraints) -> Constraints:
        """With each equality's size in place of its value."""
        return np.where(np.isin(np.arange(c.shape[-1]), self.equalities), np.abs(c), c)

    def standard(self, c: Constraints) -> Constraints:
        """How far each value, or an equality's size, is above its tolerance."""
        if not c.shape[-1]:  # A failure has no values.
            return c
        return self.folded(c) - self.tolerances(c)

    def tolerances(self, c: Constraints) -> Constraints:
        """Of each value. An equality that shares a limit has at least its own tolerance."""
        limit, equal = self.tolerance, list(self.equalities)
        if isinstance(limit, SharedTolerance):
            each = limit.of(self.folded(c))
            shared = each[..., equal] * np.array(limit.sharing)[equal]
            each[..., equal] = np.maximum(shared, self.equality_tolerance)
        else:
            each = np.zeros(c.shape) + limit
            each[..., equal] = self.equality_tolerance
        return each

    def largest_violation(self, c: Float[np.ndarray, " m"]) -> float:
        """SciPy's `maxcv`."""
        return float(self.folded(c).max(initial=0.0))

    def feasible(self, c: Constraints) -> Bool[np.ndarray, "*points"]:
        return feasible(self.standard(c))

    def violated(self, c: Constraints) -> Bool[np.ndarray, "*points m"]:
        return violated(self.standard(c))

    def violation(self, c: Constraints) -> Float[np.ndarray, "*points"]:
        return violation(self.standard(c))

    def rank(self, f: Any, c: Float[np.ndarray, " m"]) -> tuple[float, ...]:
        """Orders complete results, best first. The first is a run's answer."""
        return *shortfall(f, self.standard(c), self.unrelaxable), *np.ravel(f)

    def misfit(self, count: int) -> str | None:
        """Why a blackbox with `count` constraints cannot be this problem's, if it cannot."""
        if (last := max(self.unrelaxable, default=-1)) >= count:
            return f"unrelaxable names c[{last}], but there are {count} constraints"
        if (last := max(self.equalities, default=-1)) >= count:
            return f"equalities names c[{last}], but there are {count} constraints"
        if isinstance(self.tolerance, tuple) and len(self.tolerance) != count:
            given = len(self.tolerance)
            return f"constraint_tolerance has {given} values, but there are {count} constraints"
        if isinstance(self.tolerance, SharedTolerance) and len(self.tolerance.sharing) != count:
            return f"the tolerance is shared by another number of constraints than {count}"
        return None


class Standardizer:
    """Brings a run's constraints to standard form, one evaluation after another.

    A value of -1e20 or less, such as -inf, would ruin any model. It gets a stand-in: minus the
    largest size that its constraint has shown. A constraint that has never held by a finite margin
    gets -1 each time, so that the models treat it as a flag.
    """

    def __init__(self, spec: OutputSpec) -> None:
        self._spec = spec
        self._size: Any = 0.0
        self._had_margin: Any = False

    def __call__(self, given: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
        if len(given) == 0:
            return given
        c, ordinary = self._spec.standard(given), np.abs(given) < MISSING_SIZE
        # The models know a clipped constraint by its exact zeros, so a tiny tolerance spares them.
        c = np.where((given == 0) & (c > -_TINY_TOLERANCE), 0.0, c)
        self._size = np.where(ordinary, np.maximum(self._size, np.abs(c)), self._size)
        self._had_margin = self._had_margin | (ordinary & (given < 0))
        c = np.where(given <= -MISSING_SIZE, -np.where(self._had_margin, self._size, 1.0), c)
        equal = list(self._spec.equalities)
        tolerance = self._spec.tolerances(given)[equal]
        signed = np.where(ordinary, given, np.nan)[equal]
        c[equal] = signed - tolerance
        return np.append(c, -signed - tolerance)


def check_tolerance(given: Any, name: str = "constraint_tolerance") -> float | tuple[float, ...]:
    """As `OutputSpec` takes it."""
    wanted = f"{name} must be a number of at least 0, or one for each constraint"
    try:
        values = np.asarray(given)
    except ValueError:
        raise ValueError(f"{wanted}, not {given!r}") from None
    if values.dtype.kind not in "fiu":
        raise TypeError(f"{wanted}, not {given!r}")
    if values.ndim > 1 or not ((values >= 0) & (values < MISSING_SIZE)).all():
        raise ValueError(f"{wanted}, not {given!r}")
    return tuple(values.astype(float).tolist()) if values.ndim else float(values)


def check_equalities(indices: tuple[int, ...], tolerance: Any) -> dict[str, Any]:
    """Those two fields of `OutputSpec`, in the order of c."""
    given = check_tolerance(tolerance, "equality_tolerance")
    each = given if isinstance(given, tuple) else (given,) * len(indices)
    if len(each) != len(indices):
        raise ValueError(
            f"equality_tolerance has {len(each)} values, but there are {len(indices)} equalities"
        )
    if len(set(indices)) < len(indices):
        raise ValueError(f"equalities names a constraint twice: {list(indices)}")
    if not all(each):
        raise ValueError("equality_tolerance must be positive, as no search can hit 0 exactly")
    order = sorted(range(len(each)), key=indices.__getitem__)
    return {
        "equalities": tuple(sorted(indices)),
        "equality_tolerance": tuple(each[i] for i in order),
    }


def shortfall(f: Any, c: Float[np.ndarray, " m"], unrelaxable: Any) -> tuple[float, ...]:
    """How far a point is from feasible, as a tuple to compare: all zeros if it is feasible.

    In order: the unrelaxable values missing, their violation, all values missing, and h.
    """
    hard = c[list(unrelaxable)]
    missing = np.isnan(c).sum() + np.isnan(f).sum()
    return np.isnan(hard).sum(), float(violation(hard)), missing, float(violation(c))
