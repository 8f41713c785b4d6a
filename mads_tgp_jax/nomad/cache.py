"""NOMAD's cache file: `( x… ) BB_EVAL_OK ( outputs… )` on each line, after a header."""

import os
import re
from pathlib import Path

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.blackbox.printed import numbers_in, plain
from mads_tgp_jax.nomad.simulator import Simulator, read_kinds
from mads_tgp_jax.nomad.text import Line, read_text
from mads_tgp_jax.spec.evaluation import Outcome, Record
from mads_tgp_jax.spec.outputs import violation

_POINT = re.compile(r"\(([^()]*)\)\s*(?:BB_)?EVAL_([A-Z_]+)\s*(?:\((.*?)\)(?!\S))?", re.IGNORECASE)


class CacheFile:
    """Its points are known, and the run's own are added. No line of the user's is dropped."""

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
                self._lines.pop()  # torn by a kill
        self._held = {plain(x) for x, _ in self.known}

    def best_first(self) -> list[Point]:
        complete = [(x, outcome) for x, outcome in self.known if outcome.error is None]
        return [x for x, _ in sorted(complete, key=lambda pair: (violation(pair[1].c), pair[1].f))]

    def open(self) -> None:
        """Make the file one that lines can be added to: UTF-8, with a header and a last newline."""
        header = ["CACHE_HITS 0", f"BB_OUTPUT_TYPE {' '.join(self._simulator.kinds)}"]
        data = "".join(f"{line}\n" for line in self._lines or header).encode()
        if not self.path.exists() or self.path.read_bytes() != data:
            beside = self.path.with_name(f"{self.path.name}.{os.getpid()}.new")
            beside.write_bytes(data)
            beside.replace(self.path.resolve())

    def line(self, record: Record) -> str | None:
        if plain(record.x) in self._held:
            return None
        printed = record.outcome.printed
        status = "OK" if printed and "nan" not in printed else "FAILED"
        return f"( {plain(record.x)} ) BB_EVAL_{status} ( {printed or ''} )"

    def _read(self, text: str, place: str, n: int) -> None:
        keyword, *words = text.upper().split() or ["#"]
        kinds = self._simulator.kinds
        if keyword == "BB_OUTPUT_TYPE":
            line = Line(place, keyword, words)
            if [k.replace("EB", "PB") for k in read_kinds(line)] != [
                k.replace("EB", "PB") for k in kinds
            ]:
                raise line.error(f"is not the parameter file's, {' '.join(kinds)}")
        if keyword in ("BB_OUTPUT_TYPE", "CACHE_HITS") or keyword.startswith("#"):
            return
        match = _POINT.match(text)
        x = numbers_in(match[1]) if match else None
        if not match or x is None or len(x) != n or not np.isfinite(x).all():
            raise ValueError(f"{place}: expected ( {n} numbers ) BB_EVAL_OK ( outputs )")
        status, values = match[2].upper(), numbers_in(match[3] or "") or []
        if status in ("OK", "FAILED") and len(values) == len(kinds):
            # NOMAD fails a point with a NaN, and here its other outputs still serve.
            if status == "OK" or np.isnan(values).any():
                self.known.append((np.array(x), self._simulator.outcome(values)))
                return
        elif status == "OK":
            raise ValueError(f"{place}: expected {len(kinds)} outputs, as in BB_OUTPUT_TYPE")
        if status in ("FAILED", "ERROR"):
            self.known.append((np.array(x), Outcome(error="failed, by the cache file")))
