"""RA, RW, ARW and TMLE: one score, with a nuisance left out or moved."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.blocks import Blocks
from ..core.matrices import Array
from ..functionals import Quantity, Target
from ..generators.losses import expit, logit
from ..samples.rows import Rows
from .predicted import Predicted, sign_of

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

    def regression(self, block: Predicted, target: Target) -> tuple[Array | float, tuple[Array | float, ...]]:
        """The γ of this estimator, observed and at each point."""
        if not self.uses_gamma:
            return 0.0, (0.0,) * len(block.gamma_at)
        if self.epsilon is None:
            return block.gamma, block.gamma_at
        sides = [point.inputs.side for point in block.rows.points]
        at_points = tuple(self._moved(*parts, target) for parts in zip(block.gamma_at, block.omega_at, sides))
        return self._moved(block.gamma, block.omega, block.rows.side, target), at_points

    def _moved(self, gamma: Array, omega: Array, side: Array | int, target: Target) -> Array:
        assert self.epsilon is not None
        step = self.epsilon[side] * sign_of(target, side) * omega
        if self.bernoulli:
            return expit(logit(np.clip(gamma, PROBABILITY_MARGIN, 1 - PROBABILITY_MARGIN)) + step)
        return gamma + step


RA = Estimator("RA", uses_alpha=False)
RW = Estimator("RW", uses_gamma=False)
ARW = Estimator("ARW")


def direction(rows: Rows, target: Target, quantity: Quantity) -> Array | float:
    """α / ω for one quantity: the arm's indicator, or the sign."""
    return sign_of(target, rows.side) if quantity.arm is None else (rows.side == quantity.arm).astype(float)


def functional(rows: Rows, quantity: Quantity, at_points: tuple[Array | float, ...]) -> Array:
    """m(W, γ) for each row."""
    total = np.zeros(len(rows))
    for number in quantity.points:
        total += rows.points[number].coefficient * at_points[number]
    return total * rows.share


def estimates(blocks: Blocks[Predicted], target: Target, estimators: list[Estimator], total: float) -> Array:
    """A row for each estimator, and a column for each quantity."""

    def sums(block: Predicted) -> Array:
        rows, table = block.rows, []
        quantities = target.quantities(len(rows.points))
        weighted = [rows.weight * block.omega * direction(rows, target, quantity) for quantity in quantities]
        for estimator in estimators:
            gamma, at_points = estimator.regression(block, target)
            augments = estimator.uses_alpha and estimator.epsilon is None
            table.append(
                [
                    rows.weight @ functional(rows, quantity, at_points)
                    + (alpha @ (rows.outcome - gamma) if augments else 0)
                    for quantity, alpha in zip(quantities, weighted)
                ]
            )
        return np.array(table)

    return blocks.sum(sums) / total


def targeted(blocks: Blocks[Predicted], target: Target, bernoulli: bool) -> Estimator | None:
    """The TMLE whose ε solves Σ α (Y − γ) = 0 on each side, or None if no ε does."""
    tmle = Estimator("TMLE", epsilon=np.zeros(target.sides), bernoulli=bernoulli)

    def newton_terms(estimator: Estimator) -> Array:
        def sums(block: Predicted) -> Array:
            rows = block.rows
            gamma = estimator._moved(block.gamma, block.omega, rows.side, target)
            weighted = rows.weight * block.omega
            score = weighted * sign_of(target, rows.side) * (rows.outcome - gamma)
            curvature = weighted * block.omega * (gamma * (1 - gamma) if bernoulli else 1)
            sides = [rows.of_side(side) for side in range(target.sides)]
            return np.array([[part[own].sum() for own in sides] for part in (score, curvature, np.abs(weighted))])

        return np.asarray(blocks.sum(sums))

    epsilon = np.zeros(target.sides)
    low, high = np.full(target.sides, -np.inf), np.full(target.sides, np.inf)
    for _ in range(FLUCTUATION_STEPS):
        score, curvature, size = newton_terms(replace(tmle, epsilon=epsilon))
        step = np.divide(score, curvature, out=np.zeros(target.sides), where=curvature > 0)
        if not bernoulli:
            return replace(tmle, epsilon=step)
        solved = np.abs(score) <= 1e-11 * size
        if solved.all():
            return replace(tmle, epsilon=epsilon)
        # The score falls as ε rises, so its sign brackets the root, and bisection catches a wild step.
        low, high = np.where(score > 0, epsilon, low), np.where(score < 0, epsilon, high)
        trial = epsilon + np.clip(step, -1 - np.abs(epsilon), 1 + np.abs(epsilon))
        wild = ((trial <= low) | (trial >= high)) & np.isfinite(low) & np.isfinite(high)
        trial[wild] = (low[wild] + high[wild]) / 2
        epsilon = np.where(solved, epsilon, trial)
    return None
