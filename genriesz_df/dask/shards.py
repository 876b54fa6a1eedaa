"""A Dask frame for a design of many periods, with each unit and each cluster in one partition."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .. import messages
from ..core.blocks import add
from ..core.errors import MAX_LEVELS, DataError
from ..core.matrices import Array
from ..core.notices import Log
from ..data.formula.model import Model, columns_of
from ..data.frames.columns import gaps, is_categorical
from ..data.frames.periods import Periods
from ..data.frames.reader import Column, Reader
from ..data.frames.rows import DroppedRows
from ..data.samples.pooling import GlobalTotals, PartitionPool, Pending, PilotPool
from ..data.samples.selection import Roles, Selection
from .partitions import Fingerprint, Watch, sum_partitions
from .pilots import Pilot, Subjects, joined_notices, spread_over
from .reading import Survey
from .shuffles import ShuffledOnce, hashes, is_function

T = TypeVar("T")
Program = Callable[[Selection, GlobalTotals], T]

# Rows times cohorts. A joint covariance holds one partition's scores in all its cells.
PARTITION_SCORES = 4_000_000


@dataclass(frozen=True)
class ShardLayout:
    """The design's own columns. `rows` gives, by name, the rows on which each one's labels matter.

    Under None, it has the rows on which the treatment's do.
    """

    time: str
    unit: str | None
    cohort: str | None
    eligible: str | None
    rows: Callable[[Selection], dict[str | None, Array]]

    @property
    def names(self) -> list[str]:
        return [name for name in (self.unit, self.time, self.cohort, self.eligible) if name is not None]


@dataclass(frozen=True, eq=False)
class ShardReading:
    """All that a worker needs to read a partition. `known` has the totals that the passes have found so far."""

    model: Model
    roles: Roles
    survey: Survey
    known: dict[str, Any] = field(default_factory=dict)

    def reader(self, part: pd.DataFrame) -> Reader:
        return self.survey.reader(part, {}, Log())

    def selection(self, part: pd.DataFrame) -> Selection:
        return Selection(self.reader(part), self.model, self.roles)

    def again(self, program: Program[T], part: pd.DataFrame) -> T:
        """A program that has been settled, on one partition."""
        return program(self.selection(part), PartitionPool(self.known, checks=False))


@dataclass(frozen=True)
class Shards:
    """The `pilot` has a row for each label, and for each column's gaps. `names` are the columns that are read.

    `plain_watch` holds those columns, wherever their rows go, to what the pilot was drawn from.
    """

    frame: Any
    watch: Watch
    plain_watch: Watch
    reading: ShardReading
    pilot: pd.DataFrame
    log: Log
    names: list[str]
    unit: str | None
    partitions: int

    def periods(self, program: Program[Any]) -> Periods:
        """As the program reads them. What it finds wrong with the labels is thus raised before any shuffle."""
        with contextlib.suppress(Pending):
            program(self.reading.selection(self.pilot), PilotPool(self.reading.known))
        if "periods" not in self.reading.known:  # it stopped to count rows for an error
            self.settled(program, checks=True)
        periods: Periods = self.reading.known["periods"]
        return periods

    def brought_together(self) -> Shards:
        keys = self._keys()
        plain = partial(_plain_columns, self.names, self.reading.survey)
        frame = self.frame.map_partitions(plain, meta=plain(self.frame._meta))
        if keys:
            frame = ShuffledOnce(frame, keys, self.partitions)
        elif self.partitions > frame.npartitions:
            frame = frame.repartition(npartitions=self.partitions)
        return replace(self, frame=frame, watch=self.plain_watch)

    def _keys(self) -> list[Callable[[pd.DataFrame], Array]]:
        """Where a unit's rows lack its cluster or disagree on it, they must meet before they can go to it."""
        unit = self.unit
        cluster = next(iter(self.reading.roles.clusters), unit)
        if unit is None or cluster is None or cluster == unit:
            return [] if cluster is None else [partial(_key_of, cluster)]
        narrow = self.frame[[name for name in self.frame.columns if name in (unit, cluster)]]
        if is_function(narrow, partial(_pairs_of_keys, unit, cluster)):
            return [partial(_key_of, cluster)]
        return [partial(_key_of, unit), partial(_key_of_unit, unit, cluster)]

    def sum(self, function: Callable[[pd.DataFrame], Any]) -> Any:
        return sum_partitions(self.frame, lambda part: function(part) if len(part) else None, self.watch)

    def settled(self, program: Program[T], checks: bool = False) -> T:
        """The program's result on the pilot, once the totals that it asks for are those of the whole frame.

        A pass finds all that it asks for up to one that it cannot go on without. Errors and notices come from here.
        """
        reading = self.reading
        while True:
            selection = reading.selection(self.pilot)
            pool = PilotPool(reading.known, checks)
            is_last = True
            try:
                with contextlib.suppress(Pending):
                    result = program(selection, pool)
                is_last = not pool.asked
            finally:
                if is_last:  # the first pass told what concerns the columns, with the counts of all their rows
                    self.log.extend(
                        one for one in selection.reader.log.notices if not one.is_a(*messages.ABOUT_A_COLUMN)
                    )
            if is_last:
                return result
            totals = self.sum(partial(_Totals.of, reading, program, checks)).by_name
            assert totals
            reading.known.update(totals)


@dataclass(frozen=True)
class _Totals:
    by_name: dict[str, Any]

    @classmethod
    def of(cls, reading: ShardReading, program: Program[Any], checks: bool, part: pd.DataFrame) -> _Totals:
        pool = PartitionPool(reading.known, checks)
        with contextlib.suppress(Pending):
            program(reading.selection(part), pool)
        return cls(pool.asked)

    def __add__(self, other: _Totals) -> _Totals:
        """A total counts only if every partition got as far as asking for it."""
        theirs = other.by_name
        return _Totals({name: add(own, theirs[name]) for name, own in self.by_name.items() if name in theirs})


def read_shards(frame: Any, first: Selection, rebind: Callable[[Reader], Selection], layout: ShardLayout) -> Shards:
    """`first` is the model bound to the empty frame. The rows stay in place until they are `brought_together`."""
    roles = first.roles
    empty = first.reader.frame
    scope = first.reader.scope
    own = [Column(name, as_labels=True) for name in layout.names]
    columns = list(dict.fromkeys([*columns_of([*first.essential, *first.model.factors]), *own, *roles.labels]))
    names = {column.name for column in columns} | roles.names
    frame = frame[[name for name in frame.columns if name in names]]
    survey = Survey.of(frame, empty, columns)
    reading = ShardReading(rebind(survey.reader(empty, scope, Log())).model, roles, survey)
    plain = partial(_plain_columns, sorted(names), survey)
    plain_watch = Watch(plain(frame._meta))
    floats = plain_watch.floats

    def look(part: pd.DataFrame) -> tuple[Pilot, list[Log], Fingerprint] | None:
        if not len(part):
            return None
        return *_first_look(reading, layout, columns, part), Fingerprint.of(plain(part), floats)

    found = sum_partitions(frame, look)
    if found is None:
        DroppedRows().check(roles.missing)
    examples, logs, fingerprint = found
    plain_watch.check(fingerprint)
    for keyword, name in (("time", layout.time), ("cohort", layout.cohort)):
        if examples.count(("own", name)) > MAX_LEVELS:
            raise DataError(
                f"{keyword}={name!r} takes more than {MAX_LEVELS:,} values. Check that it is the right column, or use "
                "coarser periods."
            )
    pilot = examples.rows
    selection = rebind(survey.reader(pilot.reindex(columns=empty.columns), scope, Log()))  # other outcomes bind too
    for column in columns:
        selection.reader.read(column)
    first.reader.log.extend(joined_notices(logs, selection.reader.log))
    periods = examples.count(("own", layout.time))
    cohorts = periods / 2 if layout.cohort is None else min(periods, examples.count(("own", layout.cohort)))
    return Shards(
        frame=frame,
        watch=Watch(frame._meta),
        plain_watch=plain_watch,
        reading=replace(reading, model=selection.model),
        pilot=pilot,
        log=first.reader.log,
        names=sorted(names),
        unit=layout.unit,
        partitions=max(frame.npartitions, math.ceil(fingerprint.rows * cohorts / PARTITION_SCORES)),
    )


def _first_look(
    reading: ShardReading, layout: ShardLayout, columns: list[Column], part: pd.DataFrame
) -> tuple[Pilot, list[Log]]:
    selection = reading.selection(part)
    reader = selection.reader
    model = reading.model
    every_row = np.arange(len(part))
    subjects: Subjects = {}
    for name, rows in layout.rows(selection).items():
        subjects["rows", name] = spread_over(rows)
        if name is not None and name != layout.unit:
            subjects["own", name] = reader.labels(name)[rows], rows
        elif name is None and len(rows) and (values := selection.evaluate(model.treatment, rows)).ndim == 1:
            subjects["treatment"] = values, rows
    for column in columns_of([*selection.essential, *model.factors]):
        if is_categorical(values := reader.read(column)):
            subjects["labels", column] = values, every_row
    for key, values in [*((column, reader.read(column)) for column in columns), ("weights", selection.weight)]:
        if values is not None and (missing := gaps(values)) is not None:
            subjects["gaps", key] = spread_over(np.flatnonzero(missing)[:1])
    return Pilot.of(part, subjects), [reader.log]


def _plain_columns(names: list[str], survey: Survey, part: pd.DataFrame) -> pd.DataFrame:
    """Levels of the index become columns, and a category has the same levels in every partition."""
    reader = survey.reader(part, {}, Log())
    return pd.DataFrame({name: reader.series(name).reset_index(drop=True) for name in names})


def _key_of(name: str, part: pd.DataFrame) -> Array:
    return hashes(Reader(part, {}, Log()).labels(name))


def _pairs_of_keys(unit: str, cluster: str, part: pd.DataFrame) -> tuple[Array, Array]:
    """A gap in the cluster counts as two clusters."""
    reader = Reader(part, {}, Log())
    units = reader.labels(unit)
    clusters = reader.labels(cluster)
    rows = np.flatnonzero(units.codes >= 0)
    unit_keys = hashes(units)[rows]
    lacking = unit_keys[clusters.codes[rows] < 0][:1]
    return np.append(unit_keys, lacking), np.append(hashes(clusters)[rows], np.full(len(lacking), -1))


def _key_of_unit(unit: str, name: str, part: pd.DataFrame) -> Array:
    """That of one of the unit's clusters, or its own if it has none."""
    reader = Reader(part, {}, Log())
    units = reader.labels(unit)
    clusters = reader.labels(name)
    by_unit = np.full(len(units.categories) + 1, -1)
    np.maximum.at(by_unit, units.codes, clusters.codes.astype(int))
    codes = np.where(units.codes >= 0, by_unit[units.codes], -1)
    return np.where(codes >= 0, hashes(pd.Categorical.from_codes(codes, dtype=clusters.dtype)), hashes(units))
