"""The terms of a learnt index's linear part. Trees follow a slope or a product only by many small steps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....core.matrices import Array, group_sums
from ....core.progress import pulse
from .loss import RieszLoss
from .sites import Sites

MOST_COLUMNS = 100
MOST_FACTORS = 25
MOST_PRODUCTS = 10
SCREENED_SITES = 20_000
CLEAR = 1.0  # standard errors beyond the largest imbalance that chance gives so many products
REACHES = (3.0, 0.8, 0.03)  # standard deviations at which a product's factors level off: from lines to steps


@dataclass(frozen=True)
class Terms:
    """An intercept, the columns at `places`, and a product for each of the `pairs`, at its reach."""

    places: Array
    pairs: Array
    reaches: Array

    @classmethod
    def of(cls, loss: RieszLoss, sites: Sites) -> Terms:
        """The columns that equal weights balance worst, and the products that they clearly leave unbalanced."""
        gradient = loss.plain(np.zeros(len(sites.columns)))[1]
        ranked = np.argsort(-np.abs(gradient @ sites.columns).round(6), kind="stable")
        factors = np.sort(ranked[:MOST_FACTORS])
        pairs = factors[np.column_stack(np.triu_indices(len(factors)))]
        by_reach = np.array([_imbalances(sites, gradient, factors, pairs, reach) for reach in REACHES]).round(6)
        scores = by_reach.max(axis=0)
        reaches = np.array(REACHES)[by_reach.argmax(axis=0)]
        worst = np.argsort(-scores, kind="stable")[:MOST_PRODUCTS]
        clear = worst[scores[worst] > CLEAR + np.sqrt(2 * np.log(1 + len(pairs)))]
        return cls(np.sort(ranked[:MOST_COLUMNS]), pairs[clear], reaches[clear])

    def without_products(self) -> Terms:
        return Terms(self.places, self.pairs[:0], self.reaches[:0])

    def __call__(self, columns: Array) -> Array:
        first, second = (_levelled(columns[:, places], self.reaches) for places in self.pairs.T)
        return np.column_stack([np.ones(len(columns)), columns[:, self.places], first * second])


def _levelled(columns: Array, reach: Array | float) -> Array:
    return np.hypot(1, reach) * np.tanh(columns / reach)


def _imbalances(sites: Sites, gradient: Array, factors: Array, pairs: Array, reach: float) -> Array:
    """Of what the factors themselves do not explain of each product, in standard errors."""
    some = slice(0, SCREENED_SITES)  # they are shuffled
    pulse()
    levelled = _levelled(sites.columns[some, factors], reach)
    first, second = np.searchsorted(factors, pairs).T
    products = levelled[:, first] * levelled[:, second]
    lines = np.column_stack([np.ones(len(products)), sites.columns[some, factors]])
    products -= lines @ np.linalg.solve(lines.T @ lines + 1e-6 * np.eye(lines.shape[1]), lines.T @ products)
    by_unit = group_sums(products * gradient[some, None], sites.unit[some])
    # The square of a dummy is the dummy again, and leaves only rounding error.
    return np.abs(by_unit.sum(axis=0)) / np.sqrt(1e-4 + (by_unit**2).sum(axis=0))
