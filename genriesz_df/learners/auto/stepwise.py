"""Stepwise regression on a matrix of cross-products, by the sweep operator."""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas

from ...core.matrices import Array

COLLINEAR = 1e-7  # the share of its own variance that a feature must add
EXACT = 1e-10  # the share of the outcome's variance below which a fit is perfect


def stepwise(products: Array, prices: Array, size: float, start: int, most: int) -> tuple[Array, Array]:
    """The features that pay their `prices`, in units of a squared t statistic, and their coefficients.

    The outcome is the last row and column of `products`. The first `start` features begin in the model.
    """
    scale = np.sqrt(np.maximum(products.diagonal(), 1e-300))
    swept = np.asfortranarray(products / scale / scale[:, None])
    is_live = products.diagonal()[:-1] > 1e-14
    chosen = np.zeros(len(prices), dtype=bool)
    for place in range(start):
        if is_live[place] and swept[place, place] > COLLINEAR:
            _sweep(swept, chosen, place)
    for _ in range(4 * len(prices)):
        pivots = np.abs(swept.diagonal()[:-1])
        noise = max(swept[-1, -1], EXACT) / max(size - chosen.sum() - 2, 1.0)
        can_enter = is_live & (pivots > COLLINEAR) & (chosen.sum() < most)
        profit = swept[:-1, -1] ** 2 / np.maximum(pivots, COLLINEAR) / noise - prices
        profit = np.where(chosen, -profit, np.where(can_enter, profit - 1.0, 0.0))
        leaving = profit * chosen
        if leaving.max() > 0:
            profit = leaving
        if profit.max() <= 0:
            break
        _sweep(swept, chosen, int(np.argmax(profit >= profit.max() * (1 - 1e-6))))  # the first of equals
    places = np.flatnonzero(chosen)
    return places, swept[places, -1] * scale[-1] / scale[places]


def _sweep(swept: Array, chosen: Array, place: int) -> None:
    """Move a feature into the model, or out of it, in place."""
    column = swept[:, place].copy()
    pivot = column[place]
    blas.dger(-1 / pivot, column, column, a=swept, overwrite_a=True)
    column /= abs(pivot)
    column[place] = -1 / pivot
    swept[:, place] = column
    swept[place] = column
    chosen[place] = not chosen[place]
