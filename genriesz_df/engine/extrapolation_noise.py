"""The outcome model's noise along the imbalance that the weights leave, for a fit whose models count as fixed.

The orthogonal score leaves that noise out, which is right only if the weights balance. This adds the term that a linear
model's equation would give: ψ' H⁻¹ mean[m(W, ψ) − α ψ], times the residual.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..bases import Basis
from ..core.blocks import Blocks
from ..core.matrices import Array
from ..inference.scores import ScoreBlock
from ..learners.extrapolation.outcomes import JointModel, scaled_columns
from ..learners.training import Training
from ..solvers.linear import solve_definite
from .predicted import Predicted


@dataclass(frozen=True)
class ExtrapolationNoise:
    """`loading` has a row for each of the sorted `positions`, and a column for each arm's mean."""

    positions: Array
    loading: Array

    @classmethod
    def of(cls, whole: Training, predicted: Blocks[Predicted], basis: Basis | None) -> ExtrapolationNoise:
        training = scaled_columns(whole, None if basis is None or basis._flexible else basis)[0]
        layout = JointModel.of(training).layout
        position = np.concatenate([block.rows.position for block in predicted.collect()])
        order = np.argsort(position)
        positions = position[order]
        omega = np.concatenate([block.weights.omega for block in predicted.collect()])[order]
        arms = np.arange(whole.target.weighted_sides)
        blocks = [(rows, np.searchsorted(positions, rows.position)) for rows in training.blocks.collect()]
        imbalance = np.column_stack([training.demand(layout, (arm,)) for arm in arms.tolist()])
        for rows, places in blocks:
            weighted_alpha = (rows.weight * omega[places])[:, None] * (rows.side[:, None] == arms)
            imbalance -= layout.observed(rows).T @ weighted_alpha / training.total
        coefficients = solve_definite(training.gram(layout), imbalance)
        loading = np.empty((len(positions), len(arms)))
        for rows, places in blocks:
            loading[places] = layout.observed(rows) @ coefficients
        return cls(positions, loading)

    def added_to(self, make: Callable[[], Blocks[ScoreBlock]]) -> Blocks[ScoreBlock]:
        return make().deferred_map(self._added)

    def _added(self, block: ScoreBlock) -> ScoreBlock:
        """The orthogonal score has a term for each quantity, on all the rows."""
        loading = self.loading[np.searchsorted(self.positions, block.position)]
        terms = tuple(replace(one, loading=one.loading + loading[:, one.quantity], memo={}) for one in block.terms)
        added = np.column_stack([loading[:, term.quantity] * term.residual for term in block.terms])
        return replace(block, influence=block.influence + added, terms=terms)
