"""Likelihoods that are scale mixtures of normals: point i has the noise N(0, σ²·nugget·λᵢ).

A likelihood is a function that gives the distribution of the noise scale λ. Given the scales, a
leaf is still a conjugate GP.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions

from mads_tgp_jax.tgp.leaves.parameters import Hyper, Layout
from mads_tgp_jax.tgp.tracing import Traced

SITE = "noise_scale"


def student_t() -> distributions.Distribution:
    """Student's t with ν = 4, as Lange, Little and Taylor (1989) advise: λ ~ IG(ν/2, ν/2)."""
    return distributions.InverseGamma(2.0, 2.0)


LIKELIHOODS = {"trimmed": None, "normal": None, "student-t": student_t}


def sites_of(likelihood: Callable[..., Any] | None) -> tuple[str, ...]:
    """Those of the prior that it takes by name. An argument with a default keeps it."""
    arguments = inspect.signature(likelihood).parameters.values() if likelihood else ()
    return tuple(argument.name for argument in arguments if argument.default is argument.empty)


@dataclass(frozen=True)
class Mixture:
    """A likelihood as it was when it was traced. Its functions take a leaf's `Hyper` last."""

    log_density: Traced  # of one scale
    draw: Traced  # one scale, from a seed
    takes_sites: bool

    @classmethod
    def of(cls, likelihood: Callable[..., Any], n_inputs: int, layout: Layout) -> "Mixture":
        names = sites_of(likelihood)

        def law(hyper: Hyper) -> Any:
            sites = hyper.named(layout)
            found = likelihood(**{name: sites[name] for name in names})
            if not isinstance(found, distributions.Distribution) or found.shape():
                raise TypeError(
                    "the likelihood must return the distribution of one number, the factor on a "
                    f"point's noise variance, such as dist.InverseGamma(2, 2), not {found!r}"
                )
            return found

        def log_density(scale: Any, hyper: Hyper) -> Any:
            value = (found := law(hyper)).log_prob(scale)
            return jnp.where(found.support(scale) & ~jnp.isnan(value), value, -jnp.inf)

        def draw(seed: Any, hyper: Hyper) -> Any:
            return jnp.asarray(law(hyper).sample(jax.random.key(seed, impl="threefry2x32")), float)

        size = sum(int(np.prod(shape)) for _, shape in layout)
        hyper = Hyper._make([np.zeros(n_inputs), *np.zeros(4), np.zeros(size)])
        return cls(Traced(log_density, 1.0, hyper), Traced(draw, 0, hyper), bool(names))
