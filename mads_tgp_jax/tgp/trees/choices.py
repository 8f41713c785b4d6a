"""The options `tree_prior` and `input_weights`: the priors that ship, and the reading of any.

A function of the depth alone runs in Python. Any other prior is a `CellPrior`. A node's probability
of a split is the product of the two.
"""

import functools
import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro import handlers

from mads_tgp_jax._common.checks import one_of
from mads_tgp_jax.tgp.device import ONE_AT_A_TIME, float64
from mads_tgp_jax.tgp.trees.cells import Cell, CellPrior, as_rule


def mondrian(cell: Cell) -> dict[str, Any]:
    """Cuts fall evenly on the sides of the box, as in a Mondrian process (Roy and Teh, 2009).

    That process spends its lifetime along each branch. Here a cell at depth q has the 1 / (1 + q)
    of it that q evenly random cuts leave on average.
    """
    widths = cell.upper - cell.lower
    lifetime = numpyro.sample("lifetime", dist.Exponential(float(len(widths))))
    split = -jnp.expm1(-lifetime * widths.sum() / (1 + cell.depth))
    return {"split": split, "inputs": widths, "cuts": lambda cut: cut.above - cut.below}


TREE_PRIORS = {"mondrian": mondrian}


def check(prior: Any, deepest: int) -> None:
    """Raises for a `tree_prior` that is wrong whatever the data."""
    if isinstance(prior, str):
        one_of("tree_prior, unless it is a function,", prior, TREE_PRIORS)
    elif not callable(prior):
        raise TypeError(f"tree_prior must be a function of the depth or the cell, not {prior!r}")
    elif _of_depth(prior):
        for depth in range(deepest + 1):
            if not 0 <= (value := prior(depth)) < 1:
                raise ValueError(f"tree_prior({depth}) is {value}, but must be in [0, 1)")


def read(prior: Any, weights: Any, n: int) -> tuple[Callable[[int], float], CellPrior | None]:
    """The part that rests on the depth alone, and the rest."""
    is_sparse = weights == "dirichlet"
    if _of_depth(prior):
        return prior, _built_in(None, True, n) if is_sparse else None
    if not isinstance(prior, CellPrior):
        prior = (_built_in if isinstance(prior, str) else _traced)(prior, is_sparse, n)
    return lambda depth: 1.0, prior


def frozen(prior: Any, weights: Any, n: int) -> Any:
    """For later fits, which a change to what the user's function reads must not reach."""
    if isinstance(prior, str):
        return prior
    # The model's checks call a function at each depth, so the cache keeps its present values.
    return functools.cache(prior) if _of_depth(prior) else read(prior, weights, n)[1]


def _of_depth(prior: Any) -> bool:
    """Whether it is a function that takes no `cell`, and has no sites."""
    if not callable(prior) or _takes_cell(prior):
        return False
    try:
        with ONE_AT_A_TIME, _Stop():
            prior(0)
    except _StatementError:
        return False
    except AttributeError as error:
        if error.name in Cell._fields:
            raise TypeError("tree_prior gets the cell only as an argument named `cell`") from error
        raise
    return True


class _StatementError(Exception):
    """A function has made a NumPyro statement."""


class _Stop(handlers.Messenger):
    def process_message(self, message: dict[str, Any]) -> None:
        raise _StatementError


def _takes_cell(prior: Callable[..., Any]) -> bool:
    while isinstance(prior, handlers.Messenger):
        prior = prior.fn
    with suppress(ValueError):  # Some functions that are written in C have no signature.
        return "cell" in inspect.signature(prior).parameters
    return False


def _traced(prior: Any, is_sparse: bool, n: int) -> CellPrior:
    """A sparse one learns which few inputs to split, by Dirichlet weights (Linero, 2018)."""
    prior = TREE_PRIORS[prior] if isinstance(prior, str) else prior or (lambda cell: 1.0)

    def model(cell: Cell) -> dict[str, Any]:
        rule = as_rule(prior(cell if _takes_cell(prior) else cell.depth))
        if not is_sparse:
            return rule
        shares = numpyro.sample("input_weights", dist.Dirichlet(jnp.full(n, 1 / n)))
        return rule | {"inputs": shares * jnp.asarray(rule.get("inputs", 1.0))}

    try:
        with float64():
            return CellPrior(model, n)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "a tree_prior with a cell or with sites is traced by JAX: write it with jax.numpy, "
            "and with jnp.where in place of `if`"
        ) from error


# A built-in prior never changes, so it is read once.
_built_in = functools.lru_cache(maxsize=64)(_traced)
