"""The paper's baseline: local quadratic models (Conn and Le Digabel, 2013)."""

from collections.abc import Iterator

import numpy as np

from mads_tgp_jax._common.arrays import Outputs, Points
from mads_tgp_jax.mads.snapshot import Memory, Stateful
from mads_tgp_jax.mads.state import State, Trial
from mads_tgp_jax.search.paper.oracle import oracle_candidates
from mads_tgp_jax.search.paper.surrogate import Data, Surrogate


class QuadraticSurrogate(Surrogate):
    """A quadratic of each output, by regression or minimum Frobenius norm interpolation."""

    across_labels = False

    def __init__(self, n: int) -> None:
        coefficients = (n + 1) * (n + 2) // 2
        super().__init__(max_points=coefficients + n + 1)
        self._pairs = np.triu_indices(n)

    def _fit(self, state: State) -> None:
        self._centre = state.centre
        self._scale = np.where(self.box.width > 0, self.box.width, np.inf)
        self._coefficients = np.column_stack([self._solve(data) for data in self.data])

    def _mean(self, points: Points) -> Outputs:
        return np.hstack(self._terms(points)) @ self._coefficients

    def _terms(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        u = (points - self._centre) / self._scale
        i, j = self._pairs
        # Weighted so that the coefficients' norm is the Frobenius norm of the Hessian.
        weight = np.where(i == j, 0.5, np.sqrt(0.5))
        return np.column_stack([np.ones(len(u)), u]), weight * u[:, i] * u[:, j]

    def _solve(self, data: Data) -> np.ndarray:
        """Least squares. Where that leaves a choice, the Hessian of least Frobenius norm."""
        linear, quadratic = self._terms(data.x)
        if not data.varies:
            return np.zeros(linear.shape[1] + quadratic.shape[1])
        fit_linear = np.linalg.pinv(linear)
        residual = np.eye(len(linear)) - linear @ fit_linear
        # The terms are of order 1, so a singular value this small is rounding.
        left, values, right = np.linalg.svd(residual @ quadratic, full_matrices=False)
        kept = values > 1e-10
        y = data.y - data.y[0]
        curvature = right[kept].T @ (left[:, kept].T @ (residual @ y) / values[kept])
        slope = fit_linear @ (y - quadratic @ curvature)
        slope[0] += data.y[0]
        return np.concatenate([slope, curvature])


class QuadraticSearch(Stateful):
    """Proposes the feasible and the infeasible optimum of the quadratic models."""

    def __init__(self, surrogate: QuadraticSurrogate) -> None:
        self._surrogate = surrogate
        self._iteration: int | None = None  # in which it has begun to propose, and not ended
        self._left: list[Trial] = []
        self._resumed = False

    def save(self) -> Memory:
        return {"iteration": self._iteration, "left": self._left}

    def restore(self, saved: Memory, state: State) -> None:
        self._iteration, self._left = saved["iteration"], [Trial(*own) for own in saved["left"]]
        self._resumed = True

    def propose(self, state: State) -> Iterator[Trial]:
        if self._resumed and self._iteration == state.iteration:
            with self._surrogate.guarded():
                self._surrogate.refit(state)  # for the poll's ordering
        else:
            self._iteration, self._left = state.iteration, list(self._optima(state))
        self._resumed = False
        while self._left:
            yield self._left.pop(0)
        self._iteration = None

    def _optima(self, state: State) -> Iterator[Trial]:
        surrogate = self._surrogate
        with surrogate.guarded():
            surrogate.refit(state)
            if surrogate.ready:
                box = surrogate.box
                starts = box.clip(np.array(state.barrier.centres()))
                predicted = surrogate.predict(starts)
                for x in oracle_candidates(surrogate.predict, box, starts, predicted, state):
                    yield Trial(x, "quadratic")
