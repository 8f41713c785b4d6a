"""How code on the host asks the device to score leaves.

A routine is a generator. It yields a list of leaves and is sent their scores, so it reads as plain
code, while the routines of all chains share each call to the device.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from mads_tgp_jax._common.arrays import Values
from mads_tgp_jax.tgp.data import RowNumbers

T = TypeVar("T")


class Query(NamedTuple):
    """Points in some order, and unconstrained hyperparameters."""

    rows: RowNumbers
    z: np.ndarray


class Score(NamedTuple):
    """The answer to a query."""

    prefixes: Values  # the log likelihood of the first 0, 1, 2, ... points
    log_prior: float  # of z


Routine: TypeAlias = Generator[list[Query], list[Score], T]


def run_together(
    routines: Sequence[Routine[T]], answer: Callable[[list[tuple[int, Query]]], list[Score]]
) -> list[T]:
    """Their results. `answer` gets the queries of a round, each with its routine's number."""
    results: list[Any] = [None] * len(routines)
    replies: dict[int, Any] = dict.fromkeys(range(len(routines)))
    while replies:
        asked = {}
        for number, reply in replies.items():
            try:
                asked[number] = routines[number].send(reply)
            except StopIteration as finished:
                results[number] = finished.value
        queries = [(number, query) for number, own in asked.items() for query in own]
        scores = iter(answer(queries) if queries else ())
        replies = {number: [next(scores) for _ in own] for number, own in asked.items()}
    return results
