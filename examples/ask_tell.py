"""Run the evaluations yourself, four at a time, with an integer variable and some failures."""

import mads_tgp_jax as mt


def simulate(x):
    stages, ratio = x
    if ratio > 4.5:
        return None  # a failed evaluation
    return 3 * stages + ratio**2, [40 - ratio**stages]


optimizer = mt.Optimizer(bounds=[(1, 8), (1, 5)], granularity=[1, 0], max_evals=100)
while not optimizer.done:
    for x in optimizer.ask(4):
        optimizer.tell(x, simulate(x))

result = optimizer.result()
print(f"f = {result.fun:.3f} with {result.x[0]:.0f} stages of ratio {result.x[1]:.3f}")
