"""Ratios: reported as they are, and tested on the log scale, where their errors are nearer to normal."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core.deferred import Deferred
from ..core.matrices import Array
from .intervals import Inference

# An effect is origin + unit · ratio. One that is no ratio has the scale "".
SCALES = {"ratio": (0.0, 1.0), "percent": (-100.0, 100.0)}


def origins(scales: Sequence[str]) -> Array:
    """What each effect would be, were its ratio zero."""
    return np.array([SCALES[scale][0] if scale else np.nan for scale in scales])


def no_effect(scale: str) -> float:
    return sum(SCALES[scale]) if scale else 0.0


@dataclass(frozen=True)
class RatioInference(Inference):
    """Values and covariance are in the ratios' own units, by the delta method. `scales` has an entry for each."""

    scales: tuple[str, ...] = ()

    @property
    def is_ratio(self) -> Array:
        return np.array(self.scales) != ""

    def logarithm(self, values: Array) -> Array:
        """Effects on the scale of their tests, where zero is no effect."""
        units = np.array([SCALES[scale][1] if scale else 1.0 for scale in self.scales])
        return np.where(self.is_ratio, np.log((values - origins(self.scales)) / units), values)

    @property
    def logged(self) -> Inference:
        slopes = np.where(self.is_ratio, 1 / (self.values - origins(self.scales)), 1.0)
        return Inference(
            names=self.names,
            values=self.logarithm(self.values),
            variances=self.variances * slopes**2,
            joint=Deferred(partial(self._scaled_covariance, slopes)),
            degrees_of_freedom=self.degrees_of_freedom,
            by_effect=self.by_effect,
        )

    def _scaled_covariance(self, slopes: Array) -> Array:
        return self.covariance * np.outer(slopes, slopes)

    @property
    def statistics(self) -> Array:
        return self.logged.statistics

    def interval(self, alpha: float) -> tuple[Array, Array]:
        low, high = super().interval(alpha)
        return ends(self, (high - low) / (2 * np.where(self.errors > 0, self.errors, 1)))


def on_scales(inference: Inference, scales: Sequence[str]) -> Inference:
    if not any(scales):
        return inference
    fields = dict(vars(inference))
    fields["scales"] = tuple(scales)
    return RatioInference(**fields)


def ends(inference: Inference, critical: Array | float) -> tuple[Array, Array]:
    """The values that lie `critical` standard errors either side, on the scale of each effect's tests."""
    half = critical * inference.errors
    low = inference.values - half
    high = inference.values + half
    if not isinstance(inference, RatioInference):
        return low, high
    origin = origins(inference.scales)
    size = inference.values - origin
    with np.errstate(over="ignore"):
        factor = np.exp(half / size)
    return (
        np.where(inference.is_ratio, origin + size / factor, low),
        np.where(inference.is_ratio, origin + size * factor, high),
    )
