"""Brings the lines of a journal in an older format to the present one, as they are read.

Formats 2 to 4 mostly added fields. No other module knows what else has changed.
"""

import itertools
import os
from typing import Any

FORMAT = 4
MARK = "mads_tgp_journal"  # the field that holds the format


def migrate(lines: list[dict[str, Any]], path: str | os.PathLike[str]) -> None:
    """Changes the lines in place. Raises if a later release wrote any of them."""
    version: Any = FORMAT
    for line in lines:
        if isinstance(version := line.get(MARK, version), int | float) and version > FORMAT:
            raise ValueError(
                f"the journal {path} has format {version}, and this release reads up to "
                f"{FORMAT}: upgrade mads_tgp_jax"
            )
        if version == 3 and "deck" in line:  # Results counted on through an edit to the deck.
            line["same_deck"] = True
    # Format 1 has no ids.
    if unnumbered := [line for line in lines if "x" in line and "id" not in line]:
        # A later correction of such an evaluation has the same point, and gives it its id.
        corrected = {str(line.get("x")): line.get("id") for line in lines if line.get("corrects")}
        asked = [line["asked"] for line in lines if isinstance(line.get("asked"), list)]
        entries = itertools.chain(lines, *asked)
        taken = {str(entry.get("id")) for entry in entries if isinstance(entry, dict)}
        spare = (number for number in itertools.count() if str(number) not in taken)
        for line in unnumbered:
            number = corrected.pop(str(line["x"]), None)
            line["id"] = next(spare) if number is None else number
