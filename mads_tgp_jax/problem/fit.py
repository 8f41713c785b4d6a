"""A fit: measured data, and the residuals of a simulator's curve against them."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Values
from mads_tgp_jax.problem.expressions import LengthError

RESIDUALS = "residuals"  # the output that `least_squares` gets, and that a `Fit` derives
SQUARES = f"sum({RESIDUALS}**2)"  # the objective of both
_REACH = 1e-5  # of a curve's size: how far printing may have moved its ends


@dataclass(frozen=True)
class Fit:
    """The residuals are (curve - measured) / sigma.

    With `log` they are log(curve / measured) / (sigma / measured), or without a sigma just the
    logarithm. So `sigma` always has the data's unit.
    """

    output: str
    measured: tuple[float, ...]
    along: str | None = None
    abscissae: tuple[float, ...] | None = None  # of the data
    sigma: tuple[float, ...] | None = None
    log: bool = False

    @property
    def names(self) -> list[str]:
        """Of the outputs that it reads."""
        return [self.output] if self.along is None else [self.output, self.along]

    def stored(self) -> dict[str, Any]:
        """As a journal holds it."""
        return {name: list(v) if isinstance(v, tuple) else v for name, v in asdict(self).items()}

    @classmethod
    def restored(cls, fields: Mapping[str, Any]) -> "Fit":
        lists = {name: tuple(map(float, v)) for name, v in fields.items() if isinstance(v, list)}
        if len(set(map(len, lists.values()))) > 1 or not lists["measured"]:
            raise ValueError("the lists of a fit must have one length")
        return cls(**{**fields, **lists})

    def curve(self, vectors: Mapping[str, Values]) -> Values:
        """The simulator's values at the data. NaN where its curve does not reach."""
        y = vectors[self.output]
        if self.along is None or self.abscissae is None:
            if len(y) != len(self.measured):
                raise LengthError(
                    f"{self.output} has {len(y)} entries, and the data have {len(self.measured)}: "
                    "to interpolate, name the abscissa in along"
                )
            return y
        x, wanted = vectors[self.along], np.array(self.abscissae)
        if len(x) != len(y):
            raise LengthError(f"{self.output} has {len(y)} entries, and {self.along} has {len(x)}")
        reach = _REACH * np.ptp(x)
        if len(x) == len(wanted) and np.allclose(x, wanted, rtol=_REACH, atol=0):
            return y
        if x[0] > x[-1]:
            x, y = x[::-1], y[::-1]
        if not (np.diff(x) >= 0).all():
            raise LengthError(f"{self.along} must only rise or only fall, to be interpolated along")
        if wanted.min() < x[0] - reach or wanted.max() > x[-1] + reach:
            raise LengthError(
                f"{self.along} runs from {x[0]:g} to {x[-1]:g}, and the data from "
                f"{wanted.min():g} to {wanted.max():g}"
            )
        with np.errstate(all="ignore"):
            if self.log:  # A curve that spans decades is nearer to straight in logarithms.
                sign = np.sign(self.measured[0])
                return sign * np.exp(np.interp(wanted, x, np.log(sign * y)))
            return np.interp(wanted, x, y)

    def residuals(self, vectors: Mapping[str, Values]) -> Values:
        curve, measured = self.curve(vectors), np.array(self.measured)
        with np.errstate(all="ignore"):
            if self.log:
                return np.log(curve / measured) * np.abs(measured / (self.sigma or self.measured))
            return (curve - measured) / (self.sigma or 1.0)
