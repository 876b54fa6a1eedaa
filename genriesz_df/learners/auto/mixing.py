"""How well the stack's members predict held-out rows, and the mix of them that predicts best."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...core.matrices import Array
from .ridge import Cases, Predictor

OWN_MIX_ROWS = 30  # a smaller arm takes the mix that suits all rows
MOST_DISSENT = 0.5  # in standard deviations of the outcome

Splits = Sequence[tuple[Cases, Cases]]


def held_out_errors(splits: Splits, predictors: Sequence[Predictor]) -> Array:
    return np.concatenate([test.outcome - one(test.columns, test.arm) for (_, test), one in zip(splits, predictors)])


def best_mix(splits: Splits, errors: Array) -> Array:
    """Each member's weight (rows) in each arm (columns)."""
    arm = np.concatenate([test.arm for _, test in splits])
    rooted = errors * np.sqrt(np.concatenate([test.weight for _, test in splits]))
    owns = [arm == number for number in range(splits[0][0].arms)]
    return np.column_stack([convex_weights(rooted[:, own] if own.sum() >= OWN_MIX_ROWS else rooted) for own in owns])


def gain_over_last(splits: Splits, errors: Array, mix: Array) -> float:
    """The share of the last member's squared error that the mix saves, in the arm where that is most."""
    arm = np.concatenate([test.arm for _, test in splits])
    weight = np.concatenate([test.weight for _, test in splits])
    alone = np.bincount(arm, weight * errors[-1] ** 2)
    together = np.bincount(arm, weight * (mix[:, arm] * errors).sum(axis=0) ** 2)
    return float(np.max((alone - together) / np.where(alone > 0, alone, np.inf)))


def convex_weights(errors: Array) -> Array:
    """The non-negative weights that sum to one and give the rows of `errors` the least sum of squares."""
    from scipy.optimize import nnls

    products = errors @ errors.T
    products /= max(products.diagonal().min(), 1e-12 * products.diagonal().max()) or 1.0
    # A slight ridge shares the weight between members that agree.
    factor = np.linalg.cholesky(products + np.diag(1e-6 * (1 + products.diagonal()))).T
    # Scaling all weights alike changes no ratio between them, so a soft constraint on their sum is exact.
    weights = nnls(np.vstack([factor, np.ones(len(factor))]), np.eye(len(factor) + 1)[-1], maxiter=1000)[0]
    return np.asarray(weights / weights.sum())


def mixed(predictors: Sequence[Predictor], mix: Array, columns: Array, arm: Array) -> Array:
    total = np.zeros(len(columns))
    for predictor, weights in zip(predictors, mix):
        if (weight := weights[arm]).any():
            total += weight * predictor(columns, arm)
    return total


def consensus(predictions: Array) -> Array:
    """The mean over the splits, each held near their median. At an outlying row, one split's fit may run wild."""
    median = np.median(predictions, axis=0)
    return median + np.clip(predictions - median, -MOST_DISSENT, MOST_DISSENT).mean(axis=0)
