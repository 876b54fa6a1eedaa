"""An arm's weighted distribution of the outcome: its quantiles, and their slope."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from ... import messages
from ...core.matrices import Array
from ...core.notices import Notice

SOLVER_ERROR = 1e-8  # a share that falls short of a quantile by less than this has reached it
FEW_BEYOND = 5  # effective rows
FEW_TIES = 5  # rows
HEAVY = 0.5  # standard errors of the distribution function, on one value


@dataclass(frozen=True)
class Distribution:
    """`values` are distinct and rise. `mass` and `ties` are each one's share of the weight, and its rows.

    `cumulative` is sorted, which rearranges a distribution function that negative weights make fall in places.
    """

    values: Array
    mass: Array
    ties: Array
    cumulative: Array
    effective_rows: float

    @classmethod
    def of(cls, outcome: Array, weight: Array) -> Distribution:
        values, place, ties = np.unique(outcome, return_inverse=True, return_counts=True)
        share = weight / weight.sum()
        mass = np.bincount(place, share)
        return cls(values, mass, ties, np.sort(np.cumsum(mass), kind="stable"), float(1 / (share @ share)))

    def places(self, shares: Array) -> Array:
        """Of the least values at which the distribution function reaches the `shares`."""
        return np.searchsorted(self.cumulative, shares - SOLVER_ERROR).clip(max=len(self.values) - 1)

    def share_up_to(self, places: Array) -> Array:
        """Before any rearrangement."""
        return np.cumsum(self.mass)[places]

    def noise(self, shares: Array) -> Array:
        """About the standard error of the distribution function."""
        return np.sqrt(shares * (1 - shares) / self.effective_rows)

    def window(self, shares: Array, quantiles: Array) -> Array:
        """The lower and the upper shares between which a density is measured: Hall and Sheather's bandwidth."""
        z = special.ndtri(quantiles)
        shape = 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1)
        width = (special.ndtri(0.975) ** 2 * shape / self.effective_rows) ** (1 / 3)
        shares = shares.clip(0, 1)
        while True:
            low = np.maximum(shares - width, 0)
            high = np.minimum(shares + width, 1)
            rise = self.values[self.places(high)] - self.values[self.places(low)]
            # Within a mass point, a standard error of zero would claim certainty.
            is_flat = (rise == 0) & (width < 1)
            if not is_flat.any():
                return np.array([low, high])
            width = np.where(is_flat, 2 * width, width)

    def sparsity(self, window: Array) -> Array:
        """One over the density."""
        return np.diff(self.values[self.places(window)], axis=0)[0] / np.diff(window, axis=0)[0]

    def review(self, places: Array, quantiles: Array, outcome: str, arm: str) -> Iterator[Notice]:
        mass = self.mass[places]
        is_heavy = (self.ties[places] >= FEW_TIES) & (mass > HEAVY * self.noise(quantiles))
        if is_heavy.any():
            worst = int(np.argmax(mass * is_heavy))
            value = float(self.values[places[worst]])
            yield messages.mass_point(outcome, arm, tuple(quantiles[is_heavy].tolist()), value, float(mass[worst]))
        if (is_extreme := np.minimum(quantiles, 1 - quantiles) * self.effective_rows < FEW_BEYOND).any():
            yield messages.extreme_quantiles(arm, tuple(quantiles[is_extreme].tolist()), FEW_BEYOND)
