"""A regression's classical standard errors, for noise that is independent and equal up to the weights."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..core.blocks import Deferred
from ..core.errors import GRRError
from ..core.matrices import Array, Matrix, dense
from .covariance import Covariance
from .effects import Effects, InfluenceFunction, ScoreBlock


class Classical(Covariance):
    """For loadings l and residuals e, Σ w l l' times Σ w e e' / (n − k), also across regressions on the same rows."""

    name = "nonrobust"

    def has_draws(self, effects: Effects) -> bool:
        return False

    def degrees_by_effect(self, effects: Effects) -> Array:
        degrees = super().degrees_by_effect(effects)
        for part in effects.loadings or ():
            if part.source.regressors is not None:
                free = part.source.rows - part.source.parameters
                degrees[part.effects] = np.minimum(degrees[part.effects], free)
        return degrees

    def variances(self, effects: Effects) -> Array:
        return np.array(self.compact_matrix(effects).diagonal())

    def compact_matrix(self, effects: Effects) -> Matrix:
        parts = effects.loadings or ()
        if self._lacks_rows(parts):
            return super().compact_matrix(effects)
        if not all(part.source.rows for part in parts):
            raise GRRError("Classical errors are for coefficients alone. Take with_covariance('HC1') first.")
        # The sums of products of each source's loadings, and then its residual, come from the plain sandwich.
        widths = np.array([len(part.loading) + 1 for part in parts])
        apart = [
            Effects.of([""] * width, np.zeros(width), _factors_of(part.source)) for part, width in zip(parts, widths)
        ]
        products = dense(Covariance(self.size).compact_matrix(Effects.stack(apart)))
        residual = np.repeat(np.cumsum(widths) - 1, widths)
        free = np.repeat([part.source.rows - part.source.parameters for part in parts], widths)
        joint = products * products[np.ix_(residual, residual)] / np.sqrt(np.outer(free, free))
        to_effects = sparse.identity(len(effects.keys), format="csr")
        loading = sparse.vstack(
            [sparse.csr_matrix(np.pad(part.loading, ((0, 1), (0, 0)))) @ to_effects[part.effects] for part in parts]
        )
        return loading.T @ (loading.T @ joint).T


def _factors_of(source: InfluenceFunction) -> InfluenceFunction:
    return replace(source, blocks=Deferred.of(source.blocks.value.deferred_map(_factors)), rare_events=None)


def _factors(block: ScoreBlock) -> ScoreBlock:
    values = np.zeros((len(block.position), block.influence.shape[1] + 1))
    for term in block.terms:
        values[:, term.quantity] = term.loading
    values[:, -1] = block.terms[0].residual
    return ScoreBlock(block.position, np.sqrt(block.weight), values)
