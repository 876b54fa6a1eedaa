"""What the reduced form and the first stages of several instruments tell: their strength, and two tests."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg, special

from ..core.matrices import Array
from .hypotheses import ConfidenceSet
from .intervals import upper_quantile, upper_tail

# Olea and Pflueger's (2013) critical value for a bias of a tenth, whatever the number of instruments.
STRONG_EFFECTIVE_F = 23.1


def quadratic_form(values: Array, covariance: Array) -> float:
    """Wald's statistic. NaN if the covariance is singular, as with fewer clusters than instruments."""
    scale = np.sqrt(np.maximum(covariance.diagonal(), 0))
    if not scale.any():
        return np.inf
    with np.errstate(divide="ignore", invalid="ignore"):
        correlations = covariance / np.outer(scale, scale)
    if not np.isfinite(correlations).all():
        return np.nan
    sizes, vectors = np.linalg.eigh(correlations)
    return float(np.sum((values / scale @ vectors) ** 2 / sizes)) if sizes[0] > 1e-10 else np.nan


@dataclass(frozen=True)
class Stages:
    """`values` has the instruments' coefficients: a row for the outcome, and then one for each treatment.

    `gram` is the instruments' covariance, net of the covariates.
    """

    values: Array
    covariance: Array
    gram: Array

    @property
    def instruments(self) -> int:
        return len(self.gram)

    @property
    def treatments(self) -> int:
        return len(self.values) - 1

    def across(self, one: Array, other: Array) -> Array:
        """The covariance between two combinations of the rows."""
        return np.asarray(np.einsum("a,aibj,b->ij", one, self.covariance.reshape(self.values.shape * 2), other))

    def _wald(self, weights: Array) -> float:
        return quadratic_form(weights @ self.values, self.across(weights, weights))

    def robust_f(self, treatment: int) -> float:
        return self._wald(np.eye(len(self.values))[1 + treatment]) / self.instruments

    def effective_f(self, treatment: int) -> float:
        """Olea and Pflueger's (2013). A covariance that misses the noise in some directions would inflate it."""
        if np.isnan(self.robust_f(treatment)):
            return np.nan
        own, first = np.eye(len(self.values))[1 + treatment], self.values[1 + treatment]
        with np.errstate(divide="ignore"):
            return float(first @ self.gram @ first / np.sum(self.across(own, own) * self.gram))

    def conditional_f(self, treatment: int) -> float:
        """Sanderson and Windmeijer's (2016): for what the instruments predict of one treatment, net of the others."""
        products = self.values[1:] @ self.gram @ self.values[1:].T
        scale = np.sqrt(products.diagonal())
        weights = np.linalg.inv(products / np.outer(scale, scale))[treatment] / scale
        return self._wald(np.append(0.0, weights)) / (self.instruments - self.treatments + 1)

    def strength(self, treatment: int) -> float:
        return self.effective_f(treatment) if self.treatments == 1 else self.conditional_f(treatment)

    def overidentification(self, moments: Array, covariance: Array) -> float:
        """Hansen's J, from the instruments' coefficients for the structural residual."""
        scale = np.sqrt(self.gram.diagonal())
        spare = linalg.null_space(self.values[1:] * scale / np.linalg.norm(self.values[1:] * scale, axis=1)[:, None])
        spare = spare * scale[:, None]
        return quadratic_form(moments @ spare, spare.T @ covariance @ spare)

    # Anderson and Rubin's test of one treatment's effect: that the instruments do not predict the outcome less that.

    def p_value(self, effect: float, degrees: float) -> float:
        """By χ², or by Hotelling's F. A covariance with too little information rejects nothing."""
        statistic, count = self._wald(np.array([1.0, -effect])), self.instruments
        if np.isnan(statistic) or degrees <= count - 1:
            return 1.0
        if np.isinf(degrees):
            return float(special.chdtrc(count, statistic))
        return float(special.fdtrc(count, degrees - count + 1, statistic * (degrees - count + 1) / (degrees * count)))

    def accepted(self, alpha: float, degrees: float) -> ConfidenceSet:
        """The statistic is at its critical value c where V(θ) − g(θ) g(θ)' / c is singular, which is quadratic in θ."""
        count = self.instruments
        if degrees <= count - 1:
            return ConfidenceSet(((-np.inf, np.inf),))
        critical = special.chdtri(count, alpha)
        if np.isfinite(degrees):
            critical = special.fdtri(count, degrees - count + 1, 1 - alpha) * degrees * count / (degrees - count + 1)
        sizes = np.sqrt(np.abs(self.covariance.diagonal()) + self.values.ravel() ** 2).reshape(2, count)
        sizes *= np.sqrt(self.gram.diagonal())
        unit = float(np.linalg.norm(sizes[0]) / np.linalg.norm(sizes[1]))
        scale = np.outer([1, unit], np.sqrt(self.gram.diagonal()) / np.linalg.norm(sizes[0])).ravel()
        form = (self.covariance - np.outer(self.values, self.values) / critical) * np.outer(scale, scale)
        (constant, crossed), (_, square) = (np.hsplit(half, 2) for half in np.vsplit(form, 2))
        zero, one = np.zeros((count, count)), np.eye(count)
        left = np.block([[zero, one], [-constant, crossed + crossed.T]])
        roots = linalg.eigvals(left, np.block([[one, zero], [zero, square]]))
        ends = np.unique(unit * roots[np.isfinite(roots) & (roots.imag == 0)].real).tolist()
        reach = 2 * max([unit, *map(abs, ends)])
        intervals: list[tuple[float, float]] = []
        for low, high in pairwise([-np.inf, *ends, np.inf]):
            if self.p_value((max(low, -reach) + min(high, reach)) / 2, degrees) >= alpha:
                intervals.append((intervals.pop()[0] if intervals and intervals[-1][1] == low else low, high))
        return ConfidenceSet(tuple(intervals))


@dataclass(frozen=True)
class WithAndersonRubin:
    """The values that the t test or Anderson and Rubin's accepts. With several instruments, theirs may accept none."""

    stages: Stages
    value: float
    error: float
    degrees: float

    def interval(self, critical: float) -> tuple[float, float]:
        tail = float(upper_tail(critical, self.degrees))
        ends = [end for own in self.stages.accepted(2 * tail, self.degrees) for end in own]
        return min([self.value - critical * self.error, *ends]), max([self.value + critical * self.error, *ends])

    @property
    def statistic(self) -> float:
        deviate = upper_quantile(self.stages.p_value(0.0, self.degrees) / 2, self.degrees)
        return float(min(abs(deviate), abs(self.value) / self.error))
