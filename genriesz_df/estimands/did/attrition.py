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


@dataclass(frozen=True)
class Usage:
    """Marks on the frame's rows: those given to some fit, and those that `trim` and `overlap` left in one.

    `pairs` counts the times that a row is the earlier of two whose outcomes a cell could compare.
    """

    offered: Array
    entered: Array
    pairs: Array

    @classmethod
    def of(cls, rows: int) -> Usage:
        return cls(np.zeros(rows, dtype=bool), np.zeros(rows, dtype=bool), np.zeros(rows, dtype=int))

    def count_pairs(self, panel: Panel, units: Array, base: int, period: int) -> None:
        earlier = panel.grid[units, min(base, period)]
        later = panel.grid[units, max(base, period)]
        self.pairs[earlier[(earlier >= 0) & (later >= 0)]] += 1

    def mark(self, panel: Panel, units: Array, periods: set[int], fit: Fit) -> Array:
        """Note that the units were given to a fit with these periods, and return those that entered it."""
        entered = np.concatenate([rows.position for rows in fit.held_rows()])
        for period in periods:
            self.offered[panel.grid[units, period]] = True
            self.entered[panel.grid[entered, period]] = True
        return entered


def in_rows(of_fits: RowAccount, panel: Panel, units: Array, usage: Usage) -> RowAccount:
    """The fits counted the units that they left out. Count rows instead, so that used and dropped add up."""
    lost = np.isin(panel.unit_codes, units) & ~(usage.entered | panel.gaps.incomplete | panel.gaps.unweighted)
    restricted = int(np.count_nonzero(lost & usage.offered))
    left_out = {
        " or ".join(of_fits.left_out): restricted,
        "in no comparison of two periods": int(np.count_nonzero(lost & ~usage.offered)),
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
    start = panel.start[treated]
    base = start - 1 - anticipation
    base_row = panel.grid[treated, base]
    is_seen_later = ((panel.grid[treated] >= 0) & (np.arange(len(panel.periods)) >= start[:, None])).any(axis=1)
    counts = ~np.append(panel.gaps.unweighted, False)[base_row]
    stranded = counts & ~(is_seen_later & (panel.covariate_row[base_row] >= 0))
    if not stranded.any():
        return
    first_needed = np.full(len(panel.start) + 1, NEVER)
    first_needed[treated[stranded]] = base[stranded]
    ledger = panel.gaps.ledger(panel.periods.codes >= first_needed[panel.unit_codes])
    labels = tuple(map(shown, panel.units[treated[stranded]]))
    log.tell(StrandedUnits(labels, int(counts.sum()), ledger.columns_text if ledger.incomplete else ""))
