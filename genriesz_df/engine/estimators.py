"""RA, RW, ARW and TMLE: one score, with a nuisance left out or moved."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.blocks import Blocks
from ..core.matrices import Array
from ..functionals import Target
from ..generators.losses import expit, logit
from .predicted import Predicted, weight_sums, weighted_sum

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
    weight = rows.weight * rows.share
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
