"""A problem written for SciPy, solved by changing its `method`."""

import numpy as np
from scipy.optimize import NonlinearConstraint, minimize, rosen

import mads_tgp_jax as mt

disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
result = minimize(
    rosen,
    [0, 0],
    method=mt.scipy_method,
    bounds=[(-2, 2), (-2, 2)],
    constraints=disc,
    options={"maxfev": 100},
)
print(f"f = {result.fun:.4f} at {result.x.round(3)}")
