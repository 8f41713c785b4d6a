"""Groups of the data's points, each predicted from the others. Call it inside `float64`."""

import jax
import numpy as np
from jaxtyping import Float

from mads_tgp_jax.tgp.data import RowNumbers
from mads_tgp_jax.tgp.prediction.factors import Factors


def without_groups(
    factors: Factors, group: RowNumbers, judged: RowNumbers
) -> Float[np.ndarray, "3 judged points"]:
    """Each point's error without its `group`, the variance expected of it, and the noise in that.

    With P = C⁻¹, the errors of a group B are (P_BB)⁻¹(Py)_B, and their covariance is σ²(P_BB)⁻¹
    (Dubrule, 1983). `judged` are the rows of the draws.
    """
    data, hyper, sigma2 = factors.draws.data, factors.hyper, factors.sigma2()
    result, wanted = np.zeros((3, len(sigma2), data.modelled)), set(judged.tolist())
    repeats = data.repeats if data.noise_kind == "replicates" else np.ones(data.modelled)
    has_ratios = factors.draws.covariance.has_ratios
    for batch in factors.batches:
        uses = [[use for use in leaf.uses if use[0] in wanted] for leaf in batch.leaves]
        if not any(uses):
            continue
        alphas, _, whiteners = jax.device_get(factors.of(batch)[2:])
        for leaf, used, alpha, whitener in zip(batch.leaves, uses, alphas, whiteners, strict=False):
            held = {use: factors.holds(leaf, use) for use in used}
            for number in np.unique(group[leaf.rows]) if used else ():
                block = np.flatnonzero(group[leaf.rows] == number)
                # From the factor of P_BB, since P_BB itself has the square of its condition.
                root = np.linalg.inv(np.linalg.qr(whitener[:, block], mode="r"))
                rows, errors = leaf.rows[block], root @ (alpha[block] @ root)
                for use in used:
                    nugget = hyper.nugget[use] * (hyper.sites[use][rows] if has_ratios else 1.0)
                    noise = sigma2[use] * nugget / repeats[rows] + data.noise[rows]
                    values = np.array([errors, sigma2[use] * (root**2).sum(axis=1), noise])
                    result[:, use[0], rows[held[use][block]]] = values[:, held[use][block]]
    return result[:, judged]
