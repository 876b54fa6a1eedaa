"""Which of a long panel's rows and units its fits used, and the account of the rest."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...core.errors import shown
from ...core.matrices import Array
from ...frames.dropped_rows import MANY_DROPPED
from ...frames.periods import NEVER
from ...notices.log import Log
from ...notices.panels import LostComparisons, ManyLostComparisons, StrandedUnits
from ...record.description import RowAccount
from ...record.fit import Fit
from ...samples.panel import Panel
from .comparison import Cell


@dataclass(frozen=True)
class Usage:
    """Marks on the rows that were given to some fit, and on those that `trim` and `overlap` left in one.

    `pairs` counts the times that a row is the earlier of two whose outcomes a cell could compare. The arrays are by
    period and unit while the cells are fitted, and `on_rows` puts them on the frame's rows.
    """

    offered: Array
    entered: Array
    pairs: Array

    @classmethod
    def of(cls, panel: Panel) -> Usage:
        shape = panel.has_outcome.shape
        return cls(np.zeros(shape, dtype=bool), np.zeros(shape, dtype=bool), np.zeros(shape, dtype=np.int32))

    def count_pairs(self, panel: Panel, marked: Array, cell: Cell) -> None:
        if panel.gaps.by_column:  # without gaps, no comparison is lost
            self.pairs[cell.earlier] += marked & panel.has_outcome[cell.earlier] & panel.has_outcome[cell.later]

    def mark(self, units: Array, periods: set[int], fit: Fit) -> Array:
        """Note that the units were given to a fit with these periods, and return those that entered it."""
        entered = np.concatenate([rows.position for rows in fit.held_rows()])
        for marks, own in ((self.offered, units), (self.entered, entered)):
            marked = np.zeros(marks.shape[1], dtype=bool)
            marked[own] = True
            for period in periods:
                marks[period] |= marked
        return entered

    def on_rows(self, panel: Panel) -> Usage:
        def spread(table: Array) -> Array:
            by_row = np.zeros(len(panel.unit_codes) + 1, dtype=table.dtype)
            by_row[panel.grid.T] = table
            return by_row[:-1]  # which took the grid's gaps

        return Usage(spread(self.offered), spread(self.entered), spread(self.pairs))


def in_rows(of_fits: RowAccount, panel: Panel, units: Array, usage: Usage) -> RowAccount:
    """The fits counted the units that they left out. Count rows instead, so that used and dropped add up."""
    is_usable = np.zeros(len(panel.units) + 1, dtype=bool)
    is_usable[units] = True
    lost = is_usable[panel.unit_codes] & ~(usage.entered | panel.gaps.incomplete | panel.gaps.unweighted)
    return of_lost_rows(of_fits, lost, usage.offered)


def of_lost_rows(of_fits: RowAccount, lost: Array, offered: Array) -> RowAccount:
    """A row is in several cells, and is `lost` only if it entered none."""
    restricted = int(np.count_nonzero(lost & offered))
    left_out = {
        " or ".join(of_fits.left_out): restricted,
        "in no comparison of two periods": int(np.count_nonzero(lost & ~offered)),
    }
    return replace(of_fits, left_out={reason: rows for reason, rows in left_out.items() if rows}, restricted=restricted)


def tell_of_lost_comparisons(panel: Panel, usage: Usage, log: Log) -> None:
    """A row that lacks only a covariate still lends its outcome, so the count of dropped rows misses its loss."""
    lacking = panel.gaps.incomplete & (usage.pairs > 0)
    if (lacking & usage.entered).any():
        lost = int(usage.pairs[lacking].sum())
        pairs = int(usage.pairs.sum())
        kind = ManyLostComparisons if lost > MANY_DROPPED * pairs else LostComparisons
        log.tell(kind(lost, pairs, panel.gaps.ledger(lacking).columns_text))


def warn_of_stranded_units(panel: Panel, units: Array, anticipation: int, log: Log) -> None:
    """Treated units that may still serve in cells before treatment, and so count as used."""
    treated = units[panel.start[units] != NEVER]
    treated = treated if panel.eligible is None else treated[panel.eligible[treated]]
    start = panel.start[treated]
    base = start - 1 - anticipation
    base_row = panel.grid[treated, base]
    is_seen_later = (panel.has_outcome[:, treated] & (np.arange(len(panel.periods))[:, None] >= start)).any(axis=0)
    counts = ~np.append(panel.gaps.unweighted, False)[base_row]
    stranded = counts & ~(is_seen_later & (panel.covariate_row[base_row] >= 0))
    if not stranded.any():
        return
    first_needed = np.full(len(panel.start) + 1, NEVER)
    first_needed[treated[stranded]] = base[stranded]
    ledger = panel.gaps.ledger(panel.periods.codes >= first_needed[panel.unit_codes])
    labels = tuple(map(shown, panel.units[treated[stranded]]))
    log.tell(StrandedUnits(labels, int(counts.sum()), ledger.columns_text if ledger.incomplete else ""))
