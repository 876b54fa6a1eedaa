"""The linear parts of a learnt index: the ridge fit that it starts from, and the balancing that ends it."""

from __future__ import annotations

import numpy as np

from ....core.matrices import Array
from ....core.progress import pulse
from .loss import RieszLoss

MOST_CELLS = 10_000_000  # of the rows and columns that a curvature is taken from
SHRINKAGES = (3.0, 0.7, 0.15, 0.03, 0.005)  # penalties, as shares of the rows
NEWTON_STEPS = 15
HALVINGS = 12
SETTLED = 1e-3  # a fall in the loss, where one idle coefficient gains about a half
LARGEST_STRETCH = 2.5
STRETCH_PRIOR = 2.0


def ridge_start(loss: RieszLoss, features: Array, held_out: Array) -> Array:
    """The coefficients at the penalty with the least held-out loss, which may be all zero."""
    judged = loss.on(held_out.sum(axis=0))
    inner = [loss.on(~own) for own in held_out]
    is_slope = np.arange(features.shape[1]) > 0
    fits = np.zeros((len(inner), features.shape[1]))
    least = judged.corrected(np.zeros(len(features)))
    best = None
    for shrinkage in SHRINKAGES:
        penalty = shrinkage * inner[0].rows * is_slope
        fits = np.array([_minimised(own, features, 0.0, penalty, start) for own, start in zip(inner, fits)])
        score = judged.corrected(((fits @ features.T) * held_out).sum(axis=0))
        if score >= least:
            break
        least = score
        best = (penalty, fits.mean(axis=0))
    return np.zeros(features.shape[1]) if best is None else _minimised(loss, features, 0.0, *best)


def rebalanced(loss: RieszLoss, features: Array, start: Array, learnt: Array) -> tuple[float, Array]:
    """How far to stretch what was `learnt` beyond the `start`, and what to add to the start's coefficients.

    `learnt` is held out, so this undoes the shrinkage of early stopping and of averaging, and the imbalance it leaves.
    """
    width = features.shape[1]
    # Few columns are balanced almost exactly. However many there are, they add at most √rows / 2 degrees of freedom.
    penalty = float(width) ** 2 * (np.arange(width) > 0)
    both = np.column_stack([features, learnt])
    found = _minimised(loss, both, start + learnt, np.append(penalty, STRETCH_PRIOR), np.zeros(width + 1))
    stretch = float(np.clip(1 + found[-1], 0, LARGEST_STRETCH))
    return stretch, _minimised(loss, features, start + stretch * learnt, penalty, found[:-1])


def _minimised(loss: RieszLoss, features: Array, offset: Array | float, penalty: Array, start: Array) -> Array:
    """Damped Newton steps. They need not converge: the held-out loss judges where they end."""
    some = slice(0, MOST_CELLS // features.shape[1])  # the sites are shuffled
    sampled = features[some]

    def evaluate(coefficients: Array) -> tuple[float, Array, Array]:
        pulse()
        value, gradient, curvature = loss.plain(offset + features @ coefficients)
        return value + penalty @ coefficients**2 / 2, gradient, curvature

    coefficients = start
    value, gradient, curvature = evaluate(coefficients)
    for _ in range(NEWTON_STEPS):
        slope = gradient @ features + penalty * coefficients
        hessian = (sampled.T * curvature[some]) @ sampled * (len(features) / len(sampled))
        step = np.linalg.solve(hessian + np.diag(penalty + 1e-6), slope)
        if slope @ step < SETTLED:
            break
        for _ in range(HALVINGS):
            trial = evaluate(coefficients - step)
            if trial[0] < value:
                break
            step /= 2
        else:
            break
        coefficients = coefficients - step
        value, gradient, curvature = trial
    return coefficients
