"""Rows with their weights and predictions, and RA, RW, ARW and TMLE on them: one score, with a nuisance left out."""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from ..core.blocks import Blocks
from ..core.matrices import Array, Matrix
from ..data.samples.rows import Rows
from ..functionals import Quantity, Target
from ..generators.builtin import expit, logit
from ..learners.base import Prediction, Representer, Weights

# Rows with their weights and predictions.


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
        total += rows.points[number].coefficient * rows.target_weight * at_points[number]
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
    weight = rows.weight * rows.target_weight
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
    return block.weights.omega, block.weights.omega_at, block.rows.points, block.rows.target_weight, block.rows.weight


def normalised(blocks: Blocks[Predicted], target: Target) -> Blocks[Predicted]:
    """Held-out weights, scaled so that each side's add up to what m asks of that side's indicator."""

    def sums(block: Predicted) -> tuple[Array, Array]:
        rows = block.rows
        asked = np.zeros(target.sides)
        for point in rows.points:
            side = np.broadcast_to(point.inputs.side, len(rows))
            asked += np.bincount(
                side, rows.weight * rows.target_weight * point.coefficient * target.sign(side), target.sides
            )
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


# The counterfactual weights and predictions of a large fit, held in little memory.


class _Remade(Sequence[Array]):
    """Stands for a tuple of arrays, which it makes anew whenever they are read, and pickles as that tuple."""

    def __init__(self, make: Callable[[], tuple[Array, ...]], length: int) -> None:
        self._make = make
        self._length = length

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Array]:
        return iter(self._make())

    def __getitem__(self, place: Any) -> Any:
        return self._make()[place]

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (self._make(),)


def compacted(block: Predicted, representer: Representer, target: Target) -> Predicted:
    """For weights that are quick to predict again. Only TMLE reads them at the points, and mostly their sums."""
    rows = block.rows
    omega_at = _Remade(partial(_weights_at_points, representer, rows), len(rows.points))
    weights = replace(block.weights, omega_at=cast(Any, omega_at))
    predictions = tuple(_without_repeats(own, rows) if target.arms else own for own in block.predictions)
    return with_weight_sums(replace(block, weights=weights, predictions=predictions), weight_sums(block, target))


def _weights_at_points(representer: Representer, rows: Rows) -> tuple[Array, ...]:
    return representer.predict(rows).omega_at


def _without_repeats(prediction: Prediction, rows: Rows) -> Prediction:
    """At its own arm, a row's prediction is the one that is observed."""
    gamma = prediction.gamma
    arms = [rows.of_side(arm) for arm in range(len(prediction.gamma_at))]
    pairs = list(zip(prediction.gamma_at, arms))
    if not all(values.flags.owndata and np.array_equal(values[own], gamma[own]) for values, own in pairs):
        return prediction
    pieces = [(values[: own.start].copy(), gamma[own], values[own.stop :].copy()) for values, own in pairs]
    return replace(prediction, gamma_at=cast(Any, _Remade(partial(_joined, pieces), len(pieces))))


def _joined(pieces: list[tuple[Array, Array, Array]]) -> tuple[Array, ...]:
    return tuple(map(np.concatenate, pieces))


# RA, RW, ARW and TMLE: one score, with a nuisance left out or moved.


PROBABILITY_MARGIN = 1e-12  # a learner's 0 or 1 has no logit
FLUCTUATION_STEPS = 100


@dataclass(frozen=True)
class Estimator:
    """Which nuisances enter the score. TMLE has a step `epsilon` along α for each side."""

    name: str
    uses_alpha: bool = True
    uses_gamma: bool = True
    epsilon: Array | None = None
    bernoulli: bool = False

    def gamma(self, block: Predicted, target: Target) -> Array | float:
        """The γ of this estimator."""
        if not self.uses_gamma:
            return 0.0
        return self._moved(block.prediction.gamma, block.weights.omega, block.rows.side, target)

    def gamma_at(self, block: Predicted, target: Target) -> tuple[Array | float, ...]:
        """The same at each point."""
        if not self.uses_gamma:
            return (0.0,) * len(block.rows.points)
        if self.epsilon is None:
            return tuple(block.prediction.gamma_at)
        points = zip(block.prediction.gamma_at, block.weights.omega_at, block.rows.points)
        return tuple(self._moved(gamma, omega, point.inputs.side, target) for gamma, omega, point in points)

    def _moved(self, gamma: Array, omega: Array, side: Array | int, target: Target) -> Array:
        if self.epsilon is None:
            return gamma
        step = self.epsilon[side] * target.sign(side) * omega
        if self.bernoulli:
            return expit(logit(np.clip(gamma, PROBABILITY_MARGIN, 1 - PROBABILITY_MARGIN)) + step)
        return gamma + step


RA = Estimator("RA", uses_alpha=False)
RW = Estimator("RW", uses_gamma=False)
ARW = Estimator("ARW")


@dataclass(frozen=True)
class Estimate:
    """For each quantity, the estimator's value, and the part of it that is the mean of m(W, γ)."""

    estimator: Estimator
    values: Array
    plug_in: Array


def estimates(blocks: Blocks[Predicted], target: Target, total: float, bernoulli: bool) -> list[Estimate]:
    """RA, RW and ARW; and TMLE, if some ε solves its equation."""

    def sums(block: Predicted) -> tuple[Array, Array, Array, Array]:
        shared = weight_sums(block, target)
        outcome = block.rows.outcome
        by_side = _by_side(block, target, weighted_alpha(block, target), (outcome, outcome - block.prediction.gamma))
        return _plug_in(block, target, RA), by_side, shared.curvature, shared.moves

    plug_in, (of_outcome, of_residual), curvature, moves = (part / total for part in blocks.unthreaded.sum(sums))
    found = from_means(target, plug_in, of_outcome, of_residual, curvature, moves)
    if not bernoulli:
        return found
    found.pop()
    if (tmle := _targeted_on_log_odds(blocks, target)) is not None:
        values = blocks.sum(lambda block: _plug_in(block, target, tmle)) / total
        found.append(Estimate(tmle, values, values))
    return found


def from_means(
    target: Target, plug_in: Array, of_outcome: Array, of_residual: Array, curvature: Array, moves: Array
) -> list[Estimate]:
    """RA, RW, ARW and the linear TMLE, from the means of m(W, γ) by quantity, and of αY and αe by side.

    Those three may have a row for each of several responses, and the estimates then do too.
    """
    weighted_mean, correction = (
        part[..., : len(target.arms)] if target.arms else part.sum(axis=-1, keepdims=True)
        for part in (of_outcome, of_residual)
    )
    epsilon = _newton_step(of_residual, curvature)
    targeted = plug_in + epsilon @ moves.T
    return [
        Estimate(RA, plug_in, plug_in),
        Estimate(RW, weighted_mean, np.zeros_like(plug_in)),
        Estimate(ARW, plug_in + correction, plug_in),
        Estimate(Estimator("TMLE", epsilon=epsilon), targeted, targeted),
    ]


def weighted_alpha(block: Predicted, target: Target) -> Array:
    weighted = block.rows.weight * block.weights.omega
    return weighted if target.arms else weighted * target.sign(block.rows.side)


def _by_side(block: Predicted, target: Target, weight: Array, columns: tuple[Array, ...]) -> Array:
    """A row of weighted sums for each of the columns."""
    sides = [block.rows.of_side(side) for side in range(target.sides)]
    return np.array([[weight[own] @ column[own] for own in sides] for column in columns])


def _plug_in(block: Predicted, target: Target, estimator: Estimator) -> Array:
    """Σ weight · m(W, γ) for each quantity."""
    rows = block.rows
    weight = rows.weight * rows.target_weight
    at_points = estimator.gamma_at(block, target)
    by_point = np.array(
        [weighted_sum(weight, point.coefficient, gamma) for point, gamma in zip(rows.points, at_points)]
    )
    return by_point if target.arms else by_point.sum(keepdims=True)


def _newton_step(score: Array, curvature: Array) -> Array:
    return np.divide(score, curvature, out=np.zeros_like(score), where=curvature > 0)


def _targeted_on_log_odds(blocks: Blocks[Predicted], target: Target) -> Estimator | None:
    """The TMLE whose ε solves Σ α (Y − γ) = 0 on each side, or None if no ε does."""
    tmle = Estimator("TMLE", epsilon=np.zeros(target.sides), bernoulli=True)

    def newton_terms(estimator: Estimator) -> Array:
        def sums(block: Predicted) -> Array:
            gamma = np.asarray(estimator.gamma(block, target))
            weighted = weighted_alpha(block, target)
            alpha = block.weights.omega * target.sign(block.rows.side)
            columns = (block.rows.outcome - gamma, alpha * gamma * (1 - gamma), np.sign(weighted))
            return _by_side(block, target, weighted, columns)

        return np.asarray(blocks.sum(sums))

    epsilon = np.zeros(target.sides)
    low = np.full(target.sides, -np.inf)
    high = np.full(target.sides, np.inf)
    for _ in range(FLUCTUATION_STEPS):
        score, curvature, size = newton_terms(replace(tmle, epsilon=epsilon))
        solved = np.abs(score) <= 1e-11 * size
        if solved.all():
            return replace(tmle, epsilon=epsilon)
        # The score falls as ε rises, so its sign brackets the root, and bisection catches a wild step.
        low = np.where(score > 0, epsilon, low)
        high = np.where(score < 0, epsilon, high)
        trial = epsilon + np.clip(_newton_step(score, curvature), -1 - np.abs(epsilon), 1 + np.abs(epsilon))
        wild = ((trial <= low) | (trial >= high)) & np.isfinite(low) & np.isfinite(high)
        trial[wild] = (low[wild] + high[wild]) / 2
        epsilon = np.where(solved, epsilon, trial)
    return None
