"""The paper's baseline: local quadratic models (Conn and Le Digabel, 2013)."""

from collections.abc import Iterator

import numpy as np

from mads_tgp_jax._common.arrays import Outputs, Point, Points
from mads_tgp_jax.mads.state import SearchStep, State, Trial
from mads_tgp_jax.search.paper.surrogate import Data, LocalSurrogate


class QuadraticSurrogate(LocalSurrogate):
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
        # With these weights, the coefficients' norm is the Frobenius norm of the Hessian.
        weight = np.where(i == j, 0.5, np.sqrt(0.5))
        return np.column_stack([np.ones(len(u)), u]), weight * u[:, i] * u[:, j]

    def _solve(self, data: Data) -> np.ndarray:
        """Minimize ‖y − La − Qb‖, and among its solutions ‖b‖, the Hessian's Frobenius norm.

        L and Q hold the linear and the quadratic terms. With P = I − LL⁺, the solution is
        b = (PQ)⁺Py and a = L⁺(y − Qb).
        """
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


class QuadraticSearch(SearchStep):
    """Proposes the feasible and the infeasible optimum of the quadratic models."""

    saved_fields = ("_iteration", "_left")

    def __init__(self, surrogate: QuadraticSurrogate) -> None:
        self._surrogate = surrogate
        self._iteration: int | None = None  # the iteration whose points it is still handing out
        self._left: list[Point] = []

    def propose(self, state: State) -> Iterator[Trial]:
        surrogate, is_resumed = self._surrogate, self._iteration == state.iteration
        self._left = self._left if is_resumed else []
        with surrogate.guarded():
            surrogate.refit(state)  # A resumed run needs the fit too, for the poll's order.
            if surrogate.ready and not is_resumed:
                starts = surrogate.box.clip(np.array(state.barrier.centres()))
                self._left = list(surrogate.oracle(state, starts, surrogate.predict(starts)))
        self._iteration = state.iteration
        while self._left:
            yield Trial(self._left.pop(0), "quadratic")
        self._iteration = None
