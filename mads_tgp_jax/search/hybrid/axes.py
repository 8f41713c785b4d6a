"""Global line searches along the axes, for an objective that is a sum over its variables.

Each line follows Brent-STEP (Baudiš and Pošík, 2015). What a line has shown still holds when the
other variables move, so all of them are searched at once.
"""

from collections.abc import Iterator

import numpy as np

from mads_tgp_jax._common.arrays import Point
from mads_tgp_jax.mads.memory import Remembering
from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.search.hybrid.settings import AxisSettings
from mads_tgp_jax.spec.evaluation import Evaluation


class AxisSearch(Remembering):
    """A few evaluations test whether the lines can help. If not, it has no further share."""

    remembered = ("_corners", "_separates", "_lines", "_base", "_out", "_turn")

    def __init__(self, n: int, settings: AxisSettings) -> None:
        self._settings = settings
        self._corners: list[Point] = []  # of the test's rectangle
        self._separates: bool | None = None
        # For each variable: values of it, and what each adds to the objective, up to a constant.
        self._lines = [np.empty((0, 2)) for _ in range(n)]
        self._base: Evaluation | None = None  # the point that the lines pass through
        self._out: list[tuple[Point, int, float]] = []  # each with its axis, and f less its height
        self._turn = 0

    def applies(self, state: State) -> bool:
        is_open = len(self._lines) > 1 and self._separates is not False
        return is_open and state.barrier.feasible is not None

    def propose(self, state: State) -> Iterator[Trial]:
        box = state.mesh.bounds.closed(state.barrier.best.x, 10 * state.mesh.first_frame)
        if self._separates is None:
            yield from self._test(state, box.latin_hypercube(1, state.rng)[0])
        for _ in range(len(self._lines) if self._separates else 0):
            self._absorb(state)
            self._turn += 1
            best, i = state.barrier.best, self._turn % len(self._lines)
            x, line = best.x.copy(), self._lines[i]
            x[i] = next_on_line(line, box.lower[i], box.upper[i], self._settings, state.rng)
            for point in state.candidates(x[None], fine=True):
                self._out.append((point, i, best.f - _height(line, best.x[i])))
                yield Trial(point, "axis")

    def _test(self, state: State, far: Point) -> Iterator[Trial]:
        """A sum changes alike along opposite sides of a rectangle. But if it is a parabola along
        the diagonal, the trust region needs no help.
        """
        if not self._corners:
            near, half = state.barrier.best.x, state.rng.permutation(len(far)) % 2 == 0
            thirds = state.mesh.bounds.clip(np.linspace(near, far, 4)[1:3])
            self._corners = [
                near,
                far,
                np.where(half, near, far),
                np.where(half, far, near),
                *thirds,
            ]
        corners, settings = self._corners, self._settings
        if len(state.domain.inside(np.array(corners))) < len(corners):
            self._separates = False
            return
        for count in (4, 6):
            unseen = (x for x in corners[:count] if x not in state.cache)
            yield from (Trial(x, "axis", on_mesh=False) for x in unseen)
            if not all(results := [state.cache.find(x) for x in corners[:count]]):
                return
            f = np.array([result.f for result in results if result])
            if not abs(f[:4] @ [1, 1, -1, -1]) < settings.tolerance * np.ptp(f[:4]):
                self._separates = False
                return
        self._separates = bool(abs(f @ [-1, 1, 0, 0, 3, -3]) > settings.parabolic * np.ptp(f))

    def _absorb(self, state: State) -> None:
        out, self._out = self._out, []
        for x, i, offset in out:
            if (result := state.cache.find(x)) is not None:
                worst = self._lines[i][:, 1].max()
                self._add(
                    i,
                    x[i],
                    result.f - offset if result.feasible else np.fmax(worst, result.f - offset),
                )
            elif state.cache.is_pending(x):
                self._out.append((x, i, offset))
        best, base = state.barrier.best, self._base
        if best is not base:
            # Another search's gain is shared among the variables that it moved.
            moved = np.flatnonzero(
                [value not in line[:, 0] for value, line in zip(best.x, self._lines, strict=True)]
            )
            for i in moved.tolist():
                before = _height(self._lines[i], base.x[i]) if base else 0.0
                self._add(i, best.x[i], before + (best.f - base.f) / len(moved) if base else 0.0)
            self._base = best

    def _add(self, i: int, value: float, height: float) -> None:
        line = np.vstack([[value, height], self._lines[i]])
        self._lines[i] = line[np.unique(line[:, 0], return_index=True)[1]]


def _height(line: np.ndarray, value: float) -> float:
    return float(np.interp(value, *line.T))


def next_on_line(
    line: np.ndarray, low: float, high: float, settings: AxisSettings, rng: np.random.Generator
) -> float:
    """The vertex of a parabola through a dip, if that promises a gain. Or else the middle of the
    interval where the least curvature would bring one.
    """
    t, h = line.T
    wanted = np.ptp(h) * 10 ** -rng.uniform(*settings.decades) + 1e-300
    h = h - h.min() + wanted
    if len(t) > 2 and rng.random() < settings.parabolas:
        slopes = np.diff(h) / np.diff(t)
        bend = np.diff(slopes) / (t[2:] - t[:-2])
        dips = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] > 0))
        slope = slopes[dips] + bend[dips] * (t[dips + 1] - t[dips])
        least = h[dips + 1] - slope**2 / (4 * bend[dips])
        if len(dips) and least.min() < 0:
            return float((t[dips + 1] - slope / (2 * bend[dips]))[least.argmin()])
    t, h = (
        np.r_[min(low, t[0]), t, max(high, t[-1])],
        np.r_[max(h[0], np.median(h)), h, max(h[-1], np.median(h))],
    )
    easiest = int(np.argmax(np.diff(t) / (np.sqrt(h[:-1]) + np.sqrt(h[1:]))))
    return float(t[easiest] + rng.uniform(0.45, 0.55) * (t[easiest + 1] - t[easiest]))
