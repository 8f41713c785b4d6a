"""How a search for a tree asks the device about leaves.

A routine is a generator. It yields a list of questions and is sent their answers, so it reads as
plain code, while the routines of all searches share each call to the device.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Float

from mads_tgp_jax._common.arrays import Values
from mads_tgp_jax.tgp.data import RowNumbers
from mads_tgp_jax.tgp.leaves.parameters import Normal
from mads_tgp_jax.tgp.trees.moves import Scores
from mads_tgp_jax.tgp.trees.space import Node, TreeSpace

T = TypeVar("T")


class Searcher(NamedTuple):
    """What the routines of one search draw on."""

    space: TreeSpace
    prior: Normal  # of a leaf's unconstrained sites
    rng: np.random.Generator


class Scored(NamedTuple):
    """A subtree, and roughly the log of its posterior probability."""

    node: Node
    value: float


class Query(NamedTuple):
    """Asks for the `Scores` of points in some order, under the unconstrained sites `z`."""

    rows: RowNumbers
    z: np.ndarray

    def answer(self, *fields: Any) -> Any:
        """From this query's row of each of the device's results, without the padding."""
        return Scores(fields[0][: len(self.rows) + 1], *fields[1:])


class Probe(Query):
    """Asks for an `Expansion` in place of scores. It costs about six times as much."""

    def answer(self, *fields: Any) -> Any:
        return Expansion(*fields[:3], *(values[: len(self.rows)] for values in fields[3:]))


class Expansion(NamedTuple):
    """A leaf's log posterior to second order in its sites z, and how it predicts at that z."""

    log_density: Any
    gradient: Float[np.ndarray, " sites"]
    information: Float[np.ndarray, "sites sites"]  # minus the Hessian, without the prior's part
    errors: Values  # of each point, when the leaf's other points predict it
    variances: Values  # that the leaf expects of those errors


Routine: TypeAlias = Generator[Sequence[Query], list[Any], T]


def run_together(
    routines: Sequence[Routine[T]], answer: Callable[[list[tuple[int, Query]]], list[Any]]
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
        queries = [(number, query) for number, listed in asked.items() for query in listed]
        answers = iter(answer(queries) if queries else ())
        replies = {number: [next(answers) for _ in listed] for number, listed in asked.items()}
    return results
