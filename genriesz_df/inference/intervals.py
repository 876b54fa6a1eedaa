"""Estimates with their covariance, and the statistics and intervals that follow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from ..core.checks import check_alpha
from ..core.deferred import Deferred
from ..core.matrices import Array
from .covariance import Covariance
from .effects import Effects

FEW_EFFECTS = 50


@dataclass(frozen=True)
class Inference:
    """Student's t goes with finite `degrees_of_freedom`, and the normal with infinite ones.

    The `joint` covariance grows with the square of the effects, so it waits until it is asked for.
    `was_indefinite` says that a two-way covariance had negative eigenvalues, which were set to zero.
    """

    names: tuple[str, ...]
    values: Array
    variances: Array
    joint: Deferred[Array]
    degrees_of_freedom: float
    was_indefinite: bool = False
    by_effect: Array | None = None  # degrees of freedom, where they differ. `degrees_of_freedom` is then their least.

    @classmethod
    def of(cls, splits: Sequence[Effects], covariance: Covariance) -> Inference:
        was_indefinite = False
        if _is_made_at_once(splits[0], covariance):
            matrix, was_indefinite = _over_splits(splits, covariance)
            variances = matrix.diagonal()
            joint = Deferred.of(matrix)
        else:
            by_split = [covariance.variances(split) for split in splits]
            variances = np.median(np.array(by_split) + _distances(splits) ** 2, axis=0)
            joint = deferred_covariance(splits, covariance)
        degrees = np.min([covariance.degrees_by_effect(split) for split in splits], axis=0)
        least = float(degrees.min())
        return cls(
            names=splits[0].names,
            values=_centre(splits),
            variances=variances,
            joint=joint,
            degrees_of_freedom=int(least) if least.is_integer() else least,
            was_indefinite=was_indefinite,
            by_effect=degrees if degrees.max() > least else None,
        )

    @property
    def covariance(self) -> Array:
        return self.joint.value

    @property
    def degrees(self) -> Array:
        """Each effect's degrees of freedom."""
        return np.full(len(self.names), float(self.degrees_of_freedom)) if self.by_effect is None else self.by_effect

    def degrees_of(self, matrix: Array) -> float:
        """For a test of some restrictions: the least among the effects in them."""
        return self.degrees_of_freedom if self.by_effect is None else float(self.by_effect[matrix.any(axis=0)].min())

    @property
    def errors(self) -> Array:
        return np.sqrt(np.maximum(self.variances, 0))

    @property
    def statistics(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.values / self.errors

    @property
    def p_values(self) -> Array:
        lower = -np.abs(self.statistics)
        if np.isinf(self.degrees_of_freedom):
            return 2 * special.ndtr(lower)
        return 2 * special.stdtr(self.degrees, lower)

    def critical_values(self, alpha: float) -> Array:
        return critical_value(self.degrees, alpha)

    def interval(self, alpha: float) -> tuple[Array, Array]:
        half = self.critical_values(alpha) * self.errors
        return self.values - half, self.values + half

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        columns = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
        values = [self.values, self.errors, self.statistics, self.p_values, *self.interval(alpha)]
        return pd.DataFrame(np.column_stack(values), index=pd.Index(self.names, name="term"), columns=columns)


def critical_value(degrees: Array | float, alpha: float) -> Array:
    """Two-sided, of Student's t; of the normal where the degrees of freedom are infinite."""
    check_alpha(alpha)
    return np.where(np.isinf(degrees), special.ndtri(1 - alpha / 2), special.stdtrit(degrees, 1 - alpha / 2))


def as_student(normal: Array | float, degrees: Array) -> Array:
    """The |t| that is as rare as a normal deviate."""
    return np.where(np.isinf(degrees), np.abs(normal), -special.stdtrit(degrees, special.ndtr(-np.abs(normal))))


def as_normal(student: Array, degrees: Array) -> Array:
    """The |z| that is as rare as a t statistic."""
    return -special.ndtri(special.stdtr(degrees, -np.abs(student)))


def deferred_covariance(splits: Sequence[Effects], covariance: Covariance) -> Deferred[Array]:
    return Deferred(partial(_covariance, splits, covariance))


def _covariance(splits: Sequence[Effects], covariance: Covariance) -> Array:
    return _over_splits(splits, covariance)[0]


def _is_made_at_once(effects: Effects, covariance: Covariance) -> bool:
    """Two-way variances depend on the whole matrix. For a few effects, it may spare a second pass over the rows."""
    if effects.loadings is None:
        return False
    takes_a_pass = len(effects.condensed) == 1 or effects.is_lazy
    return len(covariance.clusterings) == 2 or (takes_a_pass and len(effects.names) <= FEW_EFFECTS)


def _over_splits(splits: Sequence[Effects], covariance: Covariance) -> tuple[Array, bool]:
    """The covariance, and whether it was indefinite."""
    matrices = [covariance.matrix(split) for split in splits]
    mended = matrices
    if len(covariance.clusterings) == 2 and splits[0].loadings is not None:
        mended = [_without_negative_part(matrix) for matrix in matrices]
    return _median_over_splits(splits, mended), any(new is not old for new, old in zip(mended, matrices))


def _without_negative_part(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    if values[0] >= -1e-12 * abs(values[-1]):
        return matrix
    return (vectors * np.maximum(values, 0)) @ vectors.T


def _centre(splits: Sequence[Effects]) -> Array:
    return splits[0].values if len(splits) == 1 else np.median([split.values for split in splits], axis=0)


def _distances(splits: Sequence[Effects]) -> Array:
    return np.array([split.values for split in splits]) - _centre(splits)


def _median_over_splits(splits: Sequence[Effects], matrices: list[Array]) -> Array:
    """The median of each variance plus its squared distance from the median estimate."""
    if len(splits) == 1:
        return matrices[0]
    widened = np.array([matrix + np.outer(own, own) for own, matrix in zip(_distances(splits), matrices)])
    mean = widened.mean(axis=0)
    # Medians entry by entry need not make a covariance matrix, so the correlations are the mean's.
    ratio = np.sqrt(np.median(widened, axis=0).diagonal() / np.maximum(mean.diagonal(), np.finfo(float).tiny))
    return mean * np.outer(ratio, ratio)
