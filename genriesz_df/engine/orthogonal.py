"""The influence of a fit whose models have no equation, because they were cross-fitted or are learners."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.blocks import Blocks
from ..core.matrices import Array
from ..functionals import Quantity, Target
from .estimators import Estimator, direction, functional
from ..estimation.leverage import cluster_deletion
from .predicted import Predicted


@dataclass(frozen=True)
class OrthogonalScore:
    """The models count as fixed. `total` is the sum of the sampling weights."""

    estimator: Estimator
    target: Target
    quantities: tuple[Quantity, ...]
    values: Array
    total: float

    def by_row(self, block: Predicted) -> Array:
        """m(W, γ) + α e − τ θ, with a column for each quantity."""
        rows = block.rows
        gamma, at_points = self.estimator.regression(block, self.target)
        columns = []
        for quantity, theta in zip(self.quantities, self.values):
            alpha = block.omega * direction(rows, self.target, quantity)
            if quantity.arm is not None and not self.estimator.uses_gamma:
                columns.append(alpha * (rows.outcome - theta))  # the weights are normalised
            else:
                columns.append(
                    functional(rows, quantity, at_points) + alpha * (rows.outcome - gamma) - rows.share * theta
                )
        return np.column_stack(columns)

    def side_sums(self, blocks: Blocks[Predicted]) -> Array:
        """Σ w ω and Σ w ω e on each side."""

        def sums(block: Predicted) -> Array:
            rows, mass = block.rows, block.rows.weight * block.omega
            residual = rows.outcome - self.estimator.regression(block, self.target)[0]
            return np.array([np.bincount(rows.side, part, self.target.sides) for part in (mass, mass * residual)])

        return np.asarray(blocks.sum(sums))

    def by_deleted_cluster(self, block: Predicted, side_sums: Array) -> Array:
        """Influence whose cluster totals are the moves of the estimate when that cluster is left out.

        The other clusters' weights are then normalised again, so a cluster that carries much of an arm counts for more.
        """
        rows, target = block.rows, self.target
        assert rows.cluster is not None
        of_target = 1 + cluster_deletion(rows.cluster, rows.weight * rows.share / self.total)
        if not target.signed:  # such weights are not normalised
            return self.by_row(block) * of_target[:, None]
        mass = np.where(side_sums[0] == 0, np.inf, side_sums[0])
        shift = side_sums[1] / mass
        cell = rows.cluster.astype(np.intp) * target.sides + rows.side
        of_side = 1 + cluster_deletion(cell, rows.weight * block.omega / mass[rows.side])
        # With γ shifted by its side's mean residual, the estimate is the mean of m alone.
        gamma, at_points = self.estimator.regression(block, target)
        at_points = tuple(value + shift[point.inputs.side] for value, point in zip(at_points, rows.points))
        unexplained = block.omega * (rows.outcome - gamma - shift[rows.side]) * of_side
        return np.column_stack(
            [
                (functional(rows, quantity, at_points) - rows.share * theta) * of_target
                + direction(rows, target, quantity) * unexplained
                for quantity, theta in zip(self.quantities, self.values)
            ]
        )
