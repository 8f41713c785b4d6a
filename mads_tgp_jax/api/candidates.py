"""The argument `candidates`, and the arguments that it cannot be combined with."""

from types import SimpleNamespace

import numpy as np

from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax._common.frames import fields_of, is_table
from mads_tgp_jax.io.candidates import read_candidates
from mads_tgp_jax.variables.bounds import admit
from mads_tgp_jax.variables.variables import Variables

_OF_A_BOX = ("bounds", "granularity", "initial_frame", "cheap")


def candidates_of(given: SimpleNamespace) -> tuple[Variables, Points]:
    """The variables and the starts. `given` has the arguments of `minimize`."""
    refused = [name for name in _OF_A_BOX if getattr(given, name) is not None]
    refused += ["searches"] * bool(given.searches)
    refused += [f"the method {given.method!r}"] * (given.method != "hybrid")
    if refused:
        raise ValueError(
            f"{refused[0]} cannot be used with candidates, whose rows are all there is"
        )
    variables = read_candidates(given.candidates)
    if not (given.x0 is None or is_table(given.x0) or fields_of(given.x0)):
        raise TypeError("with candidates, x0 is a row as a dict, or a list or a frame of rows")
    starts = [] if given.x0 is None else variables.vectors("x0", given.x0)
    rows = [admit("x0", x, variables.box) for x in starts]
    return variables, np.reshape(rows, (len(rows), len(variables)))
