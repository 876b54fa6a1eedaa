"""The multiplier bootstrap, joint bands, and p-values adjusted for testing several effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.checks import check_alpha, check_count
from ..core.errors import GRRError
from ..core.matrices import CHUNK_CELLS, Array
from .covariance import Covariance
from .effects import Effects
from .intervals import Inference

FEW_UNITS = 1000


@dataclass(frozen=True)
class Draws:
    """Absolute t statistics under the null: a row for each replication, and a column for each effect."""

    statistics: Array

    @classmethod
    def of(cls, splits: Sequence[Effects], covariance: Covariance, df: float, reps: int, seed: int) -> Draws:
        check_count("reps", reps, least=19)
        check_count("seed", seed, least=0)
        if len(splits) > 1:
            raise GRRError(
                "The bootstrap needs one influence for each row, and repeats= gives a median over splits. Use "
                "repeats=1."
            )
        scores = _independent_scores(splits[0], covariance)
        random = np.random.default_rng(seed)
        units = len(scores)
        sums = np.empty((reps, scores.shape[1]))
        step = max(1, CHUNK_CELLS // units)
        for start in range(0, reps, step):
            shape = (min(step, reps - start), units)
            # With few clusters, signs alone have too few patterns and too light tails.
            multipliers = (
                random.standard_normal(shape)
                if units < FEW_UNITS
                else 2.0 * random.integers(2, size=shape, dtype=np.int8) - 1
            )
            sums[start : start + step] = multipliers @ scores
        if np.isfinite(df):
            sums *= np.sqrt(df / random.chisquare(df, (reps, 1)))  # the errors are estimated from G clusters too
        errors = np.linalg.norm(scores, axis=0)
        return cls(np.abs(np.divide(sums, errors, out=np.zeros_like(sums), where=errors > 0)))

    def pointwise(self, alpha: float) -> Array:
        check_alpha(alpha)
        return np.quantile(self.statistics, 1 - alpha, axis=0)

    def joint(self, alpha: float) -> float:
        return float(np.quantile(self.statistics.max(axis=1), 1 - alpha))

    def p_values(self, inference: Inference) -> Array:
        return _exceedance(self.statistics, np.abs(inference.statistics))

    def romano_wolf(self, inference: Inference) -> Array:
        """Step-down: each effect is held against the largest statistic among those no more significant."""
        observed = np.nan_to_num(np.abs(inference.statistics))
        order = np.argsort(-observed)
        largest_left = np.maximum.accumulate(self.statistics[:, order[::-1]], axis=1)[:, ::-1]
        adjusted = np.empty(len(order))
        adjusted[order] = np.maximum.accumulate(_exceedance(largest_left, observed[order]))
        return adjusted


def _independent_scores(effects: Effects, covariance: Covariance) -> Array:
    if len(covariance.clusterings) > 1:
        raise GRRError(
            "The bootstrap resamples clusters in one way. Choose one first, with with_covariance(cluster=...)."
        )
    if effects.is_matched:
        raise GRRError(
            "The bootstrap is not valid for matching, whose variance is more than a sum over rows. "
            "Use riesz_method='bregman'."
        )
    positions, scores = covariance.by_row(effects)
    return covariance.independent(scores, positions)


def _exceedance(draws: Array, observed: Array) -> Array:
    return (1 + (draws >= np.nan_to_num(observed)).sum(axis=0)) / (1 + len(draws))


def holm(p_values: Array) -> Array:
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.minimum(1, np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1)))
    return adjusted


def false_discovery(p_values: Array, method: str) -> Array:
    """An effect without a p-value gets none, and counts as a test that finds nothing."""
    from statsmodels.stats.multitest import multipletests

    adjusted = multipletests(np.nan_to_num(p_values, nan=1.0), method=method)[1]
    return np.where(np.isnan(p_values), np.nan, adjusted)
