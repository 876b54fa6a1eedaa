"""Rows with their weights and predictions."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from ..core.blocks import Blocks
from ..core.matrices import Array, Matrix
from ..functionals import Quantity, Target
from ..learners.base import Prediction, Weights
from ..samples.rows import Rows


@dataclass(frozen=True)
class Predicted:
    """`columns` holds the formula's columns, whatever features `rows` holds. There is a prediction for each response.

    `memos` has an entry for each equation of the weights: their leverage is the same for every response and estimator.
    """

    rows: Rows
    columns: Matrix
    weights: Weights
    predictions: tuple[Prediction, ...]
    memos: tuple[dict[Hashable, Array], ...] = ()

    @property
    def prediction(self) -> Prediction:
        return self.predictions[0]

    def with_response(self, place: int) -> Predicted:
        return replace(self, rows=self.rows.with_response(place), predictions=(self.predictions[place],))


def functional(rows: Rows, quantity: Quantity, at_points: tuple[Array | float, ...]) -> Array:
    """m(W, f) for each row, from f at the points."""
    total = np.zeros(len(rows))
    for number in quantity.points:
        total += rows.points[number].coefficient * rows.share * at_points[number]
    return total


def normalised(blocks: Blocks[Predicted], target: Target) -> Blocks[Predicted]:
    """Held-out weights, scaled so that each side's add up to what m asks of that side's indicator."""

    def sums(block: Predicted) -> tuple[Array, Array]:
        rows = block.rows
        asked = np.zeros(target.sides)
        for point in rows.points:
            side = np.broadcast_to(point.inputs.side, len(rows))
            asked += np.bincount(side, rows.weight * rows.share * point.coefficient * target.sign(side), target.sides)
        return asked, np.bincount(rows.side, rows.weight * block.weights.omega, target.sides)

    asked, given = blocks.sum(sums)
    factor = np.divide(asked, given, out=np.ones(target.sides), where=(asked > 0) & (given > 0))

    def rescale(block: Predicted) -> Predicted:
        weights = block.weights
        at_points = tuple(
            omega * factor[point.inputs.side] for omega, point in zip(weights.omega_at, block.rows.points)
        )
        return replace(
            block,
            weights=replace(weights, omega=weights.omega * factor[block.rows.side], omega_at=at_points, slope=None),
        )

    return blocks.map(rescale)
