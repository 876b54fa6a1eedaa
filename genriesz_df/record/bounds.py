"""Bounds on an effect under hidden confounding, and robustness values."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..core.matrices import Array
from ..inference.intervals import Inference
from .confounding import bias_factor, equal_strength


@dataclass(frozen=True)
class BiasBounds:
    """How far a hidden confounder could move each effect. `benchmarks` is None unless some were asked for."""

    cf_y: float
    cf_d: float
    rho: float
    alpha: float
    benchmarks: pd.DataFrame | None
    _joint: Inference = field(repr=False)  # the effects, then their bias scales

    @property
    def _names(self) -> list[str]:
        return list(self._joint.names[: len(self._joint.names) // 2])

    @property
    def bounds(self) -> pd.DataFrame:
        """Each effect's `lower` and `upper` bound, and a one-sided 1 − alpha confidence limit for each."""
        factor = bias_factor(self.cf_y, self.cf_d, self.rho)
        (lower, conf_low), (upper, conf_high) = ends(self, factor, -1), ends(self, factor, 1)
        table = {
            "estimate": ends(self, 0.0, 1)[0],
            "lower": lower,
            "upper": upper,
            "conf_low": conf_low,
            "conf_high": conf_high,
        }
        return pd.DataFrame(table, index=pd.Index(self._names, name="term"))

    @property
    def robustness_value(self) -> Any:
        """The cf_y = cf_d at which a bound reaches zero: a number, or a Series if there are several effects."""
        return self._per_effect(self._robustness(limit=False))

    @property
    def robustness_value_alpha(self) -> Any:
        """The same for the confidence limit."""
        return self._per_effect(self._robustness(limit=True))

    def _robustness(self, limit: bool) -> Array:
        estimate, scale = np.split(self._joint.values, 2)
        with np.errstate(divide="ignore", invalid="ignore"):
            low, high = np.zeros(len(scale)), np.abs(estimate) / scale
            for _ in range(60 * limit):
                middle = (low + high) / 2
                crossed = ends(self, middle, -np.sign(estimate))[1] * estimate <= 0
                low, high = np.where(crossed, low, middle), np.where(crossed, middle, high)
            return equal_strength((low if limit else high) / abs(self.rho))

    def _per_effect(self, values: Array) -> Any:
        return float(values[0]) if len(values) == 1 else pd.Series(values, index=self._names)


def ends(bounds: BiasBounds, factor: Array | float, sign: Array | float) -> tuple[Array, Array]:
    """The bound in the direction of `sign` for a bias of `factor` scales, and its one-sided confidence limit."""
    joint = bounds._joint
    own, other = np.split(np.arange(len(joint.names)), 2)
    step = sign * factor
    bound = joint.values[own] + step * joint.values[other]
    covariance = joint.covariance
    variance = covariance[own, own] + 2 * step * covariance[own, other] + step**2 * covariance[other, other]
    return bound, bound + sign * joint.critical_values(2 * bounds.alpha)[own] * np.sqrt(np.maximum(variance, 0))


def standard_errors(bounds: BiasBounds) -> Array:
    return bounds._joint.errors[: len(bounds._names)]
