"""The other ways in which a treatment could have been assigned, and the p-values that follow from them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import special

from ..core.matrices import Array
from ..core.progress import batches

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
