"""t statistics that are cheap enough to compute for thousands of assignments.

Each works on units' weights and weighted totals of an outcome, which `in_unit_scale` has scaled. It takes a matrix
that holds the unit in each slot, with a column for each assignment.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.matrices import Array
from .assignments import Assignments

ROUNDING = 1e-12
_LEVERAGE_POWERS = {"HC2": 0.5, "CRV2": 0.5, "HC3": 1.0, "CRV3": 1.0}


@dataclass(frozen=True)
class Studentiser:
    """From scores to a t statistic, as under `cov_type`. `cluster` is by unit, where clusters hold several units."""

    cov_type: str
    cluster: Array | None = None

    def scores(self, total: Array, weight: Array, mean: Array, mass: Array) -> Array:
        """Each unit's part in the error of a mean over the weight `mass`. A unit that is alone has none."""
        left = 1 - weight / mass
        is_alone = left < ROUNDING
        inflation = np.where(is_alone, 1, left) ** _LEVERAGE_POWERS.get(self.cov_type, 0.0)
        return np.where(is_alone, 0, (total - mean * weight) / (mass * inflation))

    def variance(self, scores: Array, units: Array) -> Array:
        if self.cluster is not None:
            draws = units.shape[1]
            cells = self.cluster[units] * draws + np.arange(draws)
            scores = np.bincount(cells.ravel(), scores.ravel()).reshape(-1, draws)
        count = max(len(scores), 2)
        factor = {"CRV1": count / (count - 1), "CRV3": (count - 1) / count}.get(self.cov_type, 1.0)
        return factor * np.einsum("ij,ij->j", scores, scores)


def in_unit_scale(total: Array, weight: Array) -> Array:
    """Totals of an outcome whose size is about one, so that rounding error can be told from a small number."""
    return total / (np.abs(total).sum() / weight.sum() or 1)


def _ratio(effect: Array, variance: Array) -> Array:
    """An effect with no noise at all is infinitely significant, unless it is zero."""
    error = np.sqrt(variance)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.abs(effect) < ROUNDING, 0, effect / np.where(error < ROUNDING, 0, error))


@dataclass(frozen=True)
class DifferenceInMeans:
    """Label 1 less label 0 in each stratum, averaged by the strata's shares of a population.

    Every stratum has both labels. `population` is one of them, or None for everyone.
    """

    assignments: Assignments
    total: Array
    weight: Array
    population: int | None
    studentiser: Studentiser

    def __call__(self, units: Array) -> Array:
        slots = self.assignments
        total = self.total[units]
        weight = self.weight[units]
        mass = np.add.reduceat(weight, slots.cell_starts)
        mean = np.add.reduceat(total, slots.cell_starts) / mass
        stratum_mass = mass[0::2] + mass[1::2]
        target = stratum_mass if self.population is None else mass[self.population :: 2]
        share = target / target.sum(axis=0)
        differences = mean[1::2] - mean[0::2]
        effect = (share * differences).sum(axis=0)

        cell = 2 * slots.stratum + slots.label
        scores = self.studentiser.scores(total, weight, mean[cell], mass[cell])
        scores *= 2 * slots.label[:, None] - 1
        strata = len(share)
        if strata == 1:
            return _ratio(effect, self.studentiser.variance(scores, units))[None, :]
        spread = share * (differences - effect)
        is_target = True if self.population is None else (slots.label == self.population)[:, None]
        scores = share[slots.stratum] * scores + (spread / target)[slots.stratum] * weight * is_target

        # An arm of one unit has no residual, so its stratum's noise is measured across strata, as for matched pairs.
        is_small = (slots.cell_sizes.reshape(-1, 2) == 1).any(axis=1)
        scores[is_small[slots.stratum]] = 0
        scores[slots.cell_starts[0::2][is_small]] = spread[is_small] * np.sqrt(strata / (strata - 1))
        return _ratio(effect, self.studentiser.variance(scores, units))[None, :]


@dataclass(frozen=True)
class RedrawnCell:
    """The slots of a cohort and of its controls. Their difference is a sum of signed `columns` of the outcome."""

    cohort: Array
    controls: Array
    columns: tuple[tuple[int, float], ...]


@dataclass(frozen=True)
class DifferenceInDifferences:
    """Each effect averages some cells by their cohorts' `size`. A cell that a draw leaves empty has no part in it.

    `total` and `weight` have a row for each column of the outcome: a change in a panel, and else a period.
    """

    effects: Sequence[Sequence[RedrawnCell]]
    total: Array
    weight: Array
    size: Array
    studentiser: Studentiser

    def __call__(self, units: Array) -> Array:
        return np.array([self._average(cells, units) for cells in self.effects])

    def _average(self, cells: Sequence[RedrawnCell], units: Array) -> Array:
        scores = np.zeros(units.shape)
        counted = np.zeros(units.shape)
        weighted_sum = np.zeros(units.shape[1])
        for cell in cells:
            difference, is_filled, parts = self._cell(cell, units)
            size = self.size[units[cell.cohort]] * is_filled
            cohort_size = size.sum(axis=0)
            for slots, part in parts:
                scores[slots] += cohort_size * part
            scores[cell.cohort] += size * difference
            counted[cell.cohort] += size
            weighted_sum += cohort_size * difference
        mass = counted.sum(axis=0)
        mass[mass == 0] = np.nan
        effect = weighted_sum / mass
        return _ratio(effect, self.studentiser.variance((scores - effect * counted) / mass, units))

    def _cell(self, cell: RedrawnCell, units: Array) -> tuple[Array, Array, list[tuple[Array, Array]]]:
        """The difference, whether all its means have rows, and each mean's slots with their scores."""
        difference = np.zeros(units.shape[1])
        is_filled = np.ones(units.shape[1], dtype=bool)
        parts = []
        for slots, side in ((cell.cohort, 1), (cell.controls, -1)):
            members = units[slots]
            for column, sign in cell.columns:
                total = self.total[column][members]
                weight = self.weight[column][members]
                mass = weight.sum(axis=0)
                is_filled &= mass > 0
                mass[mass == 0] = 1
                mean = total.sum(axis=0) / mass
                difference += side * sign * mean
                parts.append((slots, side * sign * self.studentiser.scores(total, weight, mean, mass)))
        return difference, is_filled, parts


@dataclass(frozen=True)
class Imbalance:
    """Hansen and Bowers' d²: the arms' totals of several covariates, against their covariance over assignments.

    `totals` is by unit, centred within strata. `root` whitens the totals of every arm but the first, stacked.
    """

    assignments: Assignments
    totals: Array
    root: Array

    @classmethod
    def of(cls, assignments: Assignments, totals: Array) -> Imbalance:
        arms = int(assignments.label.max()) + 1
        stratum = assignments.stratum
        counts = np.bincount(stratum * arms + assignments.label, minlength=(stratum[-1] + 1) * arms).reshape(-1, arms)
        size = counts.sum(axis=1)
        by_slot = totals[assignments.observed]
        by_slot = by_slot - (np.add.reduceat(by_slot, np.cumsum(size) - size) / size[:, None])[stratum]

        def block(arm: int, other: int) -> Array:
            factor = counts[:, arm] * ((arm == other) - counts[:, other] / size) / np.maximum(size - 1, 1)
            return by_slot.T @ (factor[stratum, None] * by_slot)

        covariance = np.block([[block(arm, other) for other in range(1, arms)] for arm in range(1, arms)])
        values, vectors = np.linalg.eigh(covariance)
        is_kept = values > 1e-10 * max(values[-1], 1e-10)
        centred = np.empty_like(by_slot)
        centred[assignments.observed] = by_slot
        return cls(assignments, centred, (vectors[:, is_kept] / np.sqrt(values[is_kept])).T)

    @property
    def degrees_of_freedom(self) -> int:
        return len(self.root)

    def __call__(self, units: Array) -> Array:
        label = self.assignments.label
        arm_of = np.empty(units.shape, dtype=label.dtype)
        np.put_along_axis(arm_of, units, label[:, None], axis=0)
        sums = np.vstack([self.totals.T @ (arm_of == arm) for arm in range(1, int(label.max()) + 1)])
        return ((self.root @ sums) ** 2).sum(axis=0)[None, :]
