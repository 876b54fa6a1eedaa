"""The relative ratio p / (α p + (1 − α) q) is the plain ratio of the numerator to a mixture of both samples."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize

from ...core.blocks import Blocks, take
from ...core.matrices import Array
from ...samples.rows import Rows

WIDEST_SCALE = 30.0  # a logarithm


def mixed(blocks: Blocks[Rows], alpha: float) -> Blocks[Rows]:
    """The denominator's side gains a copy of each row of the numerator, and keeps its total weight.

    A row and its copy are one cluster, so that no split of the rows tunes on what it was fitted to.
    """
    if not alpha:
        return blocks
    below, above = blocks.sum(lambda rows: np.bincount(rows.side, rows.weight, 2))
    end = 1 + max(int(rows.position.max()) for rows in blocks.collect())

    def with_copies(rows: Rows) -> Rows:
        denominator, numerator = (np.flatnonzero(rows.side == side) for side in (0, 1))
        longer = take(rows, np.concatenate([denominator, numerator, numerator]))
        part = np.repeat([0, 1, 2], [len(denominator), len(numerator), len(numerator)])
        side = (part == 2).astype(rows.side.dtype)
        return replace(
            longer,
            position=longer.position + end * (part == 1),
            weight=longer.weight * np.array([1 - alpha, alpha * below / above, 1.0])[part],
            side=side,
            cluster=longer.position,
            observed=replace(longer.observed, side=side),
            share=longer.share * side,
        )

    return blocks.map(with_copies)


def relative(ratio: Array, alpha: float) -> Array:
    """From the plain ratio."""
    return ratio / (alpha * ratio + 1 - alpha)


def unit_scale(ratio: Array, weight: Array, alpha: float) -> float:
    """The multiple of a plain ratio whose relative ratio averages one on the mixture's rows.

    The relative ratio is bounded, so one huge value cannot shrink all the others, as it does under the plain mean.
    """
    if not alpha:
        return float(1 / np.average(ratio, weights=weight))

    def excess(log_scale: float) -> float:
        return float(np.average(relative(np.exp(log_scale) * ratio, alpha), weights=weight) - 1)

    if excess(-WIDEST_SCALE) >= 0 or excess(WIDEST_SCALE) <= 0:
        return 1.0  # as when most of the ratios are zero
    return float(np.exp(optimize.brentq(excess, -WIDEST_SCALE, WIDEST_SCALE)))
