"""A band that covers many linear combinations of a few coefficients at once."""

from __future__ import annotations

import numpy as np

from ..core.checks import check_alpha, check_count
from ..core.matrices import CHUNK_CELLS, Array


def joint_critical_value(loadings: Array, degrees_of_freedom: float, alpha: float, reps: int, seed: int) -> float:
    """The 1 − α quantile of the largest |t|, where each row of `loadings` times standard normals is one error.

    It needs only a covariance, so it serves two-way clusters, repeated splits and files without rows too.
    """
    check_alpha(alpha)
    check_count("reps", reps, least=19)
    check_count("seed", seed, least=0)
    errors = np.linalg.norm(loadings, axis=1)
    directions = np.unique(loadings[errors > 0] / errors[errors > 0, None], axis=0)
    random = np.random.default_rng(seed)
    draws = random.standard_normal((reps, loadings.shape[1]))
    if np.isfinite(degrees_of_freedom):
        draws *= np.sqrt(degrees_of_freedom / random.chisquare(degrees_of_freedom, (reps, 1)))
    largest = np.zeros(reps)
    for chunk in np.array_split(directions, 1 + len(directions) * reps // CHUNK_CELLS):
        largest = np.maximum(largest, np.abs(draws @ chunk.T).max(axis=1, initial=0))
    return float(np.quantile(largest, 1 - alpha))


def covariance_root(covariance: Array) -> Array:
    """R with R R' = the covariance, whatever the coefficients' units."""
    scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))
