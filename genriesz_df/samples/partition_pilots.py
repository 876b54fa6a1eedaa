"""What a first pass keeps of each partition: a few telling rows, the levels, and the counts of dropped rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .. import messages
from ..core.blocks import add
from ..core.matrices import Array
from ..core.notices import Log
from ..formula.model import columns_of
from ..frames.dropped_rows import DroppedRows
from ..frames.reader import Column, Reader
from .levels import Levels
from .partition_reading import Reading
from .pilots import Distinct, pilot_rows
from .sample import Sample
from .selection import Selection

NUMBERED_CLUSTERS = 500_000  # up to this many get the same codes in all partitions, which saves a shuffle
GROUP_PILOT_ROWS = 20
THINNED_PARTS = 8


@dataclass(frozen=True)
class Pilot:
    """A sum over partitions. `levels` has the columns of each fixed effect, and `clusters` that of the clusters."""

    parts: list[pd.DataFrame]
    ledger: DroppedRows
    logs: list[Log]
    largest: int
    levels: tuple[Distinct, ...] = ()
    clusters: tuple[Distinct, ...] = ()

    @classmethod
    def of(cls, part: pd.DataFrame, reading: Reading) -> Pilot:
        selection, rows, ledger = reading.select(part)
        reader = selection.reader
        ledger.by_arm = selection.losses_by_arm(rows) if len(part) and reading.group is None else {}
        if not len(rows):
            return cls([], ledger, [reader.log], len(part))
        levels = tuple(
            Distinct.of(reader, effect.names, rows, selection.levels(effect, rows))
            for effect in reading.model.fixed_effects
        )
        clusters = tuple(
            Distinct.of(reader, [name], rows, clusters_in(reader, name, rows), NUMBERED_CLUSTERS)
            for name in reading.roles.clusters[:1]
            if reading.group is None
        )
        pilot = pilot_rows(selection, rows) if reading.group is None else pilot_rows(selection, rows, GROUP_PILOT_ROWS)
        return cls([pilot], ledger, [reader.log], len(part), levels, clusters)

    @staticmethod
    def joined(reading: Reading, left: Pilot, right: Pilot) -> Pilot:
        """Thinned as it grows, since many groups' pilots from many partitions would add up to the frame."""
        both = replace(left + right, logs=[])
        if len(both.parts) < THINNED_PARTS:
            return both
        selection = reading.selection(both.frame)
        return replace(both, parts=[pilot_rows(selection, np.arange(selection.size))])

    def __add__(self, other: Pilot) -> Pilot:
        found = [(one.levels, one.clusters) if one.parts else None for one in (self, other)]
        levels, clusters = add(*found) or ((), ())
        return Pilot(
            parts=self.parts + other.parts,
            ledger=self.ledger + other.ledger,
            logs=self.logs + other.logs,
            largest=max(self.largest, other.largest),
            levels=levels,
            clusters=clusters,
        )

    @property
    def frame(self) -> pd.DataFrame:
        return pd.concat(self.parts)


def pilot_sample(selection: Selection, reading: Reading, found: Pilot) -> Sample:
    """With the levels of the whole frame, numbered as pandas would."""
    sample = reading.sample(selection, np.arange(selection.size))
    levels = []
    for own, effect, distinct in zip(sample.levels, reading.model.fixed_effects, found.levels):
        assert distinct.rows is not None
        reader = reading.survey.reader(distinct.rows, {}, Log())
        table = {column: reader.read(column) for column in columns_of(effect.factors)}
        whole = Levels.of(effect.label, [factor.evaluate(table) for factor in effect.factors])
        levels.append(own.numbered_as(whole.distinct()))
    return replace(sample, levels=tuple(levels))


def twins_across_partitions(reading: Reading, found: Pilot) -> Log:
    """Labels of clusters and fixed effects that differ only by case or spaces, wherever each spelling lies."""
    read = Log()
    columns = [columns_of(effect.factors) for effect in reading.model.fixed_effects]
    columns += [[Column(name, as_labels=True)] for name in reading.roles.clusters[:1]]
    for own, distinct in zip(columns, (*found.levels, *found.clusters)):
        for column in own if distinct.rows is not None else ():
            reading.survey.reader(distinct.rows, {}, read).read(column)
    twins = Log()
    twins.extend(notice for notice in read.notices if notice.is_a(messages.near_duplicate_labels))
    return twins


def all_clusters(reading: Reading, found: Pilot) -> Levels | None:
    rows = found.clusters[0].rows if found.clusters else None
    if rows is None:
        return None
    return clusters_in(reading.survey.reader(rows, {}, Log()), reading.roles.clusters[0], slice(None)).distinct()


def clusters_in(reader: Reader, name: str, rows: Array | slice) -> Levels:
    return Levels.of(name, [reader.labels(name)[rows]])
