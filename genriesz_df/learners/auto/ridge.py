"""Ridge regressions on lines and splines, and the features among which basis="auto" chooses for the weights."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import lapack

from ...bases import Basis, Examples, FeatureMap
from ...bases.base import Scaler, distinct_rows
from ...bases.builtin import nystroem_map
from ...core.matrices import Array, gram

# Ridge regressions that choose their own penalties, and the rows that they learn from.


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


# The curved part of a natural cubic spline, and how much of a response it explains.


SCREENING_ROWS = 5000


@dataclass(frozen=True)
class Bends:
    """Features that are straight beyond the outer knots, and whose ridge penalty is the spline's roughness."""

    knots: Array
    mixing: Array

    @classmethod
    def fit(cls, values: Array, count: int) -> Bends:
        ordered = np.sort(values)
        distinct = ordered[np.append(True, np.diff(ordered) > 1e-6 * (ordered[-1] - ordered[0]) + 1e-12)]
        knots = distinct[np.linspace(0, len(distinct) - 1, min(count + 2, len(distinct))).round().astype(int)]
        if len(knots) < 3:
            return cls(knots, np.zeros((len(knots), 0)))
        # Each feature's second derivative is a hat function on the knots.
        gaps, inner = np.diff(knots), np.arange(len(knots) - 2)
        hats = np.zeros((len(knots), len(inner)))
        hats[inner, inner], hats[inner + 2, inner] = 1 / gaps[:-1], 1 / gaps[1:]
        hats[inner + 1, inner] = -1 / gaps[:-1] - 1 / gaps[1:]
        roughness = np.diag((gaps[:-1] + gaps[1:]) / 3) + np.diag(gaps[1:-1] / 6, -1) + np.diag(gaps[1:-1] / 6, 1)
        return cls(knots, hats @ np.linalg.inv(np.linalg.cholesky(roughness)).T / 12)

    @property
    def width(self) -> int:
        return int(self.mixing.shape[1])

    def __call__(self, values: Array) -> Array:
        distance = np.abs(values[:, None] - self.knots)
        return (distance * distance * distance) @ self.mixing

    def slope(self, values: Array) -> Array:
        offset = values[:, None] - self.knots
        return 3 * (offset * np.abs(offset)) @ self.mixing


@dataclass(frozen=True)
class Curves:
    """The bends of some columns, each less its own straight line."""

    places: Array
    bends: tuple[Bends, ...]
    lines: tuple[Array, ...]

    @classmethod
    def fit(cls, columns: Array, share: Array, places: Array, count: int) -> Curves:
        bends, lines = tuple(Bends.fit(columns[:, place], count) for place in places), []
        for values, one in zip(columns[:, places].T, bends):
            features, centred = one(values), values - share @ values
            slope = (share * centred) @ features / (share @ centred**2 or 1.0)
            lines.append(np.array([share @ features - slope * (share @ values), slope]))
        return cls(places, bends, tuple(lines))

    @property
    def widths(self) -> list[int]:
        return [one.width for one in self.bends]

    def __call__(self, columns: Array) -> Array:
        parts = [
            one(values) - line[0] - values[:, None] * line[1]
            for values, one, line in zip(columns[:, self.places].T, self.bends, self.lines)
        ]
        return np.hstack([columns[:, :0], *parts])


def explained(columns: Array, response: Array, weight: Array) -> tuple[Array, Array]:
    """For each column alone, the response's variance that a line explains, and what a curve adds to that."""
    step = -(-len(columns) // SCREENING_ROWS)
    columns, response, share = columns[::step], response[::step], weight[::step] / weight[::step].sum()
    centred = columns - share @ columns
    scale = np.sqrt(share @ centred**2)
    scaled = centred / np.where(scale > 1e-9, scale, np.inf)
    earlier, gains = [np.ones_like(scaled)], []
    for shape in (scaled, np.hypot(scaled, 0.7), np.tanh(1.5 * scaled), np.exp(-2 * scaled**2)):
        for other in earlier:
            shape = shape - other * (share @ (shape * other))
        size = np.sqrt(share @ shape**2)
        earlier.append(shape / np.where(size > 1e-7, size, np.inf))
        gains.append(((share * response) @ earlier[-1]) ** 2)
    return gains[0], np.sum(gains[1:], axis=0)


# The features among which basis="auto" chooses for the representer.


SPLINE, KERNEL = "auto spline ", "auto kernel "
CURVED_COLUMNS = 8
BENDS = 3


@dataclass(frozen=True)
class AutoBasis(Basis):
    """The columns, splines of those that bear on the treatment, and a kernel that leans on those. Blind to outcomes."""

    def _label(self) -> str:
        return "auto"

    def _fit(self, examples: Examples) -> FeatureMap:
        scaler, share = Scaler.fit(examples.columns, examples.weight), examples.weight / examples.weight.sum()
        scaled = scaler(examples.columns)
        relevance, curvature = _bearing(scaled, examples.treatment, share)
        curves = Curves.fit(scaled, share, strongest(curvature, CURVED_COLUMNS), BENDS)
        scales = np.sqrt(relevance / relevance.sum())
        count = int(np.clip(2 * np.sqrt(len(scaled)), 10, 150))
        centres = distinct_rows(scaled, count, np.random.default_rng(examples.seed))
        kernel = nystroem_map(centres * scales, 1.0)
        names = (
            *examples.names,
            *(f"{SPLINE}{number}" for number in range(sum(curves.widths))),
            *(f"{KERNEL}{number}" for number in range(len(centres))),
        )
        return FeatureMap(partial(_features, scaler, curves, kernel, scales), names)


def _features(scaler: Scaler, curves: Curves, kernel: Callable[[Array], Array], scales: Array, rows: Array) -> Array:
    points = scaler(rows)
    return np.hstack([points, curves(points), kernel(points * scales)])


def _bearing(columns: Array, treatment: Array, share: Array) -> tuple[Array, Array]:
    """How much each column tells of the treatment, and how much of that a line misses, if it is more than chance."""
    chance = share @ share
    line, curve = np.zeros((2, columns.shape[1]))
    for response in Scaler.fit(treatment, share)(treatment).T:
        line, curve = np.maximum((line, curve), explained(columns, response, share))
    is_treatment = line > 1 - 1e-9  # a continuous treatment is itself a column
    relevance = np.sqrt(np.where(is_treatment, 0, line + curve) + chance)
    relevance[is_treatment] = max(relevance.max(), relevance.sum() / 3)
    return relevance, np.where(is_treatment, 1.0, curve * (curve > 5 * chance))


def candidates(names: Sequence[str]) -> list[Array]:
    """The sets of features to compare, simplest first, each as a mask of the features that it leaves out."""
    spline, kernel = (np.array([name.startswith(kind) for name in names]) for kind in (SPLINE, KERNEL))
    return [spline | kernel] + [kernel] * bool(spline.any()) + [np.zeros_like(kernel)] * bool(kernel.any())
