"""The signal of an estimate whose models have equations.

The weights balance the formula's terms, and not those times a moderator b. So mean[b (m(W, γ) + α e)] moves with both
models' noise, even where the average effect does not, and needs corrections of its own:

    c = H_α⁻¹ mean[α′ φ b e]        a = H_γ⁻¹ mean[b (m(W, ψ) − α ψ)]

The first is that of RW with b e for an outcome. The second is that of the estimator with m and α times b.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..core.blocks import Blocks, concatenate
from ..core.deferred import Deferred
from ..core.matrices import Array
from ..inference.scores import ScoreBlock, Scores
from ..inference.signals import Signal, SignalRows
from ..learners.base import Prediction
from ..learners.equations import OutcomeEquation, WeightEquation
from .estimators import ARW, RW, Estimate
from .influence import FeatureMeans, Influence
from .predicted import Predicted, functional


@dataclass(frozen=True)
class FittedSignal(Signal):
    """Of the combination `loading` of the quantities, by RA, RW or ARW. `source` is the estimate's own scores."""

    influence: Influence
    predicted: Blocks[Predicted]
    source: Scores
    loading: Array

    @cached_property
    def _blocks(self) -> Blocks[Predicted]:
        if self.influence.estimate.estimator.uses_gamma:
            return self.predicted
        return self.predicted.map(partial(_with_arms_means, self.influence))

    def rows(self) -> SignalRows:
        return concatenate(self._blocks.map(self._rows).collect())

    def _rows(self, block: Predicted) -> SignalRows:
        rows = block.rows
        plug_in, correction = _summands(self.influence, block)
        return SignalRows(
            position=rows.position,
            weight=rows.weight / self.influence.side_weights.sum(),
            share=rows.share * np.ones(len(rows)),
            plug_in=self.loading @ plug_in,
            correction=self.loading @ correction,
        )

    def moment(self, multiplier: Array) -> list[tuple[Scores, Array]]:
        halves = [_of_plug_in, _of_correction] if self.influence.estimate.estimator.uses_alpha else [_of_plug_in]
        blocks = [Deferred(partial(half, self.influence, self._blocks, multiplier)) for half in halves]
        return [(Scores(own, self.source.rows, self.source.parameters), self.loading) for own in blocks]


@dataclass(frozen=True)
class _OutcomeModelsInfluence(Influence):
    """The mean of m(W, γ), and the outcome model's noise in all of the estimate."""

    def _equations(self, place: int) -> tuple[WeightEquation | None, OutcomeEquation | None]:
        return None, super()._equations(place)[1] if self.outcome_equations else None


def _with_arms_means(influence: Influence, block: Predicted) -> Predicted:
    """RW takes each arm's mean for γ, so that the outcome's origin does not matter where b is not balanced."""
    rows = block.rows
    has_arms = bool(influence.target.arms)
    means = influence.estimate.values if has_arms else np.zeros(len(rows.points))
    gamma = means[rows.side] if has_arms else np.zeros(len(rows))
    return replace(block, predictions=(Prediction(gamma, tuple(np.full(len(rows), mean) for mean in means)),))


def _summands(influence: Influence, block: Predicted) -> tuple[Array, Array]:
    """m(W, γ) and α e, with a row for each quantity."""
    rows = block.rows
    plug_in = np.array([functional(rows, quantity, block.prediction.gamma_at) for quantity in influence.quantities])
    if not influence.estimate.estimator.uses_alpha:
        return plug_in, np.zeros_like(plug_in)
    weighted = block.weights.omega * (rows.outcome - block.prediction.gamma)
    directions = [influence.target.direction(rows.side, quantity.arm) for quantity in influence.quantities]
    return plug_in, np.array([weighted * direction for direction in directions])


def _means(influence: Influence, blocks: Blocks[Predicted], multiplier: Array) -> Array:
    """Those of both summands, times b."""
    sums = blocks.sum(
        lambda block: np.array(_summands(influence, block)) @ (block.rows.weight * multiplier[block.rows.position])
    )
    return sums / influence.side_weights.sum()


def _of_correction(influence: Influence, blocks: Blocks[Predicted], multiplier: Array) -> Blocks[ScoreBlock]:
    def moved(block: Predicted) -> Predicted:
        rows = block.rows
        residual = multiplier[rows.position] * (rows.outcome - block.prediction.gamma)
        return replace(block, rows=replace(rows, responses=residual[:, None]))

    values = _means(influence, blocks, multiplier)[1]
    own = replace(influence, estimate=Estimate(RW, values, np.zeros(len(values))))
    return own.score_blocks(blocks.map(moved), FeatureMeans(float(influence.side_weights.sum()), {}))


def _of_plug_in(influence: Influence, blocks: Blocks[Predicted], multiplier: Array) -> Blocks[ScoreBlock]:
    def moved(block: Predicted) -> Predicted:
        own = multiplier[block.rows.position]
        points = tuple(replace(point, coefficient=point.coefficient * own) for point in block.rows.points)
        weights = replace(block.weights, omega=block.weights.omega * own)
        return replace(block, rows=replace(block.rows, points=points), weights=weights)

    estimator = influence.estimate.estimator
    values = _means(influence, blocks, multiplier)[0]
    changes: dict[str, Any] = {
        "estimate": Estimate(estimator if estimator.uses_gamma else ARW, values, values),
        "outcome_equations": influence.outcome_equations if estimator.uses_gamma else (),
        # Times b, an arm that is its own target leans on its model's slopes like any other.
        "target": replace(influence.target, population=None),
    }
    own = _OutcomeModelsInfluence(**(vars(influence) | changes))
    return own.score_blocks(blocks.map(moved), FeatureMeans(float(influence.side_weights.sum()), {}))
