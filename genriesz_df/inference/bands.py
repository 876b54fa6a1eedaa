"""A band that covers many linear combinations of a few coefficients at once."""

from __future__ import annotations

import numpy as np

from ..core.checks import check_alpha, check_count
from ..core.matrices import CHUNK_CELLS, Array
from .intervals import as_student


def joint_critical_values(loadings: Array, degrees: Array, alpha: float, reps: int, seed: int) -> Array:
    """The 1 − α quantile of the largest |t|, where each row of `loadings` times standard normals is one error.

    Rows whose `degrees` of freedom differ each get the value of their own t that is as rare.
    It needs only a covariance, so it serves two-way clusters, repeated splits and files without rows too.
    """
    check_alpha(alpha)
    check_count("reps", reps, least=19)
    check_count("seed", seed, least=0)
    errors = np.linalg.norm(loadings, axis=1)
    directions = np.unique(loadings[errors > 0] / errors[errors > 0, None], axis=0)
    random = np.random.default_rng(seed)
    draws = random.standard_normal((reps, loadings.shape[1]))
    are_alike = degrees.min() == degrees.max()
    if are_alike and np.isfinite(degrees[0]):
        draws *= np.sqrt(degrees[0] / random.chisquare(degrees[0], (reps, 1)))
    largest = np.zeros(reps)
    for chunk in np.array_split(directions, 1 + len(directions) * reps // CHUNK_CELLS):
        largest = np.maximum(largest, np.abs(draws @ chunk.T).max(axis=1, initial=0))
    critical = np.quantile(largest, 1 - alpha)
    return np.full(len(degrees), critical) if are_alike else as_student(critical, degrees)


def covariance_root(covariance: Array) -> Array:
    """R with R R' = the covariance, whatever the coefficients' units."""
    scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))
