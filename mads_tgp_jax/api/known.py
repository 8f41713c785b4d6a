"""Points that were evaluated elsewhere, as the user gives them."""

import os
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.blackbox.function import read
from mads_tgp_jax.engine.history import History
from mads_tgp_jax.engine.journal_format import read_journal
from mads_tgp_jax.engine.options import Known
from mads_tgp_jax.engine.spreadsheet import is_table, read_csv
from mads_tgp_jax.spec.evaluation import Outcome
from mads_tgp_jax.spec.naming import Naming

_FORMS = "a history, the path of a journal or of a history's CSV file, (X, f) or (X, f, c)"


def check_known(known: Any, n: int, naming: Naming, objectives: int) -> Known:
    if known is None:
        return ()
    known = getattr(known, "history", known)
    theirs = known.naming if isinstance(known, History) else Naming()
    if isinstance(known, str | os.PathLike):
        known = os.path.expanduser(known)
        if is_table(known):
            return tuple(read_csv(known, n, naming, objectives))
        contents = read_journal(known)
        pairs, theirs = [(r.x, r.outcome) for r in contents.records], contents.naming
    else:
        pairs = _from_arrays(known, n, naming, objectives)
    if naming.names and theirs.names and set(naming.names) != set(theirs.names):
        raise ValueError(f"known has the variables {theirs.names}, not {naming.names}")
    if any(x.shape != (n,) or not np.isfinite(x).all() for x, _ in pairs):
        raise ValueError(f"each known point must be {n} finite numbers, like x0 and bounds")
    points = naming.adopted(np.reshape([x for x, _ in pairs], (-1, n)), theirs)
    return tuple((x, outcome) for x, (_, outcome) in zip(points, pairs, strict=True))


def _from_arrays(known: Any, n: int, naming: Naming, k: int) -> list[tuple[Point, Outcome]]:
    if hasattr(known, "columns"):
        raise TypeError(f"known must be {_FORMS}: give a table as (table, table['f'])")
    parts = (known.x, known.f, known.c) if hasattr(known, "step") else known
    if not isinstance(parts, tuple | list) or len(parts) not in (2, 3):
        raise TypeError(f"known must be {_FORMS}")
    if not isinstance(known, History):  # which says itself what its indices stand for
        parts = naming.vectors("a known point", parts[0]), *parts[1:]
    try:
        x, f, *rest = (np.array(part, dtype=float, ndmin=1) for part in parts)
    except (TypeError, ValueError) as error:
        raise ValueError(f"known must be {_FORMS}, with arrays of numbers: {error}") from error
    x = x.reshape(-1, n) if x.ndim == 1 and (n == 1 or x.size in (0, n)) else x
    c = rest[0] if rest else np.empty((len(x), 0))
    if not len(x) == f.size / k == len(c) or (k > 1 and f.size and f.shape[-1] != k):
        each = f", for {k} objectives in each row" * (k > 1)
        raise ValueError(
            f"known has {len(x)} points, {f.size} values of f and {len(c)} rows of c{each}"
        )
    return [(point, read(own, k)) for point, *own in zip(x, f.reshape(-1, k), c, strict=True)]
