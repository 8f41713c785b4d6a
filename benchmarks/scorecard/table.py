"""One table: each figure as a mean, with its standard error over problems."""

import itertools

import numpy as np

from benchmarks.scorecard.families import FAMILIES
from benchmarks.scorecard.runs import LAST_RECORDED
from mads_tgp_jax._common.statistics import geometric, mean_and_error

_SLIP = 2  # standard errors of the paired difference from the recorded runs


def values(runs, family_name, problems, seeds, figure, solver):
    """A figure for each problem and seed, or its logarithm if geometric. None if a run lacks."""
    each = []
    for name, seed in itertools.product(problems, seeds):
        if (run := runs.get((family_name, name, solver, seed))) is None:
            return None
        peers = [runs.get((family_name, name, peer, seed)) for peer in FAMILIES[family_name].peers]
        each.append(figure.of(run, list(filter(None, peers))))
    each = np.reshape(each, (len(problems), len(seeds)))
    return np.log(each) if figure.is_geometric else each


def rows(runs, family_name, title, problems, seeds, solver):
    """A row for each figure of a family, if `solver` has all of these runs."""
    family = FAMILIES[family_name]
    for figure in family.figures:
        ours, before, *of_peers = (
            values(runs, family_name, problems, seeds, figure, who)
            for who in (solver, LAST_RECORDED, *family.peers)
        )
        if ours is None:
            continue
        peers = []
        for peer, theirs in zip(family.peers, of_peers, strict=True):
            if theirs is None:
                continue
            if figure.is_geometric:
                peers.append(f"{_mean(ours - theirs, figure)} of {peer}'s")
            else:
                peers.append(f"{peer} {_mean(theirs, figure)}")
        recorded = "" if before is None else _mean(before, figure) + _verdict(ours, before, figure)
        yield title, figure.title, _mean(ours, figure), recorded, "; ".join(peers)


def _mean(values, figure):
    if not np.isfinite(values).all():
        return f"nothing feasible in {np.isinf(values).sum()} of {values.size}"
    if figure.is_geometric:
        return geometric(values)
    mean, error = mean_and_error(values)
    digits = int(np.clip(1 - np.floor(np.log10(error)), 0, 6)) if error > 0 else 2
    return f"{mean:.{digits}f} ± {error:.{digits}f}"


def _verdict(ours, before, figure):
    if not np.isfinite([ours, before]).all():
        return ""
    loss, error = mean_and_error(before - ours if figure.more_is_better else ours - before)
    if abs(loss) <= _SLIP * error + 1e-8 * abs(before.mean()):
        return ""
    return " **slipped**" if loss > 0 else " (gained)"


def show(header, rows):
    print("|", " | ".join(header), "|")
    print("|" + "---|" * len(header))
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
