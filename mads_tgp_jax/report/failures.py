"""Why evaluations failed, and where."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.stats import hypergeom

from mads_tgp_jax.report.run import Run

# What differs between two failures of one cause: measured numbers, addresses and file paths.
_DETAIL = re.compile(
    r"; see .*$|-?\d*\.\d+(?:[eEdD][-+]?\d+)?|0x[0-9a-f]+|\d{4,}|(?<![\w<])/[^\s'\":]+"
)
_MOST_ZONES = 3
_CHANCE = 0.01  # the significance level of a zone, over all candidates together


class Zone(NamedTuple):
    """A part of one variable's range, its number of failures, and its number of points."""

    description: str  # such as "width >= 7.2"
    failed: int
    points: int


def by_cause(run: Run) -> list[list[int]]:
    """The failed rows of `Run.history`, grouped by their message. The largest group is first."""
    groups = defaultdict(list)
    for row, error in enumerate(run.history.error):
        if error is not None:
            groups[_DETAIL.sub("", error)].append(row)
    return sorted(groups.values(), key=len, reverse=True)


def zones(run: Run) -> list[Zone]:
    """Ends of a range, or labels, where failures cluster. Each excludes the earlier zones."""
    has_failed = run.has_failed
    left, found = np.ones(len(has_failed), dtype=bool), list[Zone]()
    while len(found) < _MOST_ZONES and (has_failed & left).any():
        candidates = [(text, inside & left) for text, inside in _candidates(run, has_failed & left)]
        points = np.array([inside.sum() for _, inside in candidates])
        failed = np.array([(inside & has_failed).sum() for _, inside in candidates])
        # Fisher's exact test, with Bonferroni's correction for the number of candidates.
        chances = hypergeom.sf(failed - 1, left.sum(), (has_failed & left).sum(), points)
        if not len(candidates) or chances[best := chances.argmin()] * len(chances) > _CHANCE:
            break
        found.append(Zone(candidates[best][0], int(failed[best]), int(points[best])))
        left &= ~candidates[best][1]
    return found


def _candidates(run: Run, has_failed: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each label and half-line that starts at a failure, with the points that it holds."""
    x = np.where(run.box.in_use(run.history.x), run.history.x, np.nan)
    for i, (name, column) in enumerate(zip(run.variables, x.T, strict=True)):
        values = np.unique(column[has_failed & ~np.isnan(column)])
        if i in run.problem.variables.carried:
            continue
        if i in run.problem.variables.choices:
            yield from (
                (f"{name} = {run.problem.variables.choices[i][int(v)]}", column == v)
                for v in values
            )
            continue
        for value in values[:: len(values) // 50 + 1].tolist() + values[-1:].tolist():
            yield f"{name} >= {value:.4g}", column >= value
            yield f"{name} <= {value:.4g}", column <= value
