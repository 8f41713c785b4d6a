"""A simulator program as a `fun`."""

import os
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax._common.checks import positive_number, whole_number
from mads_tgp_jax.blackbox.function import SimulationError, read
from mads_tgp_jax.blackbox.printed import last_numbers, lines_of_numbers
from mads_tgp_jax.blackbox.program import Printed, Program, Word, end_of, resolve
from mads_tgp_jax.spec.evaluation import Outcome


class Executable:
    """A program that reads a point from a file and prints its outputs.

    Each call writes the point to a file of its own, and runs the command with that file's path
    as a last argument, without a shell. The outputs are the last numbers that the program prints.
    A non-zero exit, a timeout or a wrong count of numbers is a failed evaluation.

    Args:
        command: The program's path, or a list of the program and its first arguments.
        n_constraints: How many constraint values it prints beside the objective.
        objective_index: Where the objective stands among them: 0 for first, -1 for last.
        timeout: Seconds after which the program and its children are ended.
        block_size: The most points that it takes in one file, a line each. It then prints a
            line for each.
        scratch: The folder for the input files. None is the system's temporary folder.
        output_file: Read the outputs from `<input file>.output`, and not from what it prints.
    """

    def __init__(
        self,
        command: Word | Sequence[Word],
        *,
        n_constraints: int = 0,
        objective_index: int = 0,
        timeout: float | None = None,
        block_size: int = 1,
        scratch: Word | None = None,
        output_file: bool = False,
    ) -> None:
        self._count = 1 + whole_number("n_constraints", n_constraints, 0)
        self._objective = whole_number("objective_index", objective_index, -self._count)
        if self._objective >= self._count:
            raise ValueError(
                f"objective_index is {objective_index}, but with n_constraints={n_constraints} "
                f"the last output has index {n_constraints}"
            )
        self.block_size = whole_number("block_size", block_size, 1)
        self.program = Program(
            resolve(command),
            None if timeout is None else positive_number("timeout", timeout),
            None if scratch is None else os.path.abspath(scratch),
            bool(output_file),
        )

    def __repr__(self) -> str:
        return f"Executable({self.program.command!r}, n_constraints={self._count - 1})"

    def __call__(self, x: ArrayLike) -> tuple[float, Float[np.ndarray, " m"]]:
        """Returns `(f, c)`. A failure raises a `RuntimeError` that gives the cause."""
        (values,) = self.numbers(self.program.run(np.reshape(x, (1, -1))), 1)
        if isinstance(values, str):
            raise SimulationError(values)
        return self._split(values)

    def outcomes(self, points: Points) -> list[Outcome]:
        return [
            Outcome(error=values) if isinstance(values, str) else self.outcome(values)
            for values in self.numbers(self.program.run(points), len(points))
        ]

    def outcome(self, values: list[float]) -> Outcome:
        return read(self._split(values))

    def _split(self, values: list[float]) -> tuple[float, Float[np.ndarray, " m"]]:
        return values[self._objective], np.delete(values, self._objective)

    def numbers(self, printed: Printed, points: int) -> list[list[float] | str]:
        """Each point's numbers, or why it has none."""
        if printed.cause:
            return [printed.explain(printed.cause)] * points
        count, text = self._count, printed.outputs
        rows = lines_of_numbers(text, points, count) if points > 1 else [last_numbers(text, count)]
        wanted = f"{count} number{'s' * (count > 1)}"
        wanted += f" on each of {points} lines" if rows is None else ""
        cause = printed.explain(f"expected {wanted}, but the program printed {end_of(text)!r}")
        return [row if len(row) == count else cause for row in rows or [[]] * points]
