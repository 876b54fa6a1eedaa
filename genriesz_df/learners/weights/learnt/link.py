"""From a learner's index to a generator's weights, on a scale that is the same for every generator and unit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ....core.matrices import Array
from ....generators import Loss

LEAST_EXCESS = 1e-4  # of a weight over its floor, as a share of the mean excess
WITHIN_BOUNDS = 0.999


@dataclass(frozen=True)
class Linked:
    """At some indexes: the `dual` v and its `rate` of change; g*(v), never negative; and the weight's `excess`.

    `overshoot` is how far each index lay beyond its range.
    """

    dual: Array
    rate: Array | float
    value: Array
    excess: Array
    curvature: Array
    overshoot: Array


@dataclass(frozen=True)
class Link:
    """An index of zero gives the mean weight, and the slope there is `size`. The weight is g*′(centre + step · v).

    The dual v is the index itself, unless the weight becomes infinite at a `pole`, which v then only approaches. The
    index is held between `low` and `high`: within the generator's domain, and where no row outweighs all the rest.
    """

    conjugate: Loss
    size: float
    centre: float
    step: float
    pole: float = np.inf
    low: float = -np.inf
    high: float = np.inf

    @classmethod
    def of(cls, conjugate: Loss, mean: float, size: float, largest: float) -> Link:
        least, most = conjugate.bounds
        centre = conjugate.index_of(mean)
        link = cls(conjugate, size, centre, size / conjugate.derivatives(np.array([centre]))[2][0])
        if np.isinf(most):
            far, farther = (link.index_of(mean + times * size) for times in (1e4, 1e6))
            link = replace(link, pole=farther) if farther < 1.01 * far else link
        lowest = max(-largest, mean + WITHIN_BOUNDS * (least - mean)) if least < 0 else least + LEAST_EXCESS * size
        highest = mean + min(largest, WITHIN_BOUNDS * (most - mean), 1e5 * size if link.pole < np.inf else np.inf)
        return replace(link, low=link.index_of(lowest), high=link.index_of(highest))

    def index_of(self, weight: float) -> float:
        dual = (self.conjugate.index_of(weight) - self.centre) / self.step
        return dual if np.isinf(self.pole) else float(-self.pole * np.log1p(-dual / self.pole))

    def weight(self, index: Array) -> Array:
        return self.conjugate.slope(self.centre + self.step * self._dual(np.clip(index, self.low, self.high)))

    def at(self, index: Array) -> Linked:
        held = np.clip(index, self.low, self.high)
        dual = self._dual(held)
        rate = 1.0 if np.isinf(self.pole) else 1 - dual / self.pole
        value, excess, curvature = self._derivatives(dual)
        return Linked(dual, rate, value - self._least, excess, curvature * rate**2, index - held)

    def _dual(self, index: Array) -> Array:
        return index if np.isinf(self.pole) else -self.pole * np.expm1(-index / self.pole)

    def _derivatives(self, dual: Array) -> tuple[Array, Array, Array]:
        """Of g* without its floor, in units of `size`."""
        floor = max(self.conjugate.bounds[0], 0.0)
        found = self.conjugate.derivatives(self.centre + self.step * dual.ravel())
        value, slope, curvature = (part.reshape(dual.shape) / self.size for part in found)
        return value / self.step - floor / self.size * dual, slope - floor / self.size, curvature * self.step

    @cached_property
    def _least(self) -> float:
        lowest = self.index_of(0.0) if self.conjugate.bounds[0] < 0 else self.low
        return float(self._derivatives(self._dual(np.array([lowest])))[0][0])
