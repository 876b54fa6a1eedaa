"""Estimates with their covariance, and the statistics and intervals that follow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from ..core.blocks import Deferred
from ..core.errors import check_alpha, check_count
from ..core.matrices import CHUNK_CELLS, Array
from .covariance import Covariance
from .effects import Effects

FEW_EFFECTS = 50


@dataclass(frozen=True)
class Inference:
    """Student's t goes with finite `degrees_of_freedom`, and the normal with infinite ones.

    The `joint` covariance grows with the square of the effects, so it waits until it is asked for. So do each effect's
    `own_degrees`, which an estimate and its error do not need.
    `was_indefinite` says that a two-way covariance had negative eigenvalues, which were set to zero.
    """

    names: tuple[str, ...]
    values: Array
    variances: Array
    joint: Deferred[Array]
    own_degrees: Deferred[Array]
    was_indefinite: bool = False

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
        degrees = Deferred(partial(_degrees, splits, covariance))
        if not covariance.size:  # a Dask frame may be gone by then
            degrees = Deferred.of(degrees.value)
        return cls(splits[0].names, _centre(splits), variances, joint, degrees, was_indefinite)

    @property
    def covariance(self) -> Array:
        return self.joint.value

    @property
    def degrees(self) -> Array:
        """Each effect's degrees of freedom."""
        return self.own_degrees.value

    @property
    def degrees_of_freedom(self) -> float:
        """The least of them."""
        least = float(self.degrees.min())
        return int(least) if least.is_integer() else least

    @property
    def by_effect(self) -> Array | None:
        """None where all are the same."""
        return self.degrees if self.degrees.max() > self.degrees.min() else None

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


LEAST_TAIL = 1e-100


def upper_tail(statistic: Array | float, degrees: float) -> Array:
    return special.ndtr(-statistic) if np.isinf(degrees) else special.stdtr(degrees, -statistic)


def upper_quantile(tail: float, degrees: float) -> float:
    """The statistic that has this `upper_tail`. Student's is not inverted beyond LEAST_TAIL."""
    return -float(special.ndtri(tail) if np.isinf(degrees) else special.stdtrit(degrees, max(tail, LEAST_TAIL)))


def as_student(normal: Array | float, degrees: Array) -> Array:
    """The |t| that is as rare as a normal deviate."""
    return np.where(np.isinf(degrees), np.abs(normal), -special.stdtrit(degrees, special.ndtr(-np.abs(normal))))


def as_normal(student: Array, degrees: Array) -> Array:
    """The |z| that is as rare as a t statistic."""
    return -special.ndtri(special.stdtr(degrees, -np.abs(student)))


def deferred_covariance(splits: Sequence[Effects], covariance: Covariance) -> Deferred[Array]:
    return Deferred(partial(_covariance, splits, covariance))


def _degrees(splits: Sequence[Effects], covariance: Covariance) -> Array:
    return np.min([covariance.degrees_by_effect(split) for split in splits], axis=0).astype(float)


def _covariance(splits: Sequence[Effects], covariance: Covariance) -> Array:
    return _over_splits(splits, covariance)[0]


def _is_made_at_once(effects: Effects, covariance: Covariance) -> bool:
    """Two-way variances depend on the whole matrix. For a few effects, it may spare a second pass over the rows."""
    if effects.loadings is None:
        return False
    takes_a_pass = len(effects.condensed) == 1 or effects.is_lazy
    return covariance.may_be_indefinite or (takes_a_pass and len(effects.keys) <= FEW_EFFECTS)


def _over_splits(splits: Sequence[Effects], covariance: Covariance) -> tuple[Array, bool]:
    """The covariance, and whether it was indefinite."""
    matrices = [covariance.matrix(split) for split in splits]
    mended = matrices
    if covariance.may_be_indefinite and splits[0].loadings is not None:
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


# Ratios: reported as they are, and tested on the log scale, where their errors are nearer to normal.


# An effect is origin + unit · ratio. One that is no ratio has the scale "".
SCALES = {"ratio": (0.0, 1.0), "percent": (-100.0, 100.0)}


def origins(scales: Sequence[str]) -> Array:
    """What each effect would be, were its ratio zero."""
    return np.array([SCALES[scale][0] if scale else np.nan for scale in scales])


def no_effect(scale: str) -> float:
    return sum(SCALES[scale]) if scale else 0.0


@dataclass(frozen=True)
class RatioInference(Inference):
    """Values and covariance are in the ratios' own units, by the delta method. `scales` has an entry for each."""

    scales: tuple[str, ...] = ()

    @property
    def is_ratio(self) -> Array:
        return np.array(self.scales) != ""

    def logarithm(self, values: Array) -> Array:
        """Effects on the scale of their tests, where zero is no effect."""
        units = np.array([SCALES[scale][1] if scale else 1.0 for scale in self.scales])
        return np.where(self.is_ratio, np.log((values - origins(self.scales)) / units), values)

    @property
    def logged(self) -> Inference:
        slopes = np.where(self.is_ratio, 1 / (self.values - origins(self.scales)), 1.0)
        return Inference(
            names=self.names,
            values=self.logarithm(self.values),
            variances=self.variances * slopes**2,
            joint=Deferred(partial(self._scaled_covariance, slopes)),
            own_degrees=self.own_degrees,
        )

    def _scaled_covariance(self, slopes: Array) -> Array:
        return self.covariance * np.outer(slopes, slopes)

    @property
    def statistics(self) -> Array:
        return self.logged.statistics

    def interval(self, alpha: float) -> tuple[Array, Array]:
        low, high = super().interval(alpha)
        return ends(self, (high - low) / (2 * np.where(self.errors > 0, self.errors, 1)))


def on_scales(inference: Inference, scales: Sequence[str]) -> Inference:
    if not any(scales):
        return inference
    fields = dict(vars(inference))
    fields["scales"] = tuple(scales)
    return RatioInference(**fields)


def ends(inference: Inference, critical: Array | float) -> tuple[Array, Array]:
    """The values that lie `critical` standard errors either side, on the scale of each effect's tests."""
    half = critical * inference.errors
    low = inference.values - half
    high = inference.values + half
    if not isinstance(inference, RatioInference):
        return low, high
    origin = origins(inference.scales)
    size = inference.values - origin
    with np.errstate(over="ignore"):
        factor = np.exp(half / size)
    return (
        np.where(inference.is_ratio, origin + size / factor, low),
        np.where(inference.is_ratio, origin + size * factor, high),
    )


# A band that covers many linear combinations of a few coefficients at once.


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
