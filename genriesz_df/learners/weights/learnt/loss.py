"""One side's Bregman–Riesz loss on a common scale, with the non-negative correction that bounds it below."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ....core.matrices import Array
from ....generators import Loss
from .link import Link

LEAST_BOUND = 20.0  # on the weights, in multiples of their mean; it grows as the root of the rows


@dataclass(frozen=True)
class RieszLoss:
    """Σ mass · g*(v) − demand · v, for v = link(index). At zero, its curvature is one for each unit of mass.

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
        least = conjugate.bounds[0]
        floor = max(least, 0.0)
        mean = demand.sum() / mass.sum()
        excess = demand - floor * mass
        reach = np.abs(excess).sum() / mass.sum()
        size = mean - floor
        if least < 0:  # the mean may be zero, and then what m asks of the columns tells the weights' size
            size = max(abs(mean), np.abs(demand @ columns).max(initial=0) / mass.sum(), reach / 50)
        link = Link.of(conjugate, mean, size, largest=max(rows, LEAST_BOUND) * reach)
        per_row = rows / mass.sum()  # a side counts for its own effective rows
        return cls(
            link=link,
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
        at = self.link.at(index)
        gradient = np.where(at.overshoot == 0, (self.mass * at.excess - self.demand) * at.rate, 0.0)
        return float(self.mass @ at.value - self.demand @ at.dual), gradient, self.mass * at.curvature

    def corrected(self, index: Array) -> float:
        at = self.link.at(index)
        return float(self.mass @ at.value - self.demand @ at.dual - min(self._surplus @ at.value, 0.0))

    def squared(self, index: Array) -> float:
        """The weights' squared error, less a constant. It minds a weight that is far too large more than most do."""
        excess = self.link.at(index).excess
        return float(self.mass @ excess**2 - 2 * self.demand @ excess)

    def descent(self, index: Array) -> tuple[Array, Array]:
        """The gradient and the pooled curvature at each site.

        A fit whose non-negative sum has gone below zero is overfitted, and its gradient leads that sum back up.
        """
        at = self.link.at(index)
        gradient = self.mass * at.excess - self.demand
        is_overfitted = (self._surplus * at.value).sum(axis=-1, keepdims=True) < 0
        if is_overfitted.any():
            gradient = np.where(is_overfitted, -self._surplus * at.excess, gradient)
        gradient[at.overshoot * gradient < 0] = 0.0  # beyond its range, the index is only led back
        return gradient * at.rate, self.pooled * at.curvature
