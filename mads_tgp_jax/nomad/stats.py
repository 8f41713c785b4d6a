"""The lines of DISPLAY_STATS and STATS_FILE."""

import math
import re
from typing import Any

import numpy as np

from mads_tgp_jax._common.numbers import plain

_FIELDS = (
    "BBE BBO CACHE_SIZE CONS_H EVAL FEAS_BBE FRAME_SIZE GEN_STEP INF_BBE ITER_NUM OBJ SOL TIME"
)
_ALIASES = {"POLL_SIZE": "FRAME_SIZE", "DELTA_F": "FRAME_SIZE", "DELTA_P": "FRAME_SIZE"}
# Fields of NOMAD's that have no value here. Each is printed as "-" to keep its column.
_LACKING = """
BLK_EVA BLK_SIZE CACHE_HITS DELTA_M DIRECTION FRAME_CENTER H_MAX LAP MESH_INDEX MESH_SIZE MODEL_EVAL
PHASE_ONE_SUCC REL_SUCC SGTE SIM_BBE STAT_AVG STAT_SUM SUCCESS_TYPE SURROGATE_EVAL TAG THREAD_ALGO
THREAD_NUM TOTAL_MODEL_EVAL
""".split()
_FIELD = re.compile(
    r"(?:%(-?\d{0,2}(?:\.\d{0,2})?)([deEfgGi]??)|(?<![A-Za-z_]))"
    rf"(?i:({'|'.join([*_FIELDS.split(), *_ALIASES, *_LACKING])}))(?![A-Za-z_])"
)


class StatsFormat:
    """Words with fields in them, such as `BBE ( SOL ) %.2fOBJ`. Other text is printed as it is."""

    def __init__(self, words: list[str]) -> None:
        self._template = " ".join(words)
        names = (match[3].upper() for match in _FIELD.finditer(self._template))
        self.lacking = [name for name in names if name in _LACKING]

    def line(self, values: dict[str, Any]) -> str:
        def fill(match: re.Match[str]) -> str:
            name = match[3].upper()
            value = values.get(_ALIASES.get(name, name), "-")
            if isinstance(value, str):
                return value
            items = value if isinstance(value, list) else np.ravel(value).tolist()
            return " ".join(_formatted(item, match[1], match[2]) for item in items)

        return _FIELD.sub(fill, self._template).replace("\\%", "%")


def _formatted(value: float | str, size: str | None, style: str | None) -> str:
    if size is None or isinstance(value, str) or not math.isfinite(value):
        return plain([value])
    return f"%{size}{style or 'f'}" % (round(value) if style in ("d", "i") else value)
