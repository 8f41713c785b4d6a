"""A simulator program as a `fun`."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax._common.checks import one_of, positive_number, whole_number
from mads_tgp_jax.blackbox.function import SimulationError, read
from mads_tgp_jax.blackbox.printed import Columns, Row
from mads_tgp_jax.blackbox.program import Printed, Program, Word, end_of, resolve
from mads_tgp_jax.blackbox.reading import ENDS, End, Reading, read_output
from mads_tgp_jax.spec.evaluation import Outcome


class Executable:
    """A program that reads a point from a file and prints its outputs.

    Each call writes the point to a file of its own, and runs the command with that file's path
    as a last argument, without a shell. The outputs are the last numbers that the program prints.
    A non-zero exit, a timeout or a wrong count of numbers is a failed evaluation. If the first
    five calls of a run all print the same wrong count, the run stops with a `ValueError`.

    Args:
        command: The program's path, or a list of the program and its first arguments.
        n_constraints: How many constraint values it prints beside the objective.
        objective_index: Where the objective stands among them: 0 for first, -1 for last.
        timeout: Seconds after which the program and its children are ended.
        block_size: The most points that it takes in one file, a line each. It then prints a
            line for each.
        scratch: The folder for the input files. None is the system's temporary folder.
        output_file: Read the outputs from `<input file>.output`, and not from what it prints.
        output_line: "first" or "last": the line to read when several fit the outputs. None
            reads the last, and warns if another fits too.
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
        output_line: End | None = None,
    ) -> None:
        self.columns = Columns(1 + whole_number("n_constraints", n_constraints, 0))
        self._objective = whole_number("objective_index", objective_index, -self.columns.count)
        if self._objective >= self.columns.count:
            raise ValueError(
                f"objective_index is {objective_index}, but with n_constraints={n_constraints} "
                f"the last output has index {n_constraints}"
            )
        self.block_size = whole_number("block_size", block_size, 1)
        if output_line is not None:
            one_of("output_line", output_line, ENDS)
        self.output_line = output_line
        self._has_warned = False
        self.program = Program(
            resolve(command),
            None if timeout is None else positive_number("timeout", timeout),
            None if scratch is None else os.path.abspath(scratch),
            bool(output_file),
        )

    def __repr__(self) -> str:
        return f"Executable({self.program.command!r}, n_constraints={self.columns.count - 1})"

    def __call__(self, x: ArrayLike) -> tuple[float, Float[np.ndarray, " m"]]:
        """Returns `(f, c)`. A failure raises a `RuntimeError` that gives the cause."""
        printed = self.program.run(np.reshape(x, (1, -1)))
        reading = self.read(printed, 1)
        if reading.warning and not self._has_warned:
            self._has_warned = True
            warnings.warn(reading.warning, UserWarning, stacklevel=2)
        (row,) = reading.rows
        if len(row) != self.columns.count:
            raise SimulationError(self.cause(printed, 1))
        return self._split(row)

    def outcomes(self, points: Points) -> list[Outcome]:
        """Run the program once, on a block of points."""
        printed = self.program.run(points)
        rows, warning, wrong_count = self.read(printed, len(points))
        failure = Outcome(error=self.cause(printed, len(points)), wrong_count=wrong_count)
        outcomes = (
            self.outcome(row) if len(row) == self.columns.count else failure for row in rows
        )
        return [replace(outcome, warning=warning) for outcome in outcomes]

    def outcome(self, row: Row) -> Outcome:
        return read(self._split(row))

    def read(self, printed: Printed, points: int) -> Reading:
        if printed.cause:
            return Reading([[]] * points)
        return read_output(printed.outputs, self.columns, points, self.output_line)

    def cause(self, printed: Printed, points: int) -> str:
        """Why a point of this call has no outputs, for one that has none."""
        count, text = self.columns.count, end_of(printed.outputs)
        wanted = f"{count} number{'s' * (count > 1)}" + f" on each of {points} lines" * (points > 1)
        return printed.explain(
            printed.cause or f"expected {wanted}, but the program printed {text!r}"
        )

    def _split(self, row: Row) -> tuple[float, Float[np.ndarray, " m"]]:
        values = np.array(row, dtype=float)
        return float(values[self._objective]), np.delete(values, self._objective)
