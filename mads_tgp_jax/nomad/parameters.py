"""A parameter file, read into a run."""

import math
import secrets
from dataclasses import replace
from pathlib import Path
from typing import Any

from mads_tgp_jax.api.minimize import DEFAULTS, options_from
from mads_tgp_jax.api.options import SMALLEST_MESH
from mads_tgp_jax.blackbox.reading import End
from mads_tgp_jax.engine.options import Options
from mads_tgp_jax.nomad.feasibility import read_tolerances
from mads_tgp_jax.nomad.outputs import Outputs
from mads_tgp_jax.nomad.simulator import Simulator
from mads_tgp_jax.nomad.table import KeywordTable
from mads_tgp_jax.nomad.variables import read_dimension, read_stopping_sizes, read_variables
from mads_tgp_jax.problem.feasibility import EQUALITY_TOLERANCE, check_equalities
from mads_tgp_jax.problem.goal import PairGoal
from mads_tgp_jax.search.methods import DEFAULT_METHOD

_DEFAULT_BUDGET = DEFAULTS["max_evals"]
_FREE = 1e-15  # the cost of a surrogate program that has none stated


class ParameterFile:
    """A parameter file as a run's options, program and output files.

    Making one checks the whole file and writes nothing. Its arguments override the file's values.
    With `checks_only` no run will follow, so the method need not suit the problem.
    """

    def __init__(
        self,
        path: Path,
        *,
        timeout: float | None = None,
        seed: int | None = None,
        max_evals: int | None = None,
        output_line: End | None = None,
        solution_outputs: bool = False,
        equality_tolerance: float | None = None,
        checks_only: bool = False,
        **arguments: Any,
    ) -> None:
        self._table = table = KeywordTable(path)
        self.notices = table.notices
        n = read_dimension(table)
        self.simulator = Simulator(table, timeout, output_line)
        seed = self._seed() if seed is None else seed
        # A random seed is left out of the journal's name, so that the same command finds it again.
        seed_in_name = "" if seed is None else f".{seed}"
        self.journal = table.folder / f"{path.stem}{seed_in_name}.journal.jsonl"
        seed = secrets.randbelow(2**31) if seed is None else seed
        kinds = self.simulator.kinds
        tolerance, equality_tolerance = read_tolerances(table, kinds, equality_tolerance)
        equalities, k = tuple(self.simulator.equalities), self.simulator.n_objectives
        equal = check_equalities(equalities, equality_tolerance or EQUALITY_TOLERANCE)
        equal["unscaled"] = () if equality_tolerance else equalities
        goal = PairGoal.of(
            k, unrelaxable=tuple(self.simulator.unrelaxable), tolerance=tolerance, **equal
        )
        arguments |= {} if checks_only else {"equalities": equalities, "n_objectives": k}
        self.outputs = Outputs(table, self.simulator, goal, n, seed, solution_outputs)
        cache = self.outputs.cache
        variables = read_variables(table, n, cache.best_first(goal) if cache else [])
        for written in self.outputs.paths:
            if written.resolve() == path.resolve():
                raise ValueError(f"{path} names itself as a file to write")
        self.workers = table.limit("NB_THREADS_PARALLEL_EVAL") or table.limit("NB_THREADS_OPENMP")
        self.max_iterations = table.limit("MAX_ITERATIONS", 0)
        arguments |= variables | {"seed": seed}
        arguments |= {"n_initial": self._design_size(), "max_evals": max_evals or self._budget()}
        arguments |= {"target": self._target(), "max_time": table.limit("MAX_TIME")}
        self.cheap = self._cheap(timeout, output_line, {} if checks_only else arguments)
        if table.ignored:
            self.notices.append(f"ignored, as they only tune NOMAD: {', '.join(table.ignored)}")
        if lacking := dict.fromkeys(self.outputs.lacking):
            self.notices.append(f"stats fields that are printed as '-': {', '.join(lacking)}")
        try:
            options = options_from(arguments)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error
        options = _with_stopping_sizes(
            replace(options, problem=replace(options.problem, goal=goal)), table
        )
        options = replace(options, max_cheap_calls=table.limit("MAX_SGTE_EVAL", 0))
        self.options = replace(options, known=tuple(cache.known)) if cache else options
        if arguments["n_initial"] is None and cache:
            self.options = replace(
                self.options, n_initial=max(options.n_initial - len(cache.known), 0)
            )

    @property
    def identity(self) -> dict[str, Any]:
        """What a journal must agree with. Folders are left out, so that a run can move."""
        kinds = " ".join(self.simulator.kinds).replace("EB", "PB")
        if self.simulator.output_line == "first":  # Values read from the last line may be others.
            kinds += " (--output-line first)"
        return {"program": " ".join(self.simulator.files), "outputs": kinds}

    def _cheap(
        self, timeout: float | None, output_line: End | None, arguments: dict[str, Any]
    ) -> Simulator | None:
        """The surrogate program, whose cost it adds to `arguments`. The run can do without it."""
        table = self._table
        if (line := table.one("SURROGATE_EXE") or table.one("SGTE_EXE")) is None:
            return None
        calls = table.limit("EVAL_SURROGATE_COST", 0) or table.limit("SGTE_COST", 0)
        try:
            if arguments.get("method", DEFAULT_METHOD) != "hybrid" or arguments.get("noisy"):
                raise ValueError("only the default method uses it, and not with --noisy")
            if self.simulator.block_size > 1:
                raise ValueError("it cannot be used with BB_MAX_BLOCK_SIZE")
            if calls == 1:
                raise ValueError("it costs as much as BB_EXE")
            simulator = Simulator(table, timeout, output_line, line.keyword)
        except ValueError as error:
            self.notices.append(f"{line.keyword} is ignored: {error}")
            return None
        arguments["cheap_cost"] = 1 / calls if calls else _FREE
        return simulator

    def _seed(self) -> int | None:
        line = self._table.one("SEED")
        if line is None:
            return 0
        return None if line.only().upper() in ("-1", "DIFF", "NONE") else line.whole(0)

    def _budget(self) -> int:
        table = self._table
        keywords: tuple[str, ...] = ("MAX_BB_EVAL", "MAX_EVAL", "MAX_SIM_BB_EVAL")
        if table.limit("MULTI_OVERALL_BB_EVAL"):  # In NOMAD 3, the others then limit each sub-run.
            keywords = ("MULTI_OVERALL_BB_EVAL",)
        limits = [table.limit(keyword) for keyword in keywords] + [table.limit("LH_EVAL", 0)]
        limits.append((table.limit("MAX_BLOCK_EVAL") or 0) * self.simulator.block_size)
        if any(limits):
            return min(filter(None, limits))
        self.notices.append(f"no MAX_BB_EVAL, so the budget is {_DEFAULT_BUDGET}; see --max-evals")
        return _DEFAULT_BUDGET

    def _design_size(self) -> int | None:
        table = self._table
        if (line := table.one("LH_SEARCH")) is None:
            return table.limit("LH_EVAL", 0) or None
        if len(line.words) != 2:
            raise line.error("takes two numbers: the points at the start, and in each iteration")
        if line.whole(0, line.words[1]):
            table.ignored["LH_SEARCH's points in each iteration"] = None
        return line.whole(0, line.words[0]) or (0 if table.all("X0") else None)

    def _target(self) -> float | None:
        if self._table.boolean("STOP_IF_FEASIBLE", False):
            return math.inf
        line = self._table.one("F_TARGET")
        if line is not None and self.simulator.n_objectives > 1:
            raise line.error("is for one objective")
        return None if line is None else line.number("".join(line.words).strip("()"))


def _with_stopping_sizes(options: Options, table: KeywordTable) -> Options:
    """The file's sizes take the place of the default test of convergence, which may be coarser."""
    if (sizes := read_stopping_sizes(table, options.problem.variables.box)) is None:
        return options
    return replace(options, stopping_sizes=sizes, min_mesh_size=SMALLEST_MESH)
