"""A simulator program as a `fun`."""

import math
import os
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from mads_tgp_jax._common.checks import one_of, positive_number, whole_number
from mads_tgp_jax._common.numbers import plain
from mads_tgp_jax._common.text import text_of
from mads_tgp_jax.blackbox.command import Word, listed, resolve
from mads_tgp_jax.blackbox.function import AmbiguousOutputError, SimulationError
from mads_tgp_jax.blackbox.printed import Columns, Row
from mads_tgp_jax.blackbox.program import ExternalProgram, Printed, end_of
from mads_tgp_jax.blackbox.reading import ENDS, End, Reading, read_output
from mads_tgp_jax.problem.evaluation import Outcome
from mads_tgp_jax.problem.returned import read_pair

Rows = Any  # a point in each, of numbers and labels


class Executable:
    """A program that reads a point from a file and prints its outputs.

    Each call writes the point to a new file, and runs the command with that file's path
    as a last argument, without a shell. The outputs are the last numbers that the program prints.
    A non-zero exit, a timeout or a wrong count of numbers is a failed evaluation. If the first
    five calls of a run all print the same wrong count, the run stops with a `ValueError`.

    Args:
        command: The program's path, or a list of the program and its first arguments.
        n_constraints: How many constraint values it prints beside the objective.
        n_objectives: How many objectives it prints, side by side.
        objective_index: Where the objective stands among them: 0 for first, -1 for last. Of
            several, a negative index is the last one's, and any other the first one's.
        timeout: Seconds after which the program and its children are ended.
        block_size: The most points that it takes in one file, a line each. It then prints a
            line for each.
        scratch: The folder for the input files. None is the system's temporary folder.
        output_file: Read the outputs from `<input file>.output`, and not from what it prints.
        output_line: "first" or "last": the line to read when several fit the outputs. With None,
            such lines stop the run with a `ValueError`.

    Examples:
        >>> import pathlib, sys
        >>> script = '''
        ... import sys
        ... x, y = map(float, open(sys.argv[1]).read().split())
        ... print(x**2 + y**2, 1 - x)
        ... '''
        >>> _ = pathlib.Path("simulator.py").write_text(script)
        >>> simulator = mt.Executable([sys.executable, "simulator.py"], n_constraints=1)
        >>> simulator([3, 4])
        (25.0, array([-2.]))
        >>> mt.minimize(simulator, [3, 4], method="mads", max_evals=3).nfev
        3
    """

    def __init__(
        self,
        command: Word | Sequence[Word],
        *,
        n_constraints: int = 0,
        n_objectives: int = 1,
        objective_index: int = 0,
        timeout: float | None = None,
        block_size: int = 1,
        scratch: Word | None = None,
        output_file: bool = False,
        output_line: End | None = None,
    ) -> None:
        self.n_objectives = k = whole_number("n_objectives", n_objectives, 1)
        self.columns = Columns(k + (m := whole_number("n_constraints", n_constraints, 0)))
        first = whole_number("objective_index", objective_index, -m - 1)
        if first > m:
            raise ValueError(
                f"objective_index is {objective_index}, but with n_constraints={n_constraints} "
                f"the last output has index {n_constraints}"
            )
        self._objectives = np.arange(k) + first % (m + 1)
        self.block_size = whole_number("block_size", block_size, 1)
        if output_line is not None:
            one_of("output_line", output_line, ENDS)
        self.output_line = output_line
        self._scratch = None if scratch is None else os.path.abspath(scratch)
        self._output_file = output_file
        timeout = None if timeout is None else positive_number("timeout", timeout)
        self.program = ExternalProgram(resolve(listed(command)), timeout)

    def __repr__(self) -> str:
        k = self.n_objectives
        several = f", n_objectives={k}" * (k > 1)
        return (
            f"Executable({self.program.command!r}, n_constraints={self.columns.count - k}{several})"
        )

    def __call__(self, x: ArrayLike | Mapping[str, Any]) -> tuple[Any, Float[np.ndarray, " m"]]:
        """Returns `(f, c)`. A failure raises a `RuntimeError` that gives the cause.

        Of a dict, the program gets the values in order.

        Examples:
            >>> import sys
            >>> echo = "import sys; print(open(sys.argv[1]).read())"
            >>> mt.Executable([sys.executable, "-c", echo], n_constraints=1)({"a": 1.5, "b": -2})
            (1.5, array([-2.]))
        """
        values: Any = list(x.values()) if isinstance(x, Mapping) else np.ravel(x).tolist()
        if isinstance(x, Mapping):
            values = [str(v) if isinstance(v, bool | None) else v for v in values]
        check_words(value for value in values if isinstance(value, str))
        printed = self.run([values])
        reading = self.read(printed, 1)
        if reading.ambiguity:
            raise AmbiguousOutputError(reading.ambiguity)
        (row,) = reading.rows
        if len(row) != self.columns.count:
            raise SimulationError(self.cause(printed, 1))
        return self._split(row)

    def outcomes(self, points: Rows, aborts: int | None = None) -> list[Outcome]:
        """Run the program once, on a block of points. `aborts` is as in `run`."""
        printed = self.run(points, aborts)
        rows, ambiguity, wrong_count = self.read(printed, len(points))
        if ambiguity:
            return [Outcome(error=ambiguity, exception=AmbiguousOutputError(ambiguity))] * len(
                points
            )
        failure = Outcome(error=self.cause(printed, len(points)), wrong_count=wrong_count)
        return [self.outcome(row) if len(row) == self.columns.count else failure for row in rows]

    def run(self, points: Rows, aborts: int | None = None) -> Printed:
        """Run the program on a file of the points.

        A call that has waited in a queue gives the program's count of `aborts` from before it did.
        """
        aborts = self.program.aborts if aborts is None else aborts
        for _ in range(2):
            os.makedirs(scratch := self._scratch or tempfile.gettempdir(), exist_ok=True)
            with tempfile.TemporaryDirectory("", "mads-tgp-", scratch, True) as folder:
                printed = self._run_in(Path(folder), points, aborts)
                # A failure while the folder vanished is not the point's fault, so try again.
                if os.path.isdir(folder) or (printed.outputs.strip() and not printed.cause):
                    break
        return printed

    def _run_in(self, folder: Path, points: Rows, aborts: int) -> Printed:
        path = folder / f"{folder.name}.txt"  # unique, for a program that names its files after it
        path.write_text("".join(plain(x) + "\n" for x in points), encoding="utf-8")
        printed = self.program.execute([str(path)], folder, aborts, math.inf)
        if not self._output_file:
            return printed
        if (written := Path(f"{path}.output")).exists():
            return printed._replace(outputs=text_of(written.read_bytes()))
        return printed._replace(cause=printed.cause or "it wrote no .output file")

    def outcome(self, row: Row) -> Outcome:
        """The evaluation that one point's printed outputs stand for."""
        return read_pair(self._split(row), self.n_objectives)

    def read(self, printed: Printed, points: int) -> Reading:
        """The outputs of each of the `points` that a call was given."""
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

    def _split(self, row: Row) -> tuple[Any, Float[np.ndarray, " m"]]:
        values = np.array(row, dtype=float)
        f = values[self._objectives]
        return f if len(f) > 1 else float(f[0]), np.delete(values, self._objectives)


def check_words(labels: Iterable[object]) -> None:
    """A program finds each value of a point by counting words."""
    for text in map(str, labels):
        if text.split() != [text]:
            raise ValueError(f"a program reads a label as one word, which {text!r} is not")
