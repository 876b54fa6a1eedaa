"""Which of a long panel's rows and units its fits used, and the account of the rest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...core.errors import shown
from ...core.matrices import Array
from ...frames.dropped_rows import MANY_DROPPED
from ...frames.periods import NEVER
from ...notices.log import Log
from ...notices.panels import LostComparisons, ManyLostComparisons, StrandedUnits
from ...samples.panel import Panel
from ...samples.sample import Sample
from ...studies.study import Study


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

    def count_pairs(self, panel: Panel, units: Array, periods: tuple[int, int]) -> None:
        rows = panel.grid[units][:, sorted(periods)]
        self.pairs[rows[(rows >= 0).all(axis=1), 0]] += 1

    def mark(self, sample: Sample, rows: Array, study: Study) -> Array:
        """Which of the sample's units entered the study."""
        positions = np.concatenate([block.rows.position for block in study.pieces[0].fit.blocks.collect()])
        entered = np.isin(sample.position, positions)
        self.offered[rows], self.entered[rows[entered]] = True, True
        return entered


def count_rows(panel: Panel, units: Array, usage: Usage, counted_already: dict[str, int], log: Log) -> None:
    """The fits counted the units that they left out. Count rows instead, so that used and dropped add up."""
    reasons = " or ".join(reason for reason in log.dropped if reason not in counted_already)
    lost = np.isin(panel.unit_codes, units) & ~(usage.entered | panel.gaps.incomplete | panel.gaps.unweighted)
    log.dropped = counted_already
    log.drop(reasons, np.count_nonzero(lost & usage.offered))
    log.drop("in no comparison of two periods", np.count_nonzero(lost & ~usage.offered))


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
    start, base = panel.start[treated], panel.start[treated] - 1 - anticipation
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
