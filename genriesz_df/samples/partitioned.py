"""A Dask frame as a sample: a pilot settles levels and states once, and each partition replays them."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..core.blocks import Blocks, add
from ..core.errors import FormulaError, GRRError
from ..core.fingerprints import Watch
from ..core.limits import MAX_LEVELS
from ..core.lockstep import in_lockstep
from ..core.matrices import Array
from ..core.partitions import PartitionedBlocks, on_partitions, sum_partitions
from ..core.passes import over_partitions
from ..core.shuffles import with_whole_groups
from ..formula.encoding import check_categories
from ..formula.expressions import Expression, State
from ..formula.model import Model, columns_of
from ..frames.columns import Values
from ..frames.dropped_rows import DroppedRows
from ..frames.reader import Column, Reader, Table
from ..frames.survey import Questions, Survey
from ..notices.log import Log
from .levels import Levels
from .partitioned_groups import Group, Groups, groups_of
from .pilots import Distinct, joined_notices, pilot_rows
from .sample import Sample
from .selection import Roles, Selection, gaps_in

T = TypeVar("T")
Coding = Callable[[Selection, Sample], Sample]  # gives the complete rows their arms, and any responses of its own
Marks = Callable[[Sample], Array]

NUMBERED_CLUSTERS = 500_000  # up to this many get the same codes in all partitions, which saves a shuffle
GROUP_PILOT_ROWS = 20
THINNED_PARTS = 8


@dataclass(frozen=True)
class _Reading:
    """How each partition is read. The `exclusions` mark rows that are left out, once they have their arms."""

    model: Model
    roles: Roles
    survey: Survey
    watch: Watch | None = None
    coding: Coding | None = None
    exclusions: tuple[Marks, ...] = ()
    group: Group | None = None

    def selection(self, part: pd.DataFrame) -> Selection:
        return Selection(self.survey.reader(part, {}, Log()), self.model, self.roles)

    def select(self, part: pd.DataFrame) -> tuple[Selection, Array, DroppedRows]:
        if self.group is None:
            selection = self.selection(part)
            rows, ledger = selection.complete_rows()
        else:
            selection, rows = self.group.within(part)
            ledger = DroppedRows()
        if self.exclusions and len(rows):
            sample = self.sample(selection, rows)
            rows = rows[~np.logical_or.reduce([marks(sample) for marks in self.exclusions])]
        return selection, rows, ledger

    def sample(self, selection: Selection, rows: Array) -> Sample:
        sample = selection.sample(rows)
        return sample if self.coding is None else self.coding(selection, sample)

    def gathered(self, frame: Any, expression: Expression) -> tuple[Table, list[int]]:
        """An expression's columns on all the rows used, and how many of those each partition has."""

        def own_columns(part: pd.DataFrame) -> pd.DataFrame:
            selection, rows, _ = self.select(part)
            return pd.DataFrame({name: selection.reader.series(name).array[rows] for name in expression.names})

        parts = on_partitions(frame, own_columns, self.watch)
        whole = pd.concat([part for part in parts if len(part)], ignore_index=True)
        reader = Reader(whole, {}, Log(), self.survey.labelled)
        return {column: reader.read(column) for column in columns_of([expression])}, [len(part) for part in parts]


@dataclass(frozen=True)
class PartitionedSample(Sample):
    """Its own arrays are the pilot's: a few rows of each partition, with every level of a term that occurs anywhere.

    `read_model` chose the rows, whatever has become of `model` since. `clusters` has a row for each, unless they are
    very many. The fields from `coding` on say what was done to the pilot, and so is to be done to each partition.
    """

    frame: Any = None
    pilot: pd.DataFrame | None = None  # the rows that were first read
    roles: Roles = Roles()  # noqa: RUF009
    survey: Survey = Survey()  # noqa: RUF009
    largest: int = 0
    watch: Watch | None = None
    read_model: Model | None = None
    clusters: Levels | None = None
    own_group: Group | None = None
    coding: Coding | None = None
    exclusions: tuple[Marks, ...] = ()
    response: int | None = None
    level_columns: Mapping[Column, int] = field(default_factory=dict)
    sums: dict[Hashable, Any] = field(default_factory=dict)

    lazy = True

    @property
    def rows_at_once(self) -> int:
        return self.largest

    def with_arms(self, coding: Callable[[Values], Array]) -> Sample:
        return replace(self, arm=coding(self.treatment), coding=lambda _, part: part.with_arms(coding))

    def with_response(self, place: int) -> Sample:
        response = place if self.response is None else self.response
        return replace(self, responses=self.responses[:, place : place + 1], response=response)

    def with_level_columns(self, places: Mapping[Column, int]) -> Sample:
        return replace(self, table=super().with_level_columns(places).table, level_columns=places)

    def without(self, marks: Marks) -> Sample:
        """One pass, for a new pilot: the rows that go may take levels and extremes with them."""
        return self._narrowed(replace(self._reading, exclusions=(*self.exclusions, marks)))

    def groups(self) -> tuple[Groups, Reader] | None:
        """One pass. The groups of `by=`, and a reader with a row for each, in order. None if they are too many."""
        reading = self._reading

        def distinct(part: pd.DataFrame) -> tuple[int, Distinct] | None:
            selection, rows, _ = reading.select(part)
            if not len(rows):
                return None
            groups = groups_of(selection, rows)
            return len(rows), Distinct.of(selection.reader, reading.roles.by_columns, rows, groups, MAX_LEVELS)

        count, whole = sum_partitions(self.frame, distinct, self.watch)
        found = whole.rows
        if found is None:
            return None
        reader = self.survey.reader(found, {}, Log())
        levels = Levels.of("by=", [reader.labels(name) for name in self.roles.by_columns])
        in_order = self.survey.reader(found.iloc[levels.a_row_of_each()], {}, Log())
        return Groups(levels.distinct(), count, reading.selection), in_order

    def of_group(self, group: Group) -> Sample:
        """One pass, for the group's own pilot."""
        # Sums by cluster are held for all the groups at once.
        is_numbered = self.clusters and self.clusters.count * group.among.distinct.count <= 4 * NUMBERED_CLUSTERS
        own = replace(self, own_group=group, clusters=self.clusters if is_numbered else None, sums={})
        return own._narrowed(own._reading)

    def _narrowed(self, reading: _Reading) -> Sample:
        sums: list[Callable[[], Any]] = [
            partial(sum_partitions, self.frame, len, self.watch),  # first, since changed rows explain any error
            partial(over_partitions, self.frame, partial(_Pilot.of, reading=reading), partial(_Pilot.joined, reading)),
        ]
        found = in_lockstep(lambda task: task(), sums)[1]
        selection = reading.selection(found.frame)
        pilot = _pilot_sample(selection, reading, found)
        pilot = pilot if self.response is None else pilot.with_response(self.response)
        own = _fields_of(replace(pilot, model=self.model, levels=pilot.levels[: len(self.levels)]))
        return replace(self, **own, exclusions=reading.exclusions)

    def table_for(self, expression: Expression) -> Table:
        """A stateful term, such as a spline with knots at quantiles, sees its own columns in full."""
        for column in self.level_columns.keys() & expression.variables.values():
            names = self.levels[self.level_columns[column]].names()
            return {column: pd.Categorical(names, names)}
        return self._reading.gathered(self.frame, expression)[0] if expression.stateful_calls else self.table

    def sum(self, function: Callable[[Sample], Any], key: Hashable = None) -> Any:
        if key is None:
            return self.blocks(lambda part: [part], 1).sum(function)
        key = (key, self.frame._name, self.coding, self.exclusions, len(self.levels))
        if key not in self.sums:
            self.sums[key] = self.sum(function)
        return self.sums[key]

    def blocks(self, build: Callable[[Sample], list[T]], jobs: int | None) -> Blocks[T]:
        reading = self._reading
        model = self.model
        wholes = [levels.distinct() for levels in self.levels]
        clusters = self.clusters
        response = self.response
        level_columns = self.level_columns
        cluster = self.roles.clusters[0] if self.roles.clusters else None

        def make(part: pd.DataFrame) -> list[T]:
            selection, rows, _ = reading.select(part)
            if not len(rows):
                return []
            sample = reading.sample(selection, rows)
            levels = tuple(own.numbered_as(whole) for own, whole in zip(sample.levels, wholes))
            sample = replace(sample, model=model, levels=levels).with_level_columns(level_columns)
            if clusters is not None:
                sample = replace(
                    sample, cluster=_clusters_in(selection.reader, clusters.label, rows).numbered_as(clusters).codes
                )
            return build(sample if response is None else sample.with_response(response))

        return PartitionedBlocks(self.frame, make, cluster, self.watch, 0 if clusters is None else clusters.count)

    @property
    def _reading(self) -> _Reading:
        return _Reading(
            self.read_model or self.model,
            self.roles,
            self.survey,
            self.watch,
            self.coding,
            self.exclusions,
            self.own_group,
        )


@dataclass(frozen=True)
class _Pilot:
    """A sum over partitions. `levels` has the columns of each fixed effect, and `clusters` that of the clusters."""

    parts: list[pd.DataFrame]
    ledger: DroppedRows
    logs: list[Log]
    largest: int
    levels: tuple[Distinct, ...] = ()
    clusters: tuple[Distinct, ...] = ()

    @classmethod
    def of(cls, part: pd.DataFrame, reading: _Reading) -> _Pilot:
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
            Distinct.of(reader, [name], rows, _clusters_in(reader, name, rows), NUMBERED_CLUSTERS)
            for name in reading.roles.clusters[:1]
            if reading.group is None
        )
        pilot = pilot_rows(selection, rows) if reading.group is None else pilot_rows(selection, rows, GROUP_PILOT_ROWS)
        return cls([pilot], ledger, [reader.log], len(part), levels, clusters)

    @staticmethod
    def joined(reading: _Reading, left: _Pilot, right: _Pilot) -> _Pilot:
        """Thinned as it grows, since many groups' pilots from many partitions would add up to the frame."""
        both = replace(left + right, logs=[])
        if len(both.parts) < THINNED_PARTS:
            return both
        selection = reading.selection(both.frame)
        return replace(both, parts=[pilot_rows(selection, np.arange(selection.size))])

    def __add__(self, other: _Pilot) -> _Pilot:
        levels, clusters = add(*((one.levels, one.clusters) if one.parts else None for one in (self, other))) or (
            (),
            (),
        )
        return _Pilot(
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


def read_partitioned(frame: Any, first: Selection, rebind: Callable[[Reader], Selection]) -> tuple[Sample, DroppedRows]:
    """`first` is the model bound to the empty frame, which tells the columns to read."""
    roles = first.roles
    empty = first.reader.frame
    scope = first.reader.scope
    expressions = [*first.essential, *roles.expressions, *first.model.factors, *first.model.level_factors]
    names = {column.name for column in columns_of(expressions)} | roles.names
    frame = frame[[name for name in frame.columns if name in names]]
    watch = Watch(frame._meta)

    def reading_by(survey: Survey) -> _Reading:
        return _Reading(rebind(survey.reader(empty, scope, Log())).model, roles, survey, watch)

    reading, found = _first_pass(frame, Questions.of(empty, columns_of(expressions)), reading_by, expressions, watch)
    ledger = found.ledger
    losses = ledger.check(roles.missing)
    pilot = found.frame.reindex(columns=empty.columns)  # other outcomes bind too
    selection = rebind(reading.survey.reader(pilot, scope, Log()))
    reading = replace(reading, model=selection.model)
    _check_row_wise(frame, selection, reading)
    sample = _pilot_sample(selection, reading, found)
    check_categories(sample.model.all_terms, sample.table, ledger.rows)
    for notice in (*losses, *joined_notices(found.logs, selection.reader.log)):
        first.reader.log.tell(notice)
    partitioned = PartitionedSample(
        **_fields_of(sample),
        frame=frame,
        pilot=found.frame,
        roles=roles,
        survey=reading.survey,
        largest=found.largest,
        watch=watch,
        read_model=sample.model,
        clusters=_all_clusters(reading, found),
    )
    return partitioned, ledger


def sharing_gaps(frame: Any, outcomes: Sequence[Sequence[Expression]]) -> list[tuple[int, ...]]:
    """The outcomes' places, in sets that are missing on the same rows. Each outcome needs some expressions."""
    names = {name for needed in outcomes for expression in needed for name in expression.names}

    def first_alike(part: pd.DataFrame) -> list[int]:
        reader = Reader(part, {}, Log())
        try:
            keys = [b"".join(gaps.tobytes() for gaps in gaps_in(reader, needed).values()) for needed in outcomes]
        except GRRError:  # each outcome's own fit says what is wrong, if anything is
            return list(range(len(outcomes)))
        return [keys.index(key) for key in keys]

    sets: dict[tuple[int, ...], list[int]] = {}
    by_partition = on_partitions(frame[[name for name in frame.columns if name in names]], first_alike)
    for place, key in enumerate(zip(*by_partition)):
        sets.setdefault(key, []).append(place)
    return [tuple(places) for places in sets.values()]


def _first_pass(
    frame: Any,
    questions: Questions,
    reading_by: Callable[[Survey], _Reading],
    expressions: list[Expression],
    watch: Watch,
) -> tuple[_Reading, _Pilot]:
    """The pilot is drawn in the survey's own pass, by the likely answers, and again if they prove wrong."""
    survey = Survey()
    if questions:
        guess = None
        with contextlib.suppress(GRRError):
            guess = reading_by(questions.likely)

        def look(part: pd.DataFrame) -> tuple[list[dict[str, Any]], int, _Pilot | None]:
            with contextlib.suppress(Exception):  # a real fault shows again, once the columns are read rightly
                if guess is not None:
                    return [questions.look(part)], 0, _Pilot.of(part, guess)
            return [questions.look(part)], 1, None

        looks, failures, found = sum_partitions(frame, look, watch)
        survey = questions.settled(looks)
        computed_on = {name for one in expressions if one.code is not None for name in one.names}
        is_right = survey.labelled == questions.likely.labelled and not computed_on & questions.with_own_levels(looks)
        if is_right and not failures:
            return reading_by(survey), found
    reading = reading_by(survey)
    return reading, sum_partitions(frame, lambda part: _Pilot.of(part, reading), watch)


def _pilot_sample(selection: Selection, reading: _Reading, found: _Pilot) -> Sample:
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


def _all_clusters(reading: _Reading, found: _Pilot) -> Levels | None:
    rows = found.clusters[0].rows if found.clusters else None
    if rows is None:
        return None
    return _clusters_in(reading.survey.reader(rows, {}, Log()), reading.roles.clusters[0], slice(None)).distinct()


def _clusters_in(reader: Reader, name: str, rows: Array | slice) -> Levels:
    return Levels.of(name, [reader.labels(name)[rows]])


def _fields_of(sample: Sample) -> dict[str, Any]:
    return {one.name: getattr(sample, one.name) for one in fields(Sample)}


def _check_row_wise(frame: Any, pilot: Selection, reading: _Reading) -> None:
    """Refuse an expression whose value on a partition is not its value on the whole frame.

    A few rows cannot prove that it is, so one whose syntax does not show it is tried on all of them.
    """
    clusters = reading.roles.clusters
    frames = [frame, with_whole_groups(frame, clusters[0])] if clusters else [frame]
    # The outcome, the treatment and the fixed effects keep no state: each partition would learn its own.
    stateless = [*pilot.essential, *pilot.roles.expressions, *pilot.model.level_factors]
    with_state = [(one, False) for one in stateless] + [(one, True) for one in pilot.model.factors]
    for expression, keeps_state in with_state:
        if expression.is_elementwise and (keeps_state or not expression.stateful_calls):
            continue
        table = pilot.table([expression], np.arange(pilot.size))
        # The pilot refuses most, and spares the memory that the columns would take.
        if _fails_on_pilot(expression, table, keeps_state) or not all(
            _agrees_on_partitions(expression, *reading.gathered(one, expression), keeps_state) for one in frames
        ):
            raise FormulaError(
                f"{expression.label} mixes each row with other rows, so it cannot be evaluated one Dask partition at a "
                "time. Write its constants out as numbers, or make it a column first with data.assign()."
            )


def _learnt(expression: Expression, table: Table, keeps_state: bool) -> tuple[Values, State | None]:
    state = expression.new_state() if keeps_state else None
    return expression.evaluate(table, state), state


def _fails_on_pilot(expression: Expression, table: Table, keeps_state: bool) -> bool:
    try:
        return not expression.is_row_wise(table, _learnt(expression, table, keeps_state)[1])
    except GRRError:
        return False  # all the rows will tell whether the error is real


def _agrees_on_partitions(expression: Expression, table: Table, sizes: list[int], keeps_state: bool) -> bool:
    whole, state = _learnt(expression, table, keeps_state)
    partitions = np.split(np.arange(len(whole)), np.cumsum(sizes)[:-1])
    return expression.agrees_on(partitions, table, state, whole) and expression.is_row_wise(table, state)
