"""The scale of the bias that a hidden confounder can cause (Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.errors import GRRError
from ..core.matrices import Array
from ..estimation.estimators import direction, functional
from ..estimation.influence import Fit, Influence, StoredInfluence
from ..estimation.nuisances import sign_of
from .effects import Effects, Part


@dataclass(frozen=True)
class BiasScale:
    """S = σ ν for each effect, with its influence: σ² = E (Y − γ)² and ν² = E α².

    An effect that adds up several fits gets the sum of their scales, which bounds it if each is confounded
    no more than stated. The two variances are then sums too, and serve only to compare two models.
    """

    scale: Effects
    residual_variance: Array
    representer_variance: Array

    @classmethod
    def of(cls, effects: Effects) -> BiasScale:
        values, residual, representer = np.zeros((3, len(effects.names)))
        parts = []
        for part in effects.parts or ():
            if part.source.extra is not None:
                raise GRRError(
                    "Sensitivity bounds are not valid for matching, whose weights do not converge to the representer. "
                    "Use riesz_method='bregman'."
                )
            if isinstance(part.source, Influence):
                touched = np.flatnonzero(part.loading.any(axis=0))
                sigma2, nu2, scores = _variances(part.source.fit, part.loading[:, touched])
                values[touched] += np.sqrt(sigma2 * nu2)
                residual[touched] += sigma2
                representer[touched] += nu2
                parts.append(Part(scores, np.eye(len(values))[touched]))
        return cls(Effects(effects.names, values, tuple(parts)), residual, representer)


def _variances(fit: Fit, loading: Array) -> tuple[float, Array, StoredInfluence]:
    """σ², ν² for each column of `loading`, and the scores of σ ν, from the orthogonal scores of both."""
    pieces = []
    for block in fit.blocks.collect():
        rows, target = block.rows, fit.target
        alpha = (
            np.column_stack([block.omega * direction(rows, target, quantity) for quantity in fit.quantities]) @ loading
        )
        at_points = tuple(
            omega * sign_of(target, point.inputs.side) for omega, point in zip(block.omega_at, rows.points)
        )
        m_alpha = np.column_stack([functional(rows, quantity, at_points) for quantity in fit.quantities]) @ loading**2
        share = np.broadcast_to(rows.share, len(rows))
        pieces.append(
            (rows.position, rows.weight / fit.total, share, (rows.outcome - block.gamma) ** 2, alpha**2, m_alpha)
        )
    position, weight, share, squared_residual, squared_alpha, m_alpha = map(np.concatenate, zip(*pieces))
    sigma2, nu2 = float(weight @ squared_residual), weight @ squared_alpha
    nu2_score = 2 * (m_alpha - np.outer(share, weight @ m_alpha)) - (squared_alpha - nu2)
    scale = np.maximum(np.sqrt(sigma2 * nu2), np.finfo(float).tiny)
    scores = weight[:, None] * (np.outer(squared_residual - sigma2, nu2) + sigma2 * nu2_score) / (2 * scale)
    return sigma2, nu2, StoredInfluence(position, scores)


def bias_factor(cf_y: Array | float, cf_d: Array | float, rho: float) -> Array:
    """The bias bound over S, for a confounder that explains these shares of the residual and of α."""
    return np.asarray(abs(rho) * np.sqrt(cf_y * cf_d / (1 - np.asarray(cf_d))))


def equal_strength(factor: Array) -> Array:
    """The r with bias_factor(r, r, 1) = factor."""
    with np.errstate(divide="ignore"):
        return 2 / (1 + np.sqrt(1 + 4 / factor**2))
