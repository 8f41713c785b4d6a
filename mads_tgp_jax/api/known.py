"""Points that were evaluated elsewhere, as the user gives them."""

import os
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.blackbox.function import read
from mads_tgp_jax.engine.journal_format import read_journal
from mads_tgp_jax.engine.options import Known
from mads_tgp_jax.spec.evaluation import Outcome

_FORMS = "a history, a journal's path, (X, f) or (X, f, c)"


def check_known(known: Any, n: int) -> Known:
    if known is None:
        return ()
    if isinstance(known, str | os.PathLike):
        pairs = [(record.x, record.outcome) for record in read_journal(known).records]
    else:
        pairs = _from_arrays(getattr(known, "history", known), n)
    if any(x.shape != (n,) or not np.isfinite(x).all() for x, _ in pairs):
        raise ValueError(f"each known point must be {n} finite numbers, like x0 and bounds")
    return tuple(pairs)


def _from_arrays(known: Any, n: int) -> list[tuple[Point, Outcome]]:
    parts = (known.x, known.f, known.c) if hasattr(known, "step") else known
    if not isinstance(parts, tuple | list) or len(parts) not in (2, 3):
        raise TypeError(f"known must be {_FORMS}")
    try:
        x, f, *rest = (np.array(part, dtype=float, ndmin=1) for part in parts)
    except (TypeError, ValueError) as error:
        raise ValueError(f"known must be {_FORMS}, with arrays of numbers: {error}") from error
    x = x.reshape(-1, n) if x.ndim == 1 and (n == 1 or x.size in (0, n)) else x
    c = rest[0] if rest else np.empty((len(x), 0))
    if not len(x) == f.size == len(c):
        raise ValueError(f"known has {len(x)} points, {f.size} values of f and {len(c)} rows of c")
    return [(point, read(outputs)) for point, *outputs in zip(x, f.ravel(), c, strict=True)]
