"""The stack's smooth members: sparse additive, single-index and kernel regressions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from ...bases.builtin import squared_distances
from ...core.matrices import Array
from ...core.threads import pulse
from .ridge import NEGLIGIBLE, Bends, Cases, Curves, Linear, Predictor, explained, grouped_ridge, strongest

Member = Callable[[Cases], Predictor]

INDEX_STEPS = 5
TUNING_ROWS = 3000


def separately(member: Member) -> Member:
    """One fit for each arm, on the columns that follow the arms' own indicators."""

    def fit(cases: Cases) -> Predictor:
        first, means = cases.arms - 1, cases.arm_means(cases.outcome)
        pooled = Cases(cases.columns[:, first:], cases.outcome, cases.weight, np.zeros_like(cases.arm), 1)
        sizes = np.bincount(cases.arm, minlength=cases.arms)
        fits = {arm: member(pooled.take(cases.arm == arm)) for arm in np.flatnonzero(sizes >= 5)}

        def predict(columns: Array, arms: Array) -> Array:
            predicted = means[arms]
            for arm, predictor in fits.items():
                if len(own := np.flatnonzero(arms == arm)):
                    predicted[own] = predictor(columns[own, first:], np.zeros(len(own), dtype=np.intp))
            return predicted

        return predict

    return fit


def informative_columns(cases: Cases, most: int) -> Array | slice:
    """The treatment's columns, which come first, and the `most` that explain the outcome best, each alone."""
    if cases.columns.shape[1] <= most:
        return slice(None)
    line, curve = explained(cases.columns, cases.centred(cases.outcome), cases.weight)
    return np.union1d(np.arange(max(1, cases.arms - 1)), strongest(line + curve, most))


def on_columns(predictor: Predictor, places: Array | slice, columns: Array, arm: Array) -> Array:
    return predictor(columns[:, places], arm)


def screened(member: Member, most: int) -> Member:
    def fit(cases: Cases) -> Predictor:
        places = informative_columns(cases, most)
        return partial(on_columns, member(replace(cases, columns=cases.columns[:, places])), places)

    return fit


def sparse_linear(cases: Cases) -> Linear:
    return grouped_ridge(cases, cases.columns, np.arange(cases.columns.shape[1]))


def additive(cases: Cases) -> Predictor:
    """Lines, then the splines and the products of two columns that best explain what the lines leave."""
    columns, size = cases.columns, cases.effective_size
    residual = cases.outcome - sparse_linear(cases)(columns, cases.arm)
    count = int(np.clip(np.sqrt(size) / 2.5, 2, 40))
    curve = explained(columns, residual, cases.weight)[1]
    places = strongest(curve * (curve > 5 * (cases.share @ residual**2) / size), count)
    curves = Curves.fit(columns, cases.share, places, int(np.clip(1.5 * size**0.25, 3, 12)))
    singles = np.hstack([columns, curves(columns)])
    groups = np.repeat(np.arange(columns.shape[1] + len(places)), [1] * columns.shape[1] + curves.widths)
    residual = cases.outcome - grouped_ridge(cases, singles, groups, steps=4)(singles, cases.arm)
    centre = cases.share @ columns
    left, right = strongest_pairs(columns - centre, residual, cases.share, count)

    def products(rows: Array) -> Array:
        return (rows[:, left] - centre[left]) * (rows[:, right] - centre[right])

    groups = np.append(groups, groups[-1] + 1 + np.arange(len(left)))
    model = grouped_ridge(cases, np.hstack([singles, products(columns)]), groups)
    return lambda rows, arm: model(np.hstack([rows, curves(rows), products(rows)]), arm)


def strongest_pairs(centred: Array, residual: Array, share: Array, count: int) -> tuple[Array, Array]:
    """Pairs whose product has a larger robust t statistic than the best of so many would have by chance."""
    left, right = np.triu_indices(centred.shape[1], 1)
    weighted, squares = share * residual, centred**2
    covariance = (centred.T * weighted) @ centred
    variance = (squares.T * (weighted**2 + share**2 * (share @ residual**2)) / 2) @ squares
    statistic = (covariance**2 / (variance + NEGLIGIBLE))[left, right]
    places = strongest(statistic * (statistic > 1.5 * np.log(len(left) + 1)), count)
    return left[places], right[places]


@dataclass(frozen=True)
class _Link:
    bends: Bends
    model: Linear

    @classmethod
    def fit(cls, cases: Cases, index: Array) -> _Link:
        bends = Bends.fit(index, int(np.clip(1.5 * cases.effective_size**0.25, 2, 12)))
        features = np.column_stack([index, bends(index)])
        return cls(bends, grouped_ridge(cases, features, np.minimum(np.arange(1 + bends.width), 1), steps=5))

    def __call__(self, index: Array) -> Array:
        return self.model.intercepts[0] + self.model.slopes[0] * index + self.bends(index) @ self.model.slopes[1:]

    def slope(self, index: Array) -> Array:
        return self.model.slopes[0] + self.bends.slope(index) @ self.model.slopes[1:]


def single_index(cases: Cases) -> Predictor:
    """One index of the columns for all arms, and each arm's own spline of it, by Gauss-Newton steps."""
    start = sparse_linear(cases)
    pooled = replace(cases, arm=np.zeros_like(cases.arm), arms=1)
    members = [np.flatnonzero(cases.arm == arm) for arm in range(cases.arms)]
    if min(map(len, members)) < 5:
        return start
    parts, centre = [pooled.take(own) for own in members], cases.share @ cases.columns
    centred, direction = cases.columns - centre, start.slopes
    links: list[_Link] = []
    for step in range(INDEX_STEPS):
        spread = cases.share @ (centred @ direction) ** 2
        if spread < 1e-12:
            return start
        direction = direction / np.sqrt(spread)
        index = centred @ direction
        links = [_Link.fit(part, index[own]) for part, own in zip(parts, members)]
        if step < INDEX_STEPS - 1:
            fitted, slope = np.empty((2, len(cases)))
            for link, own in zip(links, members):
                fitted[own], slope[own] = link(index[own]), link.slope(index[own])
            linearised = replace(
                cases, columns=centred * slope[:, None], outcome=cases.outcome - fitted + slope * index
            )
            direction = sparse_linear(linearised).slopes

    def predict(columns: Array, arms: Array) -> Array:
        index, predicted = (columns - centre) @ direction, np.empty(len(arms))
        for arm, link in enumerate(links):
            predicted[arms == arm] = link(index[arms == arm])
        return predicted

    return predict


@dataclass(frozen=True)
class _KernelFit:
    """Lines, plus a Gaussian process on the columns times `scales`, represented at some centres."""

    scales: Array
    centres: Array
    line: Linear
    heights: Array

    @classmethod
    def fit(cls, cases: Cases, scales: Array, count: int) -> _KernelFit:
        points = cases.columns * scales
        centres = points[:: -(-len(points) // count)]
        factor = np.linalg.cholesky(_gaussian(centres, centres) + 1e-6 * np.eye(len(centres)))
        whitening = solve_triangular(factor, np.eye(len(centres)), lower=True, check_finite=False).T
        features = np.hstack([cases.columns, _gaussian(points, centres) @ whitening])
        model = grouped_ridge(cases, features, np.repeat([0, 1], [len(scales), len(centres)]), steps=4)
        line = replace(model, slopes=model.slopes[: len(scales)])
        return cls(scales, centres, line, whitening @ model.slopes[len(scales) :])

    def __call__(self, columns: Array, arm: Array) -> Array:
        return self.line(columns, arm) + _gaussian(columns * self.scales, self.centres) @ self.heights

    def relevance(self, cases: Cases) -> Array:
        """How much the slope in each column varies over the rows, which is what a line cannot fit."""
        points = cases.columns * self.scales
        bumps = _gaussian(points, self.centres) * self.heights
        slopes = (bumps @ self.centres - bumps.sum(axis=1)[:, None] * points) * self.scales
        return cases.share @ (slopes - cases.share @ slopes) ** 2


def _gaussian(points: Array, centres: Array) -> Array:
    exponent = squared_distances(points, centres)
    exponent *= -0.5
    return np.exp(exponent, out=exponent)


def kernel(cases: Cases) -> Predictor:
    """Kernel ridge that learns each column's bandwidth from its own slopes, and keeps the best evidence."""
    few = cases.thinned(TUNING_ROWS)
    count = int(np.clip(4 * np.sqrt(len(few)), 10, 200))

    def fitted(relevance: Array, reach: float) -> _KernelFit:
        pulse()
        return _KernelFit.fit(few, reach * np.sqrt(relevance / (relevance.sum() or 1.0)), count)

    line, curve = explained(few.columns, few.centred(few.outcome), few.weight)
    relevance = np.sqrt(line + curve) + NEGLIGIBLE
    fits = [fitted(relevance, 0.8)]
    for _ in range(2):
        relevance = fits[-1].relevance(few) + NEGLIGIBLE
        fits.append(fitted(relevance, 0.8))
    fits.append(fitted(relevance, 1.6))
    best = max(fits, key=lambda one: round(one.line.evidence, 6))
    return best if len(few) == len(cases) else _KernelFit.fit(cases, best.scales, min(int(4 * len(cases) ** 0.5), 400))
