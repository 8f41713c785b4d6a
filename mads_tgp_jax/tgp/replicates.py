"""Which rows of the data observe one and the same point.

A row is easy to predict from its replicate, so whatever scores a model must hold out all the rows
of a point together.
"""

import numpy as np
from scipy.spatial import KDTree

from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax.tgp.data import Dataset, RowNumbers

_SAME = 1e-3  # of the spacing of an even design. Rows that are so near differ only by rounding.
_APART = 10  # times that distance, within which no other row may lie
_NEIGHBOURS = 8  # A rounded copy is `_APART` times nearer to its source than to the last of these.
_COARSEST = 0.05  # of an input's range: the largest unit that a copy is rounded to


def point_numbers(scaled_x: Points) -> RowNumbers:
    """For each row, the number of its point: 0, 1, ... in the order of their first rows.

    The inputs are scaled to a range of 1. Rows are one point if they are equal, or form a tiny
    cluster far from all others. Rows that crowd ever closer, as at an optimum, are no such cluster.
    """
    if not len(scaled_x):
        return np.zeros(0, dtype=int)
    x, first, of_row = np.unique(scaled_x + 0.0, axis=0, return_index=True, return_inverse=True)
    tree, radius = KDTree(x), _SAME * len(x) ** (-1 / x.shape[1])
    near, around = (
        tree.query_ball_point(x, r, p=np.inf, return_length=True) for r in (radius, _APART * radius)
    )
    is_open = (near > 1) & (near == around)
    for i in np.flatnonzero(is_open):
        if is_open[i]:
            cluster = tree.query_ball_point(x[i], radius, p=np.inf)
            first[cluster], is_open[cluster] = first[cluster].min(), False
    return np.unique(first[of_row.ravel()], return_inverse=True)[1]


def points_of(data: Dataset) -> RowNumbers:
    """The number of each observation's point, where a rounded copy of a row has that row's.

    A copy is the row with fewer decimals, and lies much nearer to it than rows lie to each other
    there. So the round numbers in a sweep or in a search's crowd remain points of their own.
    """
    given, first, of_row = np.unique(data.given, axis=0, return_index=True, return_inverse=True)
    x = data.scaling.inputs(data.x[first])
    count = min(_NEIGHBOURS, len(x) - 1)
    gaps, others = KDTree(x).query(x, np.arange(count + 1) + 1, p=np.inf)
    rows, places = np.nonzero((gaps > 0) & (_APART * gaps < gaps[:, -1:]))
    others = others[rows, places]
    copy, row = given[rows], given[others]
    is_rounded, widths = copy == row, np.ptp(given, axis=0)
    for decimals in range(-9, 16):
        is_fine = 10.0**-decimals < _COARSEST * widths
        is_rounded |= is_fine & np.isclose(copy, row.round(decimals), rtol=1e-14, atol=0)
    source, is_copy = np.arange(len(x)), is_rounded.all(axis=1)
    copies, nearest = np.unique(rows[is_copy], return_index=True)
    source[copies] = others[is_copy][nearest]
    return point_numbers(x[source[source]][of_row.ravel()])
