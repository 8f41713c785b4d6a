"""When the constraints count as satisfied, and how they are brought to standard form."""

from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from mads_tgp_jax._common.arrays import MISSING_SIZE
from mads_tgp_jax.problem.outputs import Constraints, feasible, shortfall, violated, violation

EQUALITY_TOLERANCE = 1e-6  # the default, for a quantity of about size 1
_TINY_TOLERANCE = 1e-12  # above NOMAD's, which the command always uses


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
class Feasibility:
    """The role and the tolerance of each constraint. Methods take `c` as the blackbox gave it."""

    unrelaxable: tuple[int, ...] = ()  # indices into c
    tolerance: Tolerance = 0.0  # A constraint holds up to this; one for all, or one each.
    equalities: tuple[int, ...] = ()  # indices into c
    equality_tolerance: tuple[float, ...] = ()  # one for each of those
    # Those whose tolerance the user left open, and which so follows their size. See `scaled`.
    unscaled: tuple[int, ...] = ()
    known: tuple[int, ...] = ()  # those on the variables alone, which the domain keeps
    missing_size: ClassVar[float] = MISSING_SIZE  # A value of this size or more counts as missing.

    def folded(self, c: Constraints) -> Constraints:
        """With each equality's size in place of its value."""
        return np.where(np.isin(np.arange(c.shape[-1]), self.equalities), np.abs(c), c)

    def standard(self, c: Constraints) -> Constraints:
        """How far each value, or an equality's size, is above its tolerance."""
        if not c.shape[-1]:  # A failure has no values.
            return c
        return self.folded(c) - self.tolerances(c)

    def tolerances(self, c: Constraints) -> Constraints:
        """Of each value. An equality that shares a limit has at least its `equality_tolerance`."""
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


def default_tolerance(size: float) -> float:
    """For an equality of quantities of this size: 1e-6, but from 1e-9 to 1e-5 of the size."""
    if not 0 < size < np.inf:
        return EQUALITY_TOLERANCE
    decade = int(np.floor(np.log10(size)))
    return float(f"1e{min(max(-6, decade - 9), decade - 5)}")


class Standardizer:
    """Brings a run's constraints to standard form, one evaluation after another.

    A hugely negative value, such as -inf, would ruin any model. It gets a stand-in: minus the
    largest size that its constraint has shown. A constraint that has never held by a finite margin
    gets -1 each time, so that the models treat it as a flag.
    """

    def __init__(self, feasibility: Feasibility) -> None:
        self._feasibility = feasibility
        self._size: Any = 0.0
        self._had_margin: Any = False

    def __call__(self, given: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
        if len(given) == 0:
            return given
        huge = self._feasibility.missing_size
        c, ordinary = self._feasibility.standard(given), np.abs(given) < huge
        # The models know a clipped constraint by its exact zeros, so a tiny tolerance spares them.
        c = np.where((given == 0) & (c > -_TINY_TOLERANCE), 0.0, c)
        self._size = np.where(ordinary, np.maximum(self._size, np.abs(c)), self._size)
        self._had_margin = self._had_margin | (ordinary & (given < 0))
        c = np.where(given <= -huge, -np.where(self._had_margin, self._size, 1.0), c)
        if known := list(self._feasibility.known):  # There is nothing to learn about those.
            c[known] = np.where(c[known] <= 0, -1.0, c[known])
        equal = list(self._feasibility.equalities)
        tolerance = self._feasibility.tolerances(given)[equal]
        signed = np.where(ordinary, given, np.nan)[equal]
        c[equal] = signed - tolerance
        return np.append(c, -signed - tolerance)


def check_tolerance(given: Any, name: str = "constraint_tolerance") -> float | tuple[float, ...]:
    """As `Feasibility` takes it."""
    wanted = f"{name} must be a number of at least 0, or one for each constraint"
    try:
        values = np.asarray(given)
    except ValueError:
        raise ValueError(f"{wanted}, not {given!r}") from None
    if values.dtype.kind not in "fiu":
        raise TypeError(f"{wanted}, not {given!r}")
    if values.ndim > 1 or not ((values >= 0) & (values < np.inf)).all():
        raise ValueError(f"{wanted}, not {given!r}")
    return tuple(values.astype(float).tolist()) if values.ndim else float(values)


def check_equalities(indices: tuple[int, ...], tolerance: Any) -> dict[str, Any]:
    """Those two fields of `Feasibility`, in the order of c."""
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
