"""A treed GP written plainly in NumPy: one leaf at a time, with β kept apart from the kernel."""

import numpy as np
from scipy import special, stats

from mads_tgp_jax.tgp.trees.tree import Leaf

PROFILES = {
    "adaptive": lambda r, c: adaptive(r, c),
    "separable": lambda r: np.exp(-(r**2) / 2),
    "isotropic": lambda r: np.exp(-(r**2) / 2),
    "exponential": lambda r: np.exp(-r),
    "matern32": lambda r: matern(r, 1.5),
    "matern52": lambda r: matern(r, 2.5),
    "none": lambda r: 0 * r,
}


def matern(r, nu):
    s = np.maximum(np.sqrt(2 * nu) * r, 1e-30)
    return 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)


def adaptive(r, c):
    """Matérn 5/2 of a shifted distance, stretched so that its curvature at 0 is the Gaussian's."""
    stretch = c * special.kve(2.5, c) / special.kve(1.5, c)
    s = np.sqrt(c**2 + stretch * r**2)
    return (s / c) ** 2.5 * special.kve(2.5, s) / special.kve(2.5, c) * np.exp(c - s)


def slot_of(tree, point, scaled):
    while not isinstance(tree, Leaf):
        is_axis = isinstance(tree.direction, int)
        along = point[tree.direction] if is_axis else np.append(scaled, scaled**2) @ tree.direction
        tree = tree.left if along <= tree.value else tree.right
    return tree.slot


class DenseLeaf:
    def __init__(self, x, y, hyper, kernel="separable", mean="linear"):
        self.x, self.y, self.kernel, self.mean = x, y, kernel, mean
        self.lengthscale, self.nugget, self.a, self.g, self.tau2 = hyper[:5]
        if kernel in ("isotropic", "exponential"):
            self.lengthscale = self.lengthscale[0]
        self.sites = hyper[5] if kernel == "adaptive" else ()
        self.K = self.correlation(x, x) + self.nugget * np.eye(len(x))
        self.F = self.regressors(x)

    def correlation(self, a, b):
        distances = np.linalg.norm((a[:, None] - b) / self.lengthscale, axis=2)
        return PROFILES[self.kernel](distances, *self.sites)

    def regressors(self, x):
        return np.column_stack([np.ones(len(x)), x])[:, : None if self.mean == "linear" else 1]

    def log_likelihood(self):
        shape = self.g / self.a * (self.K + self.tau2 * self.F @ self.F.T)
        return stats.multivariate_t(np.zeros(len(self.y)), shape, df=self.a).logpdf(self.y)

    def predict(self, new):
        """Universal kriging: the mean, and the covariance in units of σ²."""
        K, F, k = self.K, self.F, self.correlation(self.x, new)
        precision = F.T @ np.linalg.solve(K, F) + np.eye(F.shape[1]) / self.tau2
        beta = np.linalg.solve(precision, F.T @ np.linalg.solve(K, self.y))
        mean = self.regressors(new) @ beta + k.T @ np.linalg.solve(K, self.y - F @ beta)
        rest = self.regressors(new).T - F.T @ np.linalg.solve(K, k)
        cov = self.correlation(new, new) - k.T @ np.linalg.solve(K, k)
        return mean, cov + rest.T @ np.linalg.solve(precision, rest)

    def observed_at(self, point):
        hyper = np.atleast_1d(self.lengthscale), self.nugget, self.a, self.g, self.tau2, self.sites
        x, y = np.vstack([self.x, point]), np.append(self.y, 0.0)
        return DenseLeaf(x, y, hyper, self.kernel, self.mean)
