"""One side's Bregman–Riesz loss on a common scale, with the non-negative correction that bounds it below."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ....core.matrices import Array
from ....generators import Loss

LEAST_BOUND = 20.0  # on the weights, in multiples of their mean; it grows as the root of the rows
LEAST_EXCESS = 1e-4  # of a weight over its floor, as a share of the mean excess
WITHIN_BOUNDS = 0.999


@dataclass(frozen=True)
class Link:
    """From a learner's index to a weight. Zero gives the mean weight, and the slope there is `size`.

    The index is held between `low` and `high`: within the generator's domain, and where no row outweighs all the rest.
    """

    conjugate: Loss
    floor: float
    size: float
    centre: float
    step: float
    low: float
    high: float

    def weight(self, index: Array) -> Array:
        return self.conjugate.slope(self.centre + self.step * np.clip(index, self.low, self.high))

    def derivatives(self, index: Array) -> tuple[Array, Array, Array]:
        """g* without its floor and its least value, so never negative; and its slope and curvature."""
        value, slope, curvature = self._derivatives(index)
        return value - self._least, slope, curvature

    def _derivatives(self, index: Array) -> tuple[Array, Array, Array]:
        value, slope, curvature = (
            part.reshape(index.shape) for part in self.conjugate.derivatives(self.centre + self.step * index.ravel())
        )
        return (
            (value / self.step - self.floor * index) / self.size,
            (slope - self.floor) / self.size,
            curvature * (self.step / self.size),
        )

    @cached_property
    def _least(self) -> float:
        takes_either_sign = self.conjugate.bounds[0] < 0
        lowest = (self.conjugate.index_of(0.0) - self.centre) / self.step if takes_either_sign else self.low
        return float(self._derivatives(np.array([lowest]))[0][0])


@dataclass(frozen=True)
class RieszLoss:
    """Σ mass · g*(index) − demand · index, whose curvature at zero is one for each unit of mass.

    Where only `demand` has sites, a flexible index takes it to minus infinity. But if no weight exceeds `bound`, then
    Σ (mass − |demand| / bound) · g* has a non-negative mean, and what remains of the loss is bounded below. So that
    sum is never allowed to count for less than zero, as in nnPU and D3RE.

    `pooled` spreads the mass over all the sites, so that no leaf lacks curvature.
    """

    link: Link
    mass: Array
    demand: Array
    pooled: Array
    bound: float

    @classmethod
    def of(cls, conjugate: Loss, mass: Array, demand: Array, columns: Array) -> RieszLoss:
        """The mean weight, Σ demand / Σ mass, must lie strictly within the conjugate's bounds."""
        rows = mass.sum() ** 2 / (mass @ mass)
        least, most = conjugate.bounds
        floor = max(least, 0.0)
        mean = demand.sum() / mass.sum()
        excess = demand - floor * mass
        reach = np.abs(excess).sum() / mass.sum()
        size = mean - floor
        if least < 0:  # the mean may be zero, and then what m asks of the columns tells the weights' size
            size = max(abs(mean), np.abs(demand @ columns).max(initial=0) / mass.sum(), reach / 50)
        centre = conjugate.index_of(mean)
        step = size / conjugate.derivatives(np.array([centre]))[2][0]
        largest = max(rows, LEAST_BOUND) * reach
        lowest = max(-largest, mean + WITHIN_BOUNDS * (least - mean)) if least < 0 else floor + LEAST_EXCESS * size
        highest = min(floor + largest, mean + WITHIN_BOUNDS * (most - mean))
        low, high = ((conjugate.index_of(weight) - centre) / step for weight in (lowest, highest))
        per_row = rows / mass.sum()  # a side counts for its own effective rows
        return cls(
            link=Link(conjugate, floor, size, centre, step, low, high),
            mass=per_row * mass,
            demand=per_row * excess / size,
            pooled=per_row * (mass + np.abs(excess) / reach) / 2,
            bound=max(LEAST_BOUND, rows**0.5) * reach / size,
        )

    @property
    def rows(self) -> float:
        return float(self.mass.sum())

    def on(self, share: Array) -> RieszLoss:
        """With each site counted `share` times. A matrix gives one loss for each of its rows."""
        return replace(self, mass=self.mass * share, demand=self.demand * share, pooled=self.pooled * share)

    def at(self, sites: slice | Array) -> RieszLoss:
        return replace(self, mass=self.mass[sites], demand=self.demand[sites], pooled=self.pooled[sites])

    @cached_property
    def _surplus(self) -> Array:
        return self.mass - np.abs(self.demand) / self.bound

    def plain(self, index: Array) -> tuple[float, Array, Array]:
        """The uncorrected loss, with its gradient and curvature at each site."""
        held = np.clip(index, self.link.low, self.link.high)
        value, slope, curvature = self.link.derivatives(held)
        gradient = np.where(held == index, self.mass * slope - self.demand, 0.0)
        return float(self.mass @ value - self.demand @ held), gradient, self.mass * curvature

    def corrected(self, index: Array) -> float:
        held = np.clip(index, self.link.low, self.link.high)
        value = self.link.derivatives(held)[0]
        return float(self.mass @ value - self.demand @ held - min(self._surplus @ value, 0.0))

    def descent(self, index: Array) -> tuple[Array, Array]:
        """The gradient and the pooled curvature at each site.

        A fit whose non-negative sum has gone below zero is overfitted, and its gradient leads that sum back up.
        """
        held = np.clip(index, self.link.low, self.link.high)
        value, slope, curvature = self.link.derivatives(held)
        gradient = self.mass * slope - self.demand
        is_overfitted = (self._surplus * value).sum(axis=-1, keepdims=True) < 0
        if is_overfitted.any():
            gradient = np.where(is_overfitted, -self._surplus * slope, gradient)
        gradient[(index - held) * gradient < 0] = 0.0  # beyond its range, the index is only led back
        return gradient, self.pooled * curvature
