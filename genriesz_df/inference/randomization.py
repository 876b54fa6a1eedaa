"""The other ways in which a treatment could have been assigned, and t statistics for thousands of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import special

from ..core.matrices import Array
from ..core.threads import batches

# The other ways in which a treatment could have been assigned, and the p-values that follow from them.


CELLS_AT_ONCE = 100_000  # small enough to stay in the processor's cache
TIE = 1e-8  # statistics that are equal but for rounding count as equal


@dataclass(frozen=True)
class Assignments:
    """Slots, sorted by stratum and then by label. An assignment gives the unit that fills each slot.

    Units move within their stratum, so that each stratum keeps its count of each label.
    """

    stratum: Array
    label: Array
    observed: Array

    @classmethod
    def of(cls, stratum: Array, label: Array) -> Assignments:
        """From each unit's stratum and label."""
        order = np.lexsort((label, stratum))
        return cls(np.unique(stratum[order], return_inverse=True)[1], label[order], order)

    @cached_property
    def cell_starts(self) -> Array:
        """The first slot of each label in each stratum."""
        return np.flatnonzero(np.append(True, (np.diff(self.stratum) != 0) | (np.diff(self.label) != 0)))

    @cached_property
    def cell_sizes(self) -> Array:
        return np.diff(self.cell_starts, append=len(self.label))

    def number_at_most(self, limit: int) -> bool:
        ways = special.gammaln(np.bincount(self.stratum) + 1).sum() - special.gammaln(self.cell_sizes + 1).sum()
        return bool(ways < math.log(limit + 0.5))

    def every(self) -> Iterator[Array]:
        """Each distinct assignment once, as the columns of some matrices."""
        cell_stratum = self.stratum[self.cell_starts]
        tables = []
        for stratum in np.flatnonzero(np.bincount(cell_stratum) > 1):
            slots = np.flatnonzero(self.stratum == stratum)
            tables.append((slots, _arrangements(self.observed[slots], self.cell_sizes[cell_stratum == stratum])))
        for numbers in self._batches(math.prod(len(table) for _, table in tables)):
            units = np.repeat(self.observed[:, None], len(numbers), axis=1)
            for slots, table in tables:
                units[slots] = table[numbers % len(table)].T
                numbers = numbers // len(table)
            yield units

    def random(self, reps: int, seed: int) -> Iterator[Array]:
        random = np.random.default_rng(seed)
        for numbers in self._batches(reps):
            keys = 2 * self.stratum + random.random((len(numbers), len(self.stratum)))
            yield self.observed[np.ascontiguousarray(np.argsort(keys, axis=1).T)]

    def _batches(self, count: int) -> Iterator[Array]:
        step = max(1, CELLS_AT_ONCE // len(self.label))
        return (np.arange(batch.start, batch.stop) for batch in batches(count, step))


def _arrangements(units: Array, sizes: Array) -> Array:
    """A row for each way to cut the units into sets of these sizes."""
    if len(sizes) == 1:
        return units[None, :]
    # The smaller side is listed, since one treated unit among thousands is a usual case.
    listed = int(min(sizes[0], len(units) - sizes[0]))
    chosen = np.array(list(combinations(range(len(units)), listed)))
    is_chosen = np.zeros((len(chosen), len(units)), dtype=bool)
    np.put_along_axis(is_chosen, chosen, True, axis=1)
    first_cuts = units[np.argsort(is_chosen != (listed == sizes[0]), axis=1, kind="stable")]
    rest = sizes[0] + _arrangements(np.arange(len(units) - sizes[0]), sizes[1:])
    places = np.hstack([np.tile(np.arange(sizes[0]), (len(rest), 1)), rest])
    return first_cuts[:, places].reshape(-1, len(units))


@dataclass(frozen=True)
class Verdicts:
    """For each statistic, its observed value, its p-value and the number of assignments that could be used."""

    statistics: Array
    p_values: Array
    draws: Array
    undefined: Array
    is_enumerated: bool


def redraw(assignments: Assignments, statistic: Callable[[Array], Array], reps: int, seed: int) -> Verdicts:
    """Two-sided p-values. `statistic` gives a row for each effect and a column for each assignment.

    It is NaN where it is not defined. The test is then conditional on its being defined, which keeps it exact.
    """
    observed = statistic(assignments.observed[:, None])[:, 0]
    is_enumerated = assignments.number_at_most(reps + 1)
    batches = assignments.every() if is_enumerated else assignments.random(reps, seed)
    redrawn = np.abs(np.hstack([statistic(units) for units in batches]))
    undefined = np.isnan(redrawn).sum(axis=1)
    draws = redrawn.shape[1] - undefined
    as_large = (redrawn >= (np.abs(observed) * (1 - TIE) - TIE)[:, None]).sum(axis=1)
    own = 0 if is_enumerated else 1  # the observed assignment, which an enumeration holds already
    p_values = np.where(np.isnan(observed), np.nan, (as_large + own) / np.maximum(draws + own, 1))
    return Verdicts(observed, p_values, draws, undefined, is_enumerated)


# t statistics that are cheap enough to compute for thousands of assignments. Each works on units' weights and weighted
# totals of an outcome, which `in_unit_scale` has scaled. It takes a matrix that holds the unit in each slot, with a
# column for each assignment.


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
