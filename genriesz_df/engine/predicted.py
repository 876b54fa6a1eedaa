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
class Predicted:
    """`columns` holds the formula's columns, whatever features `rows` holds. There is a prediction for each response.

    `memos` has an entry for each equation of the weights: their leverage is the same for every response and estimator.
    So are TMLE's `moves`, which are kept with the arrays that they were found from, and lapse with those.
    """

    rows: Rows
    columns: Matrix
    weights: Weights
    predictions: tuple[Prediction, ...]
    memos: tuple[dict[Hashable, Array], ...] = ()
    moves: tuple[tuple[object, ...], Array] | None = None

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
    """A coefficient that is the same for all rows needs no pass over them."""
    return float((weight * coefficient) @ values if np.ndim(coefficient) else coefficient * (weight @ values))


def tmle_moves(block: Predicted, target: Target) -> Array:
    """How far a unit of each side's ε moves each quantity's Σ weight · m(W, γ), where γ moves along α itself."""
    if block.moves is not None and all(map(operator.is_, block.moves[0], _behind_moves(block))):
        return block.moves[1]
    rows = block.rows
    weight = rows.weight * rows.share
    by_point = np.zeros((len(rows.points), target.sides))
    for own, point, omega in zip(by_point, rows.points, block.weights.omega_at):
        side = point.inputs.side
        if np.ndim(side):
            own[:] = np.bincount(side, weight * point.coefficient * omega * target.sign(side), target.sides)
        else:
            own[side] = target.sign(side) * weighted_sum(weight, point.coefficient, omega)
    return by_point if target.arms else by_point.sum(axis=0, keepdims=True)


def with_moves(block: Predicted, moves: Array) -> Predicted:
    return replace(block, moves=(_behind_moves(block), moves))


def _behind_moves(block: Predicted) -> tuple[object, ...]:
    return block.weights.omega_at, block.rows.points, block.rows.share, block.rows.weight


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
