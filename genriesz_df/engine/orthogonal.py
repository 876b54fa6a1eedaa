"""The influence of a fit whose models have no equation, because they were cross-fitted or are learners."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core.blocks import Blocks
from ..core.matrices import Array
from ..functionals import Quantity, Target
from ..inference.hats import MeanHat
from ..inference.scores import ResidualTerm, ScoreBlock
from .estimators import Estimate
from .predicted import Predicted, functional
from .strata import strata_rows


@dataclass(frozen=True)
class OrthogonalScore:
    """m(W, γ) + α e − τ θ, with the models fixed. `total` is the sum of the sampling weights.

    When a cluster is left out, weights of a known sign are normalised again. With γ shifted by its side's mean
    residual, the estimate is the mean of m alone, and each of those means has a leverage.
    """

    estimate: Estimate
    target: Target
    quantities: tuple[Quantity, ...]
    total: float

    def score_blocks(self, blocks: Blocks[Predicted]) -> Blocks[ScoreBlock]:
        mass, weighted_residual = blocks.sum(self._side_sums)
        mass = np.where(mass == 0, np.inf, mass)
        shift = weighted_residual / mass if self.target.signed else np.zeros(1)
        return blocks.deferred_map(partial(self._score_block, mass, shift))

    def _side_sums(self, block: Predicted) -> Array:
        rows = block.rows
        mass = rows.weight * block.weights.omega
        residual = rows.outcome - self.estimate.estimator.gamma(block, self.target)
        return np.array([np.bincount(rows.side, part, self.target.sides) for part in (mass, mass * residual)])

    def _score_block(self, mass: Array, shift: Array, block: Predicted) -> ScoreBlock:
        rows = block.rows
        estimator = self.estimate.estimator
        omega = block.weights.omega
        weight = rows.weight / self.total
        residual = rows.outcome - estimator.gamma(block, self.target)
        at_points = estimator.gamma_at(block, self.target)
        shifted = tuple(gamma + shift[point.inputs.side] for gamma, point in zip(at_points, rows.points))
        hat = MeanHat(rows.side, rows.weight * omega / mass[rows.side] if self.target.signed else weight * rows.share)
        influence, plug_in, recentred = np.empty((3, len(self.quantities), len(rows))).transpose(0, 2, 1)
        terms = []
        for place, (quantity, theta) in enumerate(zip(self.quantities, self.estimate.values)):
            alpha = omega * self.target.direction(rows.side, quantity.arm)
            if quantity.arm is not None and not estimator.uses_gamma:
                influence[:, place] = alpha * (rows.outcome - theta)  # the weights are normalised
            else:
                influence[:, place] = functional(rows, quantity, at_points) + alpha * residual - rows.share * theta
            terms.append(ResidualTerm(place, slice(0, len(rows)), hat, alpha, residual - shift[rows.side]))
            plug_in[:, place] = functional(rows, quantity, shifted) - rows.share * theta
            recentred[:, place] = plug_in[:, place] + alpha * terms[-1].residual
        return ScoreBlock(
            position=rows.position,
            weight=weight,
            influence=influence,
            cluster=rows.cluster,
            plug_in=plug_in,
            target_share=rows.share,
            terms=tuple(terms),
            recentring=recentred - influence,
            strata=None if rows.strata is None else strata_rows(self.total, rows),
        )
