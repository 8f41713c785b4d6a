"""The statements of a prior, as they arrive after the handlers that the prior itself applies."""

import inspect
from collections.abc import Callable, Collection
from typing import Any

from numpyro import distributions
from numpyro.primitives import Messenger, apply_stack


class Checked(Messenger):
    """Refuses what the sampler cannot follow, and finds which sites are shared.

    After a run, `replaced` has the shared sites that a reparameterization has replaced by others,
    `tempered` the sites whose density is scaled or masked, and `factors` the user's factors.
    """

    def __init__(self, prior: Callable[[int], None]) -> None:
        super().__init__(prior)
        self.replaced: dict[str, None] = {}
        self.tempered: dict[str, bool] = {}  # whether each is shared
        self.factors: set[str] = set()

    def process_message(self, message: dict[str, Any]) -> None:
        kind, name = message["type"], message.get("name")
        if kind == "prng_key":
            raise ValueError(
                "the prior draws random numbers that are no site, as under handlers.block, so "
                "they cannot be inferred: draw them with a numpyro.sample that is not hidden"
            )
        if kind == "control_flow":
            raise ValueError("the prior uses NumPyro's scan or cond: write a loop, or jnp.where")
        if kind == "plate" and message["args"][1] not in (None, message["args"][0]):
            raise ValueError(f"the prior's plate {name!r} must not subsample")
        if is_factor(message):
            self.factors.add(message["name"])
        elif kind == "sample":
            self._check(message["name"], message)

    def _check(self, name: str, message: dict[str, Any]) -> None:
        if message["is_observed"] or message["value"] is not None or "_intervener_id" in message:
            raise ValueError(
                f"the prior's site {name!r} must be continuous and unobserved, but it is given a "
                "value, as by obs, condition, substitute, replay or do: to fix a site, "
                f"write numpyro.deterministic({name!r}, value)"
            )
        layers = _layers(message["fn"])
        if layers[0].support.is_discrete or isinstance(layers[-1], distributions.ImproperUniform):
            raise ValueError(
                f"the prior's site {name!r} must be continuous and unobserved, and have a "
                "distribution that can be sampled"
            )
        message["kwargs"]["rng_key"] = None  # A seed within the prior would make all draws alike.
        message["infer"] = message["infer"] | {"shared": is_shared(message)}
        if message["infer"]["shared"]:
            self.replaced |= dict.fromkeys(m["name"] for m in _causes(message) if _is_marked(m))
        is_masked = any(isinstance(layer, distributions.MaskedDistribution) for layer in layers)
        if is_masked or message["scale"] is not None:
            self.tempered[name] = message["infer"]["shared"]


class Only(Messenger):
    """Leaves the densities of the `shared` sites, or of the leaf's, and masks the others.

    Of the factors, those `of_leaf` are the leaf's.
    """

    def __init__(
        self, prior: Callable[[int], None], shared: bool, of_leaf: Collection[str]
    ) -> None:
        super().__init__(prior)
        self._shared, self._of_leaf = shared, of_leaf

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "sample":
            is_free = is_factor(message) and message["name"] not in self._of_leaf
            if (is_free or is_shared(message)) != self._shared:
                message["fn"] = message["fn"].mask(False)


def is_factor(message: dict[str, Any]) -> bool:
    """Whether it is a `numpyro.factor` of the user's."""
    return isinstance(_layers(message.get("fn"))[-1], distributions.Unit) and is_written(message)


def is_written(message: dict[str, Any]) -> bool:
    """Whether the user made a statement, and not a handler."""
    return not _causes(message)


def _layers(distribution: Any) -> list[Any]:
    """A distribution, and those that it wraps."""
    layers = [distribution]
    while hasattr(layers[-1], "base_dist"):
        layers.append(layers[-1].base_dist)
    return layers


def is_shared(message: dict[str, Any]) -> bool:
    """A statement that is made on behalf of a shared site is shared too."""
    return any(map(_is_marked, [message, *_causes(message)]))


def _is_marked(message: dict[str, Any]) -> bool:
    return bool(message.get("infer", {}).get("shared"))


def _causes(message: dict[str, Any]) -> list[dict[str, Any]]:
    """The statements whose handling has made this one.

    A reparameterization samples a new site in place of the user's, and NumPyro adds each site's
    Jacobian as a factor. Neither passes on the site's `infer`, and a replaced site has lost it
    before an outer handler sees it. Only the call stack still has it.
    """
    frame, code, found = inspect.currentframe(), apply_stack.__code__, []
    while frame := frame and frame.f_back:
        if frame.f_code is code and (other := frame.f_locals[code.co_varnames[0]]) is not message:
            found.append(other)
    return found
