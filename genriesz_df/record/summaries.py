"""The few numbers that stand for a fit's rows in summaries and tables."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.blocks import Blocks, Span
from ..core.matrices import Array
from ..functionals import Target
from ..samples.moments import Moments, Scaling
from .rows import PredictedRows, WeightedRows


@dataclass(frozen=True)
class WeightSummary:
    """An entry for each side. Where α takes either sign, sizes and shares are those of |α|.

    `clipped` counts the rows whose own weight was held to its fitted range, and `clipped_in_tmle` those whose
    counterfactual weight was.
    """

    rows: Array
    ess: Array
    largest_share: Array
    negative_rows: Array
    negative_share: Array
    clipped: int
    clipped_in_tmle: int

    @classmethod
    def of(cls, blocks: Blocks[WeightedRows], target: Target, clipped: int, clipped_in_tmle: int) -> WeightSummary:
        def sums(block: WeightedRows) -> tuple[Array, tuple[Span, ...]]:
            weights = block.weight * (block.omega if target.signed else np.abs(block.omega))
            parts = [weights[block.of_side(side)] for side in range(target.weighted_sides)]
            table = [[len(part), part.sum(), part @ part, (part < 0).sum(), part[part < 0].sum()] for part in parts]
            return np.array(table).T, tuple(Span.of(part) for part in parts)

        (rows, total, squares, negative_rows, negative), spans = blocks.unthreaded.sum(sums)
        largest = np.array([max(span.high, -span.low, 0) for span in spans])
        with np.errstate(invalid="ignore", divide="ignore"):
            return cls(
                rows=rows.astype(int),
                ess=total**2 / squares,
                largest_share=largest / total,
                negative_rows=negative_rows.astype(int),
                negative_share=np.abs(negative / total),
                clipped=clipped,
                clipped_in_tmle=clipped_in_tmle,
            )


def weighted_moments(blocks: Blocks[WeightedRows], sides: int, scaling: Scaling) -> Moments:
    """The formula's columns under the balancing weights, in their own units."""
    return scaling.restore(blocks.sum(lambda rows: Moments.of(rows, rows.columns, sides, rows.weight * rows.omega)))


def outcome_rmse(blocks: Blocks[PredictedRows], side_weights: Array) -> Array:
    """By side: out of fold with cross-fitting, and in sample without."""
    sides = len(side_weights)

    def squares(block: PredictedRows) -> Array:
        return np.bincount(block.rows.side, block.rows.weight * (block.outcome - block.gamma) ** 2, sides)[:sides]

    return np.sqrt(np.divide(blocks.sum(squares), side_weights, out=np.full(sides, np.nan), where=side_weights > 0))
