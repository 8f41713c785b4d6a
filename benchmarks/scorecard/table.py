"""One table: each figure as a mean over problems and seeds, with its standard error."""

import numpy as np

from benchmarks.scorecard.families import FAMILIES
from benchmarks.scorecard.runs import LAST_RECORDED

_SLIP = 2  # standard errors of the paired difference from the recorded runs


def rows(runs, family_name, title, cases, solver):
    """A row for each figure. `cases` are pairs of a problem and a seed."""
    family = FAMILIES[family_name]

    def values(figure, who):
        """Logarithms of a geometric figure. None if a run is missing."""
        if any((family_name, name, who, seed) not in runs for name, seed in cases):
            return None
        each = []
        for name, seed in cases:
            peers = [runs.get((family_name, name, peer, seed)) for peer in family.peers]
            each.append(figure.of(runs[family_name, name, who, seed], list(filter(None, peers))))
        return np.log(each) if figure.is_geometric else np.array(each)

    for figure in family.figures:
        ours, before = values(figure, solver), values(figure, LAST_RECORDED)
        peers = []
        for peer in family.peers:
            if (theirs := values(figure, peer)) is None:
                continue
            if figure.is_geometric:
                peers.append(f"{_mean(ours - theirs, figure)} of {peer}'s")
            else:
                peers.append(f"{peer} {_mean(theirs, figure)}")
        recorded = "" if before is None else _mean(before, figure) + _verdict(ours, before, figure)
        yield title, figure.title, _mean(ours, figure), recorded, "; ".join(peers)


def _error(values):
    return values.std(ddof=1) / len(values) ** 0.5 if len(values) > 1 else np.nan


def _mean(values, figure):
    if not np.isfinite(values).all():
        return f"nothing feasible in {np.isinf(values).sum()} of {len(values)}"
    mean, error = values.mean(), _error(values)
    if figure.is_geometric:
        return f"{np.exp(mean):.2g} ± {error:.0%}"
    digits = int(np.clip(1 - np.floor(np.log10(error)), 0, 6)) if error > 0 else 2
    return f"{mean:.{digits}f} ± {error:.{digits}f}"


def _verdict(ours, before, figure):
    if not np.isfinite([ours, before]).all():
        return ""
    loss = before - ours if figure.more_is_better else ours - before
    if abs(loss.mean()) <= _SLIP * _error(loss) + 1e-8 * abs(before.mean()):
        return ""
    return " **slipped**" if loss.mean() > 0 else " (gained)"


def show(header, rows):
    print("|", " | ".join(header), "|")
    print("|" + "---|" * len(header))
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
