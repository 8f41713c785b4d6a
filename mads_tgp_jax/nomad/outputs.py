"""What a run prints and writes for NOMAD's users, kept up to date after each evaluation."""

import math
import os
import time
from pathlib import Path
from typing import Any

import numpy as np

from mads_tgp_jax._common.files import writing_atomically
from mads_tgp_jax._common.numbers import plain
from mads_tgp_jax.blackbox.printed import row_in
from mads_tgp_jax.engine.incumbents import Incumbents
from mads_tgp_jax.nomad.cache import CacheFile
from mads_tgp_jax.nomad.simulator import Simulator
from mads_tgp_jax.nomad.stats import StatsFormat
from mads_tgp_jax.nomad.table import KeywordTable
from mads_tgp_jax.problem.evaluation import Record
from mads_tgp_jax.problem.goal import Goal
from mads_tgp_jax.problem.outputs import violation

_DEFAULT_STATS = ["BBE", "OBJ"]


class Outputs:
    """The history, stats, solution and cache files, and the lines of progress on the screen."""

    def __init__(
        self,
        table: KeywordTable,
        simulator: Simulator,
        goal: Goal,
        n: int,
        seed: int,
        solution_outputs: bool,
    ) -> None:
        """With `solution_outputs`, the solution file has the outputs after x, as NOMAD's does."""
        self._goal, self._solution_outputs = goal, solution_outputs
        self._solution_is_feasible = table.boolean("SOLUTION_FILE_FEAS_ONLY", True)
        self._table, self._seed, self._width = table, seed, len(simulator.kinds)
        self._history, self._solution, self._stats = (
            self._path(keyword) for keyword in ("HISTORY_FILE", "SOLUTION_FILE", "STATS_FILE")
        )
        stats, display = table.one("STATS_FILE"), table.one("DISPLAY_STATS")
        self._stats_format = StatsFormat((stats and stats.words[1:]) or _DEFAULT_STATS)
        self._display_format = StatsFormat(display.words if display else _DEFAULT_STATS)
        self.lacking = [*self._stats_format.lacking, *self._display_format.lacking]
        cache = self._path("CACHE_FILE")
        self.cache = None if cache is None else CacheFile(cache, simulator, n)
        self.paths = [p for p in (self._history, self._solution, self._stats, cache) if p]
        degree = table.one("DISPLAY_DEGREE")
        self.displays = degree is None or degree.words[0].upper() not in ("0", "NO_DISPLAY")
        shows_all = table.boolean("DISPLAY_ALL_EVAL", False)
        self._shows_failed = shows_all or table.boolean("DISPLAY_FAILED", False)
        self._shows_infeasible = shows_all or table.boolean("DISPLAY_INFEASIBLE", True)
        self._shows_unsuccessful = shows_all or table.boolean("DISPLAY_UNSUCCESSFUL", False)
        self._counts = dict.fromkeys(("BBE", "EVAL", "FEAS_BBE", "INF_BBE"), 0)
        self._least = math.inf, math.inf  # the best point's violation h, then its f
        self._shown = Incumbents(goal)  # of several objectives
        self._solved: list[Record] = []

    def begin(self, journaled: list[Record], solutions: list[Record]) -> None:
        """Write the files afresh from the journal, so that a kill leaves no gap in them."""
        for path in self.paths:
            path.parent.mkdir(parents=True, exist_ok=True)
        for path in filter(None, (self._history, self._stats)):
            path.write_text("")
        if self.cache:
            self.cache.open()
        seconds = 0.0
        for record in journaled:
            seconds += record.outcome.seconds or 0.0
            self._write(record, seconds)
        self._began = time.monotonic() - seconds
        self.write_solution(solutions)

    def add(self, record: Record, solutions: list[Record]) -> str | None:
        """Returns the line to display, if any."""
        shown = self._write(record, time.monotonic() - self._began)
        self.write_solution(solutions)
        return self._display_format.line(shown) if shown and self.displays else None

    def _write(self, record: Record, seconds: float) -> dict[str, Any] | None:
        """Returns the fields of its stats line, if it has one."""
        outcome, counts = record.outcome, self._counts
        failed = outcome.error is not None
        h = math.inf if failed else float(violation(self._goal.folded(outcome.c)))
        f = np.full(self._goal.n_objectives, math.inf if failed else outcome.f)
        h = 0.0 if not failed and self._goal.feasible(outcome.c) else h
        printed = outcome.printed or plain([math.inf] * self._width)
        _append(self._history, f"{plain(record.x)} {printed}")
        if self.cache:
            _append(self.cache.path, self.cache.line(record))
        counts["EVAL"] += 1
        counts["BBE"] += outcome.counted
        counts["INF_BBE" if h else "FEAS_BBE"] += not failed
        success, self._least = (h, f[0]) < self._least, min((h, f[0]), self._least)
        if len(f) > 1 and h == 0:
            self._shown.add(record)
            success = record in self._shown.front
        wanted = (success or self._shows_unsuccessful) and (h == 0 or self._shows_infeasible)
        if not (self._shows_failed if failed else wanted):
            return None
        fields: dict[str, Any] = {
            "SOL": record.x,
            "BBO": row_in(printed),
            "OBJ": f,
            "CONS_H": h,
        }
        fields |= {
            "GEN_STEP": record.step,
            "ITER_NUM": record.iteration,
            "FRAME_SIZE": record.frame,
        }
        fields |= counts | {"CACHE_SIZE": counts["EVAL"], "TIME": int(seconds)}
        _append(self._stats, self._stats_format.line(fields))
        return fields

    def write_solution(self, solutions: list[Record]) -> None:
        """The best point, or a line for each point of the front."""
        if self._solution is None or not solutions or solutions == self._solved:
            return
        if self._solution_is_feasible and not self._goal.feasible(solutions[0].outcome.c):
            return
        lines = (plain(r.x) + f" {r.outcome.printed}" * self._solution_outputs for r in solutions)
        with writing_atomically(self._solution) as file:
            file.write("".join(f"{line}\n" for line in lines).encode())
        self._solved = solutions

    def _path(self, keyword: str) -> Path | None:
        if (line := self._table.one(keyword)) is None:
            return None
        path = Path(line.words[0] if keyword == "STATS_FILE" else " ".join(line.words))
        if os.path.isdir(self._table.folder / path):
            raise line.error(f"names a folder, {path}")
        seeded = self._table.boolean("ADD_SEED_TO_FILE_NAMES", True) and keyword != "CACHE_FILE"
        if seeded and not path.is_absolute() and not path.stem.endswith(f".{self._seed}"):
            path = path.with_name(f"{path.stem}.{self._seed}{path.suffix}")
        return self._table.folder / path


def _append(path: Path | None, line: str | None) -> None:
    if path and line:
        with path.open("a", encoding="utf-8") as file:
            file.write(line + "\n")
