"""What the first pass over a Dask frame brings back: a few telling rows, the levels, and the account of the rest."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import messages
from ..core.blocks import add
from ..core.errors import COUNTED_DOSES, MAX_LEVELS, GRRError
from ..core.matrices import Array
from ..core.notices import Log, Notice
from ..data.formula.model import Model, columns_of
from ..data.frames.columns import Values, is_categorical, is_numeric
from ..data.frames.reader import Column, Reader, Table
from ..data.frames.rows import DroppedRows
from ..data.samples.sample import Levels, Sample
from ..data.samples.selection import Selection
from .reading import Reading

PILOT_ROWS = 200
FEW_PILOT_ROWS = 20  # for each of many groups, cells or columns
GOLDEN = (5**0.5 - 1) / 2  # whose multiples fill the unit interval evenly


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


class Least(NamedTuple):
    """The rows that have the smallest `keys`, and at `most` so many."""

    keys: Array
    rows: Array
    most: int = 1


# What each row of a pilot stands for: a label of some values on those rows of the frame, or a place among the least.
Subjects = dict[Hashable, tuple[Values, Array] | Least]


@dataclass(frozen=True)
class Pilot:
    """A few rows that stand for a Dask frame. They add up over partitions, and stay few.

    `place_of` leads from a subject and one of its labels to a row that has it. A subject keeps one more label than a
    category may have, which is enough to refuse it.
    """

    rows: pd.DataFrame
    place_of: dict[Hashable, dict[Hashable, int]]
    least: dict[Hashable, Least]

    @classmethod
    def of(cls, frame: pd.DataFrame, subjects: Subjects) -> Pilot:
        least = {subject: own for subject, own in subjects.items() if isinstance(own, Least)}
        labelled = {subject: _first_rows(*own[:2]) for subject, own in subjects.items() if subject not in least}
        return cls._chosen(frame, labelled, least)

    @classmethod
    def _chosen(
        cls, frame: pd.DataFrame, labelled: dict[Hashable, dict[Hashable, int]], least: dict[Hashable, Least]
    ) -> Pilot:
        orders = {subject: np.argsort(own.keys, kind="stable")[: own.most] for subject, own in least.items()}
        kept = {row for own in labelled.values() for row in own.values()}
        rows = np.array(sorted(kept.union(*(own.rows[orders[key]].tolist() for key, own in least.items()))), np.intp)
        place = {row: number for number, row in enumerate(rows.tolist())}
        return cls(
            frame.iloc[rows],
            {subject: {label: place[row] for label, row in own.items()} for subject, own in labelled.items()},
            {
                subject: Least(own.keys[order], rows.searchsorted(own.rows[order]), own.most)
                for (subject, own), order in zip(least.items(), orders.values())
            },
        )

    def __add__(self, other: Pilot) -> Pilot:
        if not (len(self.rows) and len(other.rows)):
            return self if len(self.rows) else other
        labelled = {subject: dict(own) for subject, own in self.place_of.items()}
        for subject, theirs in other.place_of.items():
            known = labelled.setdefault(subject, {})
            for label, row in theirs.items():
                if len(known) <= MAX_LEVELS:
                    known.setdefault(label, len(self.rows) + row)
        least = dict(self.least)
        for subject, (keys, rows, most) in other.least.items():
            own = least.get(subject, Least(keys[:0], rows[:0]))
            least[subject] = Least(np.append(own.keys, keys), np.append(own.rows, len(self.rows) + rows), most)
        return self._chosen(pd.concat([self.rows, other.rows]), labelled, least)

    def count(self, subject: Hashable) -> int:
        return len(self.place_of.get(subject, ()))


def _first_rows(values: Values, rows: Array) -> dict[Hashable, int]:
    labels = values if is_categorical(values) else pd.Categorical(values)
    first = np.full(len(labels.categories) + 1, -1)
    first[labels.codes[::-1]] = rows[::-1]
    present = np.flatnonzero(first[:-1] >= 0)[: MAX_LEVELS + 1]
    return dict(zip(labels.categories[present].tolist(), first[present].tolist()))


def spread_over(rows: Array, most: int = FEW_PILOT_ROWS) -> Least:
    """Some of the rows, from all parts of every partition."""
    chosen = rows[:: 1 + len(rows) // most]
    return Least(np.arange(len(chosen)) * GOLDEN % 1, chosen, most)


def categories_of(model: Model, table: Table, rows: Array) -> Subjects:
    """Those from which the terms learn the same levels as from the `table`, which holds `rows`."""
    subjects: Subjects = {"rows": spread_over(rows)}
    for factor in model.factors if len(rows) else ():
        if not factor.stateful_calls and is_categorical(values := factor.evaluate(table)):
            subjects["term", factor.label] = values, rows
    return subjects


def columns_and_terms(selection: Selection, rows: Array, spread: int) -> Subjects:
    """Of a cross-section's complete `rows`: every level, and the extremes of every column."""
    model = selection.model
    expressions = [*selection.essential, *selection.roles.expressions, *model.factors]
    table = selection.table(expressions, rows)
    subjects: Subjects = {"rows": spread_over(rows, spread)}
    # A LATE's treatment is read as labels, and may be an amount with a value of its own on every row.
    may_be_amount = bool(selection.roles.expressions) and model.treatment.code is None
    doses = set(model.treatment.variables.values()) if may_be_amount else set()
    for column, own in table.items():
        first: slice | Array = slice(None)
        if column in doses and is_categorical(own):
            first = np.sort(np.unique(own.codes, return_index=True)[1][: COUNTED_DOSES + 1])
        subjects |= _telling(column, own[first], rows[first])
    for expression in expressions:
        is_treatment = any(expression is one for one in (model.treatment, *selection.roles.expressions))
        if expression.stateful_calls or (expression.code is None and not is_treatment):
            continue
        # One that may mix rows can fail on a partition alone. It is tried on all the rows later.
        with contextlib.nullcontext() if expression.is_elementwise else contextlib.suppress(GRRError):
            values = expression.evaluate(table)
            if expression.code is not None:
                subjects |= _telling(expression.label, values, rows)
            if is_treatment and is_numeric(values) and values.ndim == 1:
                distinct, places = (own[:PILOT_ROWS] for own in np.unique(values, return_index=True))
                subjects["values", expression.label] = distinct, rows[places]
    return subjects


def _telling(name: Hashable, values: Values, rows: Array) -> Subjects:
    """A row of each level, or those of the least and the greatest value; and one of a gap."""
    if not (is_categorical(values) or (is_numeric(values) and values.ndim == 1)):
        return {}
    is_gap = np.asarray(pd.isna(values))
    subjects: Subjects = {("gap", name): spread_over(rows[is_gap][:1], 1)}
    if is_categorical(values):
        return subjects | {("levels", name): (values, rows)}
    for sign in () if is_gap.all() else (1, -1):
        place = [np.nanargmin(sign * values)]
        subjects[sign, name] = Least(sign * values[place], rows[place])
    return subjects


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


@dataclass(frozen=True)
class FirstPass:
    """A sum over partitions. `levels` has the columns of each fixed effect, and `clusters` that of the clusters."""

    pilot: Pilot | None
    ledger: DroppedRows
    logs: list[Log]
    largest: int
    levels: tuple[Distinct, ...] = ()
    clusters: tuple[Distinct, ...] = ()

    @classmethod
    def of(cls, part: pd.DataFrame, reading: Reading) -> FirstPass:
        selection, rows, ledger = reading.select(part)
        reader = selection.reader
        ledger.by_arm = selection.losses_by_arm(rows) if len(part) and reading.group is None else {}
        if not len(rows):
            return cls(None, ledger, [reader.log], len(part))
        levels = tuple(
            Distinct.of(reader, effect.names, rows, selection.levels(effect, rows))
            for effect in reading.model.fixed_effects
        )
        clusters = tuple(
            Distinct.of(reader, [name], rows, clusters_in(reader, name, rows), NUMBERED_CLUSTERS)
            for name in reading.roles.clusters[:1]
            if reading.group is None
        )
        subjects = columns_and_terms(selection, rows, PILOT_ROWS if reading.group is None else FEW_PILOT_ROWS)
        logs = [reader.log] if reading.group is None else []
        return cls(Pilot.of(reader.frame, subjects), ledger, logs, len(part), levels, clusters)

    def __add__(self, other: FirstPass) -> FirstPass:
        found = [(one.levels, one.clusters) if one.pilot else None for one in (self, other)]
        levels, clusters = add(*found) or ((), ())
        return FirstPass(
            pilot=add(self.pilot, other.pilot),
            ledger=self.ledger + other.ledger,
            logs=self.logs + other.logs,
            largest=max(self.largest, other.largest),
            levels=levels,
            clusters=clusters,
        )

    @property
    def frame(self) -> pd.DataFrame:
        assert self.pilot is not None
        return self.pilot.rows


def pilot_sample(selection: Selection, reading: Reading, found: FirstPass) -> Sample:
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


def twins_across_partitions(reading: Reading, found: FirstPass) -> Log:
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


def all_clusters(reading: Reading, found: FirstPass) -> Levels | None:
    rows = found.clusters[0].rows if found.clusters else None
    if rows is None:
        return None
    return clusters_in(reading.survey.reader(rows, {}, Log()), reading.roles.clusters[0], slice(None)).distinct()


def clusters_in(reader: Reader, name: str, rows: Array | slice) -> Levels:
    return Levels.of(name, [reader.labels(name)[rows]])
