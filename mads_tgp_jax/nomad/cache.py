"""NOMAD's cache file: `( x… ) BB_EVAL_OK ( outputs… )` on each line, after a header."""

import math
import re
from pathlib import Path

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax._common.files import writing_atomically
from mads_tgp_jax._common.numbers import plain
from mads_tgp_jax.blackbox.printed import Row, is_numeric, row_in
from mads_tgp_jax.nomad.simulator import Simulator, read_kinds
from mads_tgp_jax.nomad.table import KeywordLine
from mads_tgp_jax.nomad.text import read_text
from mads_tgp_jax.problem.evaluation import Outcome, Record
from mads_tgp_jax.problem.goal import Goal

_POINT = re.compile(r"\(([^()]*)\)\s*(BB_)?EVAL_([A-Z_]+)\s*(?:\((.*?)\)(?!\S))?", re.IGNORECASE)
# NOMAD reads a surrogate's record after each point's, and drops a last point that has none.
_NO_SURROGATE = "SURROGATE_EVAL_NOT_STARTED ( )"
_WITHOUT_RESULT = """
NOT_STARTED IN_PROGRESS WAIT USER_REJECTED USER_ACCEPTED CONS_H_OVER STATUS_UNDEFINED
""".split()


class CacheFile:
    """A cache file. Its points become known points, and the run's evaluations are added to it."""

    def __init__(self, path: Path, simulator: Simulator, n: int) -> None:
        self.path, self._simulator = path, simulator
        self.known: list[tuple[Point, Outcome]] = []
        text = read_text(path) if path.exists() else ""
        self._lines = text.removesuffix("\n").split("\n") if text.strip() else []
        for number, line in enumerate(self._lines, 1):
            try:
                self._read(line.strip("\ufeff\x1a").strip(), f"{path}, line {number}", n)
            except ValueError:
                if number < len(self._lines) or text.endswith("\n") or not line.startswith("("):
                    raise
                self._lines.pop()  # A kill cut this last line short.
        self._held = {plain(x) for x, _ in self.known}

    def best_first(self, goal: Goal) -> list[Point]:
        complete = [(x, outcome) for x, outcome in self.known if outcome.error is None]
        return [x for x, _ in sorted(complete, key=lambda pair: goal.rank(pair[1].f, pair[1].c))]

    def open(self) -> None:
        """Prepare the file for more lines: UTF-8, with a header and a whole last line."""
        header = ["CACHE_HITS 0", f"BB_OUTPUT_TYPE {' '.join(self._simulator.kinds)}"]
        *lines, last = "\n".join(self._lines or header).rstrip().split("\n")
        point = _POINT.match(last)
        has_result = point and point[2] and point[3] in ("OK", "FAILED") and point[4] is not None
        if point and has_result and ")" not in last[point.end() :]:
            last = f"{point[0]} {_NO_SURROGATE}"
        data = "".join(f"{line}\n" for line in [*lines, last]).encode()
        if not self.path.exists() or self.path.read_bytes() != data:
            with writing_atomically(self.path) as file:
                file.write(data)

    def line(self, record: Record) -> str | None:
        """The line to add for an evaluation, unless the file had its point."""
        if plain(record.x) in self._held:
            return None
        # A bracket in an unused output's text would end the list of outputs.
        printed = (record.outcome.printed or "").replace("(", "[").replace(")", "]")
        row = self._simulator.columns.row(printed)
        status = "OK" if row and not self._lacks_a_value(row) else "FAILED"
        return f"( {plain(record.x)} ) BB_EVAL_{status} ( {printed} ) {_NO_SURROGATE}"

    def _lacks_a_value(self, row: Row) -> bool:
        unused = self._simulator.columns.unused
        return any(math.isnan(float(value)) for i, value in enumerate(row) if i not in unused)

    def _read(self, text: str, place: str, n: int) -> None:
        keyword, *words = text.upper().split() or ["#"]
        kinds = self._simulator.kinds
        if keyword == "BB_OUTPUT_TYPE":
            line = KeywordLine(place, keyword, words)
            # Whether a constraint is relaxable does not change its values.
            if str(read_kinds(line)).replace("EB", "PB") != str(kinds).replace("EB", "PB"):
                raise line.error(f"is not the parameter file's, {' '.join(kinds)}")
        if keyword in ("BB_OUTPUT_TYPE", "CACHE_HITS") or keyword.startswith("#"):
            return
        match = _POINT.match(text)
        x = row_in(match[1]) if match else []
        if not match or len(x) != n or not is_numeric(x) or not np.isfinite(x).all():
            raise ValueError(f"{place}: expected ( {n} numbers ) BB_EVAL_OK ( outputs )")
        status, row = match[3].upper(), self._simulator.columns.row(match[4] or "")
        # NOMAD fails a point that has a NaN. Here its other outputs still inform the models.
        if row and (status == "OK" or (status == "FAILED" and self._lacks_a_value(row))):
            self.known.append((np.array(x), self._simulator.outcome(row)))
        elif status == "OK":
            raise ValueError(
                f"{place}: expected {len(kinds)} outputs, as in BB_OUTPUT_TYPE, "
                f"not {(match[4] or '').strip()[:60]!r}"
            )
        elif status in ("FAILED", "FAIL", "ERROR"):
            self.known.append((np.array(x), Outcome(error="failed, by the cache file")))
        elif status not in _WITHOUT_RESULT:
            raise ValueError(f"{place}: EVAL_{status[:60]} is not a status that NOMAD writes")
