"""Reading what the user's function returned: `f`, the pair `(f, c)`, or outputs by name."""

import contextlib
import reprlib
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from mads_tgp_jax._common.arrays import MISSING_SIZE
from mads_tgp_jax._common.frames import fields_of
from mads_tgp_jax._common.rows import unmasked
from mads_tgp_jax.problem.evaluation import Outcome
from mads_tgp_jax.problem.outputs import names_of, row_of, without_missing

MISSING = "missing: "  # begins the error of an outcome that lacks an output
MOST_UNREAD = 1000  # entries of a vector that is recorded though the goal does not read it


class UnreadableError(TypeError):
    """`fun` returned something that cannot be the problem's outputs."""


def read_pair(returned: Any, objectives: int = 1) -> Outcome:
    """Interpret `f` or `(f, c)`. With several `objectives`, `f` is a sequence."""
    if returned is None:
        return Outcome(error="fun returned None")
    if isinstance(returned, Mapping):
        raise UnreadableError(
            f"the outputs have the names {reprlib.repr(list(returned))}: say which to optimize, "
            "as in objectives={'lift': 'max'}"
        )
    try:
        f, c = (_one_objective if objectives == 1 else _several)(returned, objectives)
        values = np.concatenate([f, _numbers(() if c is None else c)])
    except (TypeError, ValueError, OverflowError) as error:
        wanted = "a number f" if objectives == 1 else f"a sequence f of {objectives} objectives"
        raise UnreadableError(
            f"fun must return {wanted}, or a pair (f, c) with c a sequence of numbers; "
            f"it returned {reprlib.repr(returned)}"
            + ". For several objectives, give n_objectives"
            * (objectives == 1)
        ) from error
    f, c = without_missing(f if objectives > 1 else f[0], values[objectives:])
    missing, names = np.isnan(row_of(f, c)), names_of(objectives, len(c))
    causes = [f"{names[i]} is {values[i]:g}" for i in np.flatnonzero(missing)]
    cause = MISSING + ", ".join(causes) if causes else None
    return Outcome(error=cause) if missing.all() else Outcome(f, c, cause)


def read_named(
    returned: Any,
    names: Sequence[str],
    texts: Collection[str] = (),
    bare: Sequence[str | None] = (None, None),
) -> Outcome:
    """Interpret outputs by name. The goal's `names` and `texts` must be numbers or vectors.

    `bare` has the name of a number that comes without one, and of such a vector; or None.
    """
    if returned is None or (isinstance(returned, float) and np.isnan(returned)):
        return Outcome(error=f"fun returned {returned}")
    given = fields_of(returned)
    size = len(returned) if isinstance(returned, list | tuple) else getattr(returned, "size", 1)
    if given is None and (sole := bare[isinstance(size, int) and size > 1]) is not None:
        given = {sole: returned}
    if given is None:
        raise UnreadableError(
            f"fun must return a dict with {names}; it returned {reprlib.repr(returned)}"
        )
    outputs: dict[str, Any] = {}
    for name, value in given.items():
        is_read = name in names or name in texts
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            output = float(value) if isinstance(value, float) else as_output(value)
            if is_read or np.size(output) <= MOST_UNREAD:
                outputs[str(name)] = output
        if is_read and name not in outputs:
            raise UnreadableError(f"the output {name!r} is {reprlib.repr(value)}, not a number")
        if isinstance(value, str):
            outputs[str(name)] = value
    dropped = [name for name in given if str(name) not in outputs]
    kept = f"numbers, text and vectors of up to {MOST_UNREAD} entries"
    warning = f"only {kept} are recorded, and so not {dropped}" if dropped else None
    return Outcome(outputs=outputs, warning=warning)


def as_output(value: Any) -> Any:
    """A float, or a flat vector of several. One without entries is missing."""
    entries = _numbers(value)
    return entries if len(entries) > 1 else float(entries[0] if len(entries) else np.nan)


def _one_objective(returned: Any, _: int) -> tuple[Any, Any]:
    is_pair = isinstance(returned, tuple | list) and len(returned) == 2
    f, c = returned if is_pair else (returned, None)
    return _numbers(f).reshape(1), c


def _several(returned: Any, count: int) -> tuple[Any, Any]:
    """`(1, [2])` is one objective and a constraint, and must not pass for two objectives."""
    is_list = isinstance(returned, tuple | list)
    is_nested = is_list and any(isinstance(v, tuple | list) or np.ndim(v) for v in returned)
    f, c = returned if is_nested else (returned, None)
    if len(f := _numbers(f)) == 1 and not np.abs(f[0]) < MISSING_SIZE:
        return np.repeat(f, count), c
    return f.reshape(count), c


def _numbers(value: Any) -> Float[np.ndarray, " size"]:
    if isinstance(value, tuple | list) and not all(isinstance(item, float) for item in value):
        return np.concatenate([_numbers(item) for item in value])
    array = np.asarray(unmasked(value))
    if array.dtype.kind in "cSU":
        raise TypeError("not real numbers")
    return array.astype(float).ravel()
