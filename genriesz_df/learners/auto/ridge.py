"""Ridge regressions that choose their own penalties, and the rows that they learn from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ...core.matrices import Array, gram

Predictor = Callable[[Array, Array], Array]  # of the columns and the arms

EVIDENCE_STEPS = 8
LEAST_NOISE = 1e-8  # as a share of the outcome's variance, so that an exact fit stays solvable
NEGLIGIBLE = 1e-18  # a variance that is only rounding error, on standardised data


@dataclass(frozen=True)
class Cases:
    """Standardised rows. Each of the `arms` has an intercept of its own; with no arms, `arm` is all zero."""

    columns: Array
    outcome: Array
    weight: Array
    arm: Array
    arms: int

    def __len__(self) -> int:
        return len(self.outcome)

    def take(self, rows: Array | slice) -> Cases:
        return Cases(self.columns[rows], self.outcome[rows], self.weight[rows], self.arm[rows], self.arms)

    def thinned(self, most: int) -> Cases:
        return self.take(slice(None, None, -(-len(self) // most)))

    def with_outcome(self, outcome: Array) -> Cases:
        return replace(self, outcome=outcome)

    @cached_property
    def share(self) -> Array:
        return self.weight / self.weight.sum()

    @cached_property
    def effective_size(self) -> float:
        return float(1 / (self.share @ self.share))

    @cached_property
    def _averaging(self) -> Array:
        members = (self.arm == np.arange(self.arms)[:, None]) * self.share
        members[~members.any(axis=1)] = self.share
        return members / members.sum(axis=1, keepdims=True)

    def arm_means(self, values: Array) -> Array:
        """An arm with no rows here gets the mean of all."""
        return self._averaging @ values

    def centred(self, values: Array) -> Array:
        return values - self.arm_means(values)[self.arm]


@dataclass(frozen=True)
class Linear:
    """`evidence` is the log marginal likelihood, up to a constant that depends on the rows alone."""

    intercepts: Array
    slopes: Array
    evidence: float = 0.0

    @classmethod
    def through_means(cls, cases: Cases, features: Array, slopes: Array, evidence: float = 0.0) -> Linear:
        return cls(cases.arm_means(cases.outcome - features @ slopes), slopes, evidence)

    def __call__(self, features: Array, arm: Array) -> Array:
        return self.intercepts[arm] + features @ self.slopes


def ridge(cases: Cases) -> Linear:
    """One penalty for all columns, by generalised cross-validation, solved in the smaller dimension."""
    root = np.sqrt(cases.share)
    columns, outcome = cases.centred(cases.columns) * root[:, None], cases.centred(cases.outcome) * root
    is_wide = columns.shape[1] > len(cases)
    values, vectors = np.linalg.eigh(columns @ columns.T if is_wide else columns.T @ columns)
    kept = values > 1e-10
    values, vectors = values[kept], vectors[:, kept]
    directions = columns.T @ vectors / np.sqrt(values) if is_wide else vectors
    moments = directions.T @ (columns.T @ outcome)
    penalties = 10 ** np.arange(4, -8, -0.25)[:, None]
    kept_share = values / (values + penalties)
    error = np.maximum(outcome @ outcome - (kept_share * (2 - kept_share)) @ (moments**2 / values), 0)
    freedom = cases.effective_size - cases.arms - kept_share.sum(axis=1)
    best = np.argmin(np.where(freedom >= 1, error / np.maximum(freedom, 1) ** 2, np.inf))
    return Linear.through_means(cases, cases.columns, directions @ (moments / (values + penalties[best])))


def grouped_ridge(cases: Cases, features: Array, groups: Array, steps: int = EVIDENCE_STEPS) -> Linear:
    """A penalty for each group of features, by MacKay's updates of the evidence. Idle groups fade out."""
    centred, outcome = cases.centred(features), cases.centred(cases.outcome)
    products, moments = gram(centred, cases.share), centred.T @ (cases.share * outcome)
    total, size = float(cases.share @ outcome**2), cases.effective_size
    spread = np.bincount(groups, products.diagonal())
    if total < NEGLIGIBLE or not (spread > NEGLIGIBLE).any():
        return Linear.through_means(cases, features, np.zeros(len(groups)))
    prior = np.divide(total / len(spread), spread, out=np.zeros(len(spread)), where=spread > NEGLIGIBLE)
    noise, identity = total / 4, np.eye(len(groups))
    for _ in range(steps):
        root = np.sqrt(np.minimum(prior[groups] * size / noise, 1e10 / (spread[groups] + NEGLIGIBLE)))
        factor = lapack.dpotrf(products * root * root[:, None] + identity, lower=True)[0]
        inverse = lapack.dtrtri(factor, lower=True)[0]
        slopes = root * (inverse.T @ (inverse @ (root * moments)))
        determined = np.bincount(groups, 1 - np.einsum("ij,ij->j", inverse, inverse))
        prior = np.bincount(groups, slopes**2) / np.maximum(determined, 1e-9)
        error = total - slopes @ (2 * moments - products @ slopes)
        noise = max(error * size / max(size - cases.arms - determined.sum(), 1.0), LEAST_NOISE * total)
    evidence = -size / 2 * np.log(max(total - slopes @ moments, LEAST_NOISE * total)) - np.log(factor.diagonal()).sum()
    return Linear.through_means(cases, features, slopes, float(evidence))


def strongest(scores: Array, count: int) -> Array:
    """The places of the largest positive scores, in their own order. Rounding error breaks no tie."""
    rounded = np.round(scores / (scores.max(initial=0.0) or 1.0), 9)
    places = np.argsort(-rounded, kind="stable")[:count]
    return np.sort(places[(rounded[places] > 0) & (scores[places] > NEGLIGIBLE)])
