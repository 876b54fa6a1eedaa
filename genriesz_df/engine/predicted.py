"""Rows with their weights and predictions."""

from __future__ import annotations

import operator
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from ..core.blocks import Blocks
from ..core.matrices import Array, Matrix
from ..functionals import Quantity, Target
from ..learners.base import Prediction, Weights
from ..samples.rows import Rows


@dataclass(frozen=True)
class WeightSums:
    """A block's sums that all responses share. They lapse with any of the arrays that they were `found_from`.

    `curvature` is Σ weight · ω² by side. `moves` tells how far a unit of each side's ε moves each quantity's
    Σ weight · m(W, γ), where TMLE moves γ along α itself.
    """

    curvature: Array
    moves: Array
    found_from: tuple[object, ...]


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
    weight_sums: WeightSums | None = None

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


def weighted_sum(weight: Array, coefficient: Array | float, values: Array | float) -> float:
    """A coefficient or a value that is the same for all rows needs no product with them."""
    if np.ndim(coefficient):
        return float((weight * coefficient) @ values)
    is_constant = isinstance(values, np.ndarray) and values.strides == (0,) and len(values)
    return float(coefficient * (weight.sum() * values[0] if is_constant else weight @ values))  # type: ignore[index]


def weight_sums(block: Predicted, target: Target) -> WeightSums:
    known = block.weight_sums
    if known is not None and all(map(operator.is_, known.found_from, _behind_sums(block))):
        return known
    rows = block.rows
    weight = rows.weight * rows.share
    by_point = np.zeros((len(rows.points), target.sides))
    for own, point, omega in zip(by_point, rows.points, block.weights.omega_at):
        side = point.inputs.side
        if np.ndim(side):
            own[:] = np.bincount(side, weight * point.coefficient * omega * target.sign(side), target.sides)
        else:
            own[side] = target.sign(side) * weighted_sum(weight, point.coefficient, omega)
    squares = rows.weight * block.weights.omega**2
    curvature = np.array([squares[rows.of_side(side)].sum() for side in range(target.sides)])
    return WeightSums(curvature, by_point if target.arms else by_point.sum(axis=0, keepdims=True), _behind_sums(block))


def with_weight_sums(block: Predicted, sums: WeightSums) -> Predicted:
    return replace(block, weight_sums=replace(sums, found_from=_behind_sums(block)))


def _behind_sums(block: Predicted) -> tuple[object, ...]:
    return block.weights.omega, block.weights.omega_at, block.rows.points, block.rows.share, block.rows.weight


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
