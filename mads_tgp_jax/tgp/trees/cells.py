"""A tree prior that sees the cell, as a compiled function of many cells at once.

The user writes a NumPyro model of one cell. Its sites belong to the whole tree, and are kept as one
unconstrained vector. Call all of this inside `float64`; it computes on the host.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer.util import potential_energy

from mads_tgp_jax._common.arrays import Values
from mads_tgp_jax.tgp.device import ONE_AT_A_TIME, Effort, compile_effort
from mads_tgp_jax.tgp.leaves.parameters import in_batches
from mads_tgp_jax.tgp.tracing import Traced

Sites = Float[np.ndarray, "k sites"]

_BATCH, _LARGE_BATCH = 256, 4096  # rows in one call
_NEARLY_ONE = 1 - 2.0**-53  # A split stays uncertain, since the limits on a tree may forbid it.
_RETURNED = "split", "inputs", "cuts"


class Cell(NamedTuple):
    """A node, as a tree prior sees it. The inputs are scaled to [-½, ½]."""

    depth: Any
    size: Any  # its number of points
    lower: Any  # (n,): the corners of the smallest box around them
    upper: Any


class Cut(NamedTuple):
    """A way to part a cell's points along one input."""

    axis: Any
    size: Any  # the number of points that go left
    below: Any  # the input's scaled value at the last of those
    above: Any  # and at the first that goes right


class CellPrior:
    """A model of a cell with `n` inputs, as it is now."""

    def __init__(self, model: Callable[[Cell], Any], n: int) -> None:
        self.n, self._model = n, handlers.reparam(model, _without_sticks)
        self._cell = Cell(0, 100, np.full(n, -0.5), np.full(n, 0.5))  # any, for the sites alone
        self._draw = Traced(self._drawn, 0)
        (self.size,) = self._draw.shapes.shape
        example = np.zeros(self.size), self._cell, Cut(0, 50, 0.0, 0.0)
        whole = Traced(self._evaluated, *example)
        of_density, of_values, (*_, of_cuts) = whole.sources()
        if max(of_density, default=0) > 0:
            raise ValueError(
                "the distribution of a site of tree_prior depends on the cell, but a site belongs "
                "to the whole tree: sample it without the cell, and use both in what you return"
            )
        self.names = [name for name, read in of_values.items() if read == {0}]
        self.cuts_read_sites = 0 in of_cuts

        def of_sites(sites: Array) -> tuple[Array, dict[str, Array]]:
            log_density, values, _ = whole(sites, *example[1:])
            return log_density, {name: values[name] for name in self.names}

        def of_row(row: Array) -> Array:
            sites, counts, box, cut = jnp.split(row, self.size + np.cumsum([0, 2, 2 * n]))
            return jnp.hstack(whole(sites, Cell(*counts, *box.reshape(2, n)), Cut(*cut))[2])

        self._of_sites = Traced(of_sites, example[0])
        self._of_row = Traced(of_row, np.zeros(self.size + 2 * n + 6))

    def __call__(self, cell: Cell) -> Any:
        """So it may stand for the user's function, as an option of a model."""
        return self._model(cell)

    @functools.cached_property
    def usual(self) -> Sites:
        """Fixed draws of the sites, which stand for their prior."""
        return self.draw(_BATCH, np.random.default_rng(0))

    def draw(self, count: int, rng: np.random.Generator) -> Sites:
        """From the sites' prior."""
        if not self.size:
            return np.empty((count, 0))
        with compile_effort(Effort.LEAST):
            return in_batches(self._draw, _BATCH, rng.integers(2**62, size=count))[:count]

    def of_sites(self, sites: Sites) -> tuple[Values, dict[str, np.ndarray]]:
        """The log prior density of each vector, and the values that it stands for."""
        return jax.tree.map(lambda a: a[: len(sites)], in_batches(self._of_sites, _BATCH, sites))

    def rule(self, sites: Sites, cells: np.ndarray) -> tuple[Values, Float[np.ndarray, "k n"]]:
        """Each cell's probability of a split, and the weights of its inputs.

        A row of `cells` has the numbers of a `Cell`.
        """
        values = self._rows(sites, cells, np.zeros((len(cells), 4)))
        split = self._checked("split", values[:, :1], 1.0, sites, cells)[:, 0]
        inputs = self._checked("inputs", values[:, 1:-1], math.inf, sites, cells)
        return np.minimum(split, _NEARLY_ONE), inputs

    def cut_weights(self, sites: Sites, cells: np.ndarray, cuts: np.ndarray) -> Values:
        """A row of `cuts` has the numbers of a `Cut`."""
        weights = self._rows(sites, cells, cuts)[:, -1:]
        return self._checked("cuts", weights, math.inf, sites, cells)[:, 0]

    def _rows(self, *columns: np.ndarray) -> np.ndarray:
        if not len(rows := np.hstack(columns)):
            return np.empty((0, self.n + 2))
        size = _BATCH if len(rows) <= _LARGE_BATCH // 2 else _LARGE_BATCH
        return in_batches(self._of_row, size, rows)[: len(rows)]

    def _checked(
        self, name: str, values: np.ndarray, most: float, sites: Sites, cells: np.ndarray
    ) -> np.ndarray:
        """A proposal far out in the sites' tails may overflow, and then forbids the split."""
        is_valid = (np.isfinite(values) & (values >= 0) & (values <= most)).all(axis=1)
        if not is_valid.all():
            is_usual = (self.usual.min(axis=0) <= sites) & (sites <= self.usual.max(axis=0))
            for row in np.flatnonzero(~is_valid & is_usual.all(axis=1)):
                raise ValueError(
                    f"tree_prior gives {name!r} the value {values[row].squeeze().round(6)} in a "
                    f"cell of depth {cells[row, 0]:.0f} with {cells[row, 1]:.0f} points, but it "
                    f"must be {'a probability' if name == 'split' else 'finite, and at least 0'}"
                )
        return np.where(is_valid[:, None], values, 0.0)

    def _drawn(self, seed: Array) -> Array:
        """One unconstrained vector. Tracing this checks the statements, and lays out the sites."""
        key, free = jax.random.key(seed, impl="threefry2x32"), {}
        with ONE_AT_A_TIME:
            trace = handlers.trace(handlers.seed(self._model, key)).get_trace(self._cell)
        for name, site in trace.items():
            if site["type"] in ("deterministic", "plate"):
                continue
            is_plain = site["type"] == "sample" and site["scale"] is None
            if not is_plain or site["is_observed"] or site["fn"].support.is_discrete:
                raise ValueError(
                    f"the site {name!r} of tree_prior must be a plain numpyro.sample of a "
                    "continuous distribution: no param, factor, obs or scale"
                )
            free[name] = biject_to(site["fn"].support).inv(site["value"])
        vector, self._unravel = ravel_pytree(free)
        return vector.astype(float)

    def _evaluated(self, sites: Array, cell: Cell, cut: Cut) -> tuple[Array, Any, Any]:
        """The sites' log density, their values, and what the model returns."""
        returned: dict[str, Any] = {}
        with ONE_AT_A_TIME, handlers.trace() as trace:
            energy = potential_energy(
                lambda: returned.update(as_rule(self._model(cell))), (), {}, self._unravel(sites)
            )
        values = {
            name: jnp.asarray(site["value"])
            for name, site in trace.items()
            if site["type"] != "plate" and not name.startswith("_")
        }
        self.weighs_cuts = "cuts" in returned
        inputs, cuts = returned.get("inputs", jnp.ones(self.n)), returned.get("cuts", lambda _: 1.0)
        rule = [jnp.asarray(part, float) for part in (returned["split"], inputs, cuts(cut))]
        for name, part, shape in zip(_RETURNED, rule, [(), (self.n,), ()], strict=True):
            if part.shape != shape:
                raise ValueError(f"tree_prior gives {name!r} the shape {part.shape}, not {shape}")
        return -jnp.asarray(energy, float), values, rule


def as_rule(returned: Any) -> dict[str, Any]:
    """What a model of a cell returns, as a dict."""
    rule: Any = (
        returned if isinstance(returned, dict | tuple | list | None) else {"split": returned}
    )
    is_known = isinstance(rule, dict) and {"split"} <= set(rule) <= set(_RETURNED)
    if not is_known or not callable(rule.get("cuts", callable)):
        given = f"the keys {list(rule)}" if isinstance(rule, dict) else f"a {type(rule).__name__}"
        raise TypeError(
            "tree_prior must return the probability of a split, or a dict with that as 'split', "
            f"and perhaps the weights of the 'inputs' and a function 'cuts', but returns {given}"
        )
    return rule


def _without_sticks(site: dict[str, Any]) -> Any:
    """NumPyro's stick-breaking loses shares under 1e-16, which a sparse Dirichlet often has."""
    return _from_gammas if isinstance(site["fn"], dist.Dirichlet) else None


def _from_gammas(name: str, dirichlet: dist.Dirichlet, observed: Any) -> tuple[None, Array]:
    """The shares of independent Gamma(c) variables, each written as Gamma(c + 1)·exp(-E / c).

    E is a standard exponential. Its prior is the same for any c, so c can move by itself.
    """
    c = dirichlet.concentration
    gamma = numpyro.sample(f"_{name}_gamma", dist.Gamma(c + 1).to_event(1), obs=observed)
    e = numpyro.sample(f"_{name}_exponential", dist.Exponential(jnp.ones_like(c)).to_event(1))
    return None, jax.nn.softmax(jnp.log(gamma) - e / c)


def described(depth: Any, size: Any, box: Float[np.ndarray, "k 2 n"]) -> np.ndarray:
    """The numbers of some `Cell`s, with a row each."""
    return np.column_stack([depth, size, box[:, 0], box[:, 1]])


def boxes(x: Float[np.ndarray, "k points n"], is_point: Any, is_label: np.ndarray) -> np.ndarray:
    """The corners around each set of points. A label spans [-½, ½] if it has several levels."""
    low = x.min(axis=1, where=is_point, initial=np.inf)
    high = x.max(axis=1, where=is_point, initial=-np.inf)
    half = (high > low) / 2
    return np.stack([np.where(is_label, -half, low), np.where(is_label, half, high)], axis=1)
