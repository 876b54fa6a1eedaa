"""What the first pass over a Dask frame brings back: a few telling rows, the levels, and the account of the rest."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .. import messages
from ..core.blocks import add
from ..core.errors import COUNTED_DOSES, MAX_LEVELS, GRRError
from ..core.matrices import Array
from ..core.notices import Log, Notice
from ..data.formula.model import columns_of
from ..data.frames.columns import Values, is_categorical, is_numeric
from ..data.frames.reader import Column, Reader
from ..data.frames.rows import DroppedRows
from ..data.samples.sample import Levels, Sample
from ..data.samples.selection import Selection
from .reading import Reading

PILOT_ROWS = 100


@dataclass(frozen=True)
class Distinct:
    """Some columns' distinct rows, as the frame holds them. They are None once there are more than the `most`."""

    rows: pd.DataFrame | None
    most: float = np.inf

    @classmethod
    def of(cls, reader: Reader, names: Iterable[str], rows: Array, levels: Levels, most: float = np.inf) -> Distinct:
        """`levels` are those of the reader's `rows`."""
        chosen = rows[levels.a_row_of_each()]
        return cls._bounded(pd.DataFrame({name: reader.series(name).array[chosen] for name in sorted(names)}), most)

    @classmethod
    def _bounded(cls, rows: pd.DataFrame, most: float) -> Distinct:
        return cls(rows if len(rows) <= most else None, most)

    def __add__(self, other: Distinct) -> Distinct:
        if self.rows is None or other.rows is None:
            return Distinct(None)
        return self._bounded(pd.concat([self.rows, other.rows], ignore_index=True).drop_duplicates(), self.most)


def pilot_rows(selection: Selection, rows: Array, spread: int = PILOT_ROWS) -> pd.DataFrame:
    """A few of the `rows`, with every level and the extremes of every column."""
    model = selection.model
    expressions = [*selection.essential, *selection.roles.expressions, *model.factors]
    table = selection.table(expressions, rows)
    chosen = [np.linspace(0, len(rows) - 1, spread).astype(np.intp)]
    # A LATE's treatment is read as labels, and may be an amount with a value of its own on every row.
    may_be_amount = bool(selection.roles.expressions) and model.treatment.code is None
    doses = set(model.treatment.variables.values()) if may_be_amount else set()
    chosen += [_telling_rows(own)[: COUNTED_DOSES + 1 if column in doses else None] for column, own in table.items()]
    for expression in expressions:
        is_treatment = any(expression is one for one in (model.treatment, *selection.roles.expressions))
        if expression.stateful_calls or (expression.code is None and not is_treatment):
            continue
        # One that may mix rows can fail on a partition alone. It is tried on all the rows later.
        with contextlib.nullcontext() if expression.is_elementwise else contextlib.suppress(GRRError):
            values = expression.evaluate(table)
            if expression.code is not None:
                chosen.append(_telling_rows(values))
            if is_treatment and is_numeric(values) and values.ndim == 1:
                chosen.append(np.unique(values, return_index=True)[1][:PILOT_ROWS])
    return selection.reader.frame.iloc[rows[np.unique(np.concatenate(chosen))]]


def _telling_rows(values: Values) -> Array:
    """A row of each level, or those of the least and the greatest value and of a gap."""
    if is_categorical(values):
        return np.unique(values.codes, return_index=True)[1][: MAX_LEVELS + 1]
    if not is_numeric(values) or values.ndim != 1:
        return np.zeros(0, dtype=np.intp)
    marks = (np.isnan(values), values == np.fmin.reduce(values), values == np.fmax.reduce(values))
    return np.array([mark.argmax() for mark in marks if mark.any()])


def joined_notices(partitions: Sequence[Log], pilot: Log) -> list[Notice]:
    """Each kind of notice once for each subject. The pilot adds what only shows across partitions."""
    joined: dict[Hashable, Notice] = {}
    for log in partitions:
        for notice in log.notices:
            earlier = joined.get(notice.topic)
            joined[notice.topic] = notice if earlier is None else messages.joined(earlier, notice)
    for notice in pilot.notices:
        joined.setdefault(notice.topic, notice)
    return list(joined.values())


# What a first pass keeps of each partition: a few telling rows, the levels, and the counts of dropped rows.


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
