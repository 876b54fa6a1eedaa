"""A Dask frame as a sample: a pilot settles levels and states once, and each partition replays them."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..core.blocks import Blocks, Span, add
from ..core.errors import MAX_LEVELS, GRRError
from ..core.matrices import Array
from ..core.notices import Log
from ..core.passes import in_lockstep, over_partitions
from ..data.formula.encoding import check_categories
from ..data.formula.expressions import Expression
from ..data.formula.model import Model, columns_of
from ..data.frames.columns import Values
from ..data.frames.reader import Column, Reader, Table
from ..data.frames.rows import DroppedRows
from ..data.samples.sample import LazySample, Levels, Sample
from ..data.samples.selection import Roles, Selection, gaps_in
from .partitions import PartitionedBlocks, Watch, on_partitions, sum_partitions
from .pilots import (
    NUMBERED_CLUSTERS,
    Distinct,
    FirstPass,
    all_clusters,
    clusters_in,
    joined_notices,
    pilot_sample,
    twins_across_partitions,
)
from .reading import Coding, Group, Groups, Marks, Questions, Reading, Survey, check_row_wise, groups_of

T = TypeVar("T")


@dataclass(frozen=True)
class PartitionedSample(LazySample):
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
    level_columns: Mapping[Column, int] = field(default_factory=dict)
    sums: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def rows_at_once(self) -> int:
        return self.largest

    def with_arms(self, coding: Callable[[Values], Array]) -> Sample:
        return replace(self, arm=coding(self.treatment), coding=lambda _, part: part.with_arms(coding))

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

    def _narrowed(self, reading: Reading) -> Sample:
        sums: list[Callable[[], Any]] = [
            partial(sum_partitions, self.frame, len, self.watch),  # first, since changed rows explain any error
            partial(over_partitions, self.frame, partial(FirstPass.of, reading=reading), add),
        ]
        found = in_lockstep(lambda task: task(), sums)[1]
        selection = reading.selection(found.frame)
        pilot = pilot_sample(selection, reading, found)
        pilot = pilot if self.response is None else pilot.with_response(self.response)
        own = fields_of(replace(pilot, model=self.model, levels=pilot.levels[: len(self.levels)]))
        return replace(self, **own, exclusions=reading.exclusions)

    def table_for(self, expression: Expression) -> Table:
        """A stateful term, such as a spline with knots at quantiles, sees its own columns in full."""
        for column in self.level_columns.keys() & expression.variables.values():
            names = self.levels[self.level_columns[column]].names()
            return {column: pd.Categorical(names, names)}
        return self._reading.gathered(self.frame, expression)[0] if expression.stateful_calls else self.table

    def sum(self, function: Callable[[Sample], Any], key: Hashable = None) -> Any:
        if key is None:
            return super().sum(function)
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
                    sample, cluster=clusters_in(selection.reader, clusters.label, rows).numbered_as(clusters).codes
                )
            return build(sample if response is None else sample.with_response(response))

        return PartitionedBlocks(self.frame, make, cluster, self.watch, 0 if clusters is None else clusters.count)

    @property
    def _reading(self) -> Reading:
        return Reading(
            self.read_model or self.model,
            self.roles,
            self.survey,
            self.watch,
            self.coding,
            self.exclusions,
            self.own_group,
        )


def fields_of(sample: Sample) -> dict[str, Any]:
    return {one.name: getattr(sample, one.name) for one in fields(Sample)}


# From a Dask frame to its sample, in one read.


def read_partitioned(frame: Any, first: Selection, rebind: Callable[[Reader], Selection]) -> tuple[Sample, DroppedRows]:
    """`first` is the model bound to the empty frame, which tells the columns to read."""
    roles = first.roles
    empty = first.reader.frame
    scope = first.reader.scope
    expressions = [*first.essential, *roles.expressions, *first.model.factors, *first.model.level_factors]
    names = {column.name for column in columns_of(expressions)} | roles.names
    frame = frame[[name for name in frame.columns if name in names]]
    watch = Watch(frame._meta)

    def reading_by(survey: Survey) -> Reading:
        return Reading(rebind(survey.reader(empty, scope, Log())).model, roles, survey, watch)

    reading, found = _first_pass(frame, Questions.of(empty, columns_of(expressions)), reading_by, expressions, watch)
    ledger = found.ledger
    losses = ledger.check(roles.missing)
    pilot = found.frame.reindex(columns=empty.columns)  # other outcomes bind too
    selection = rebind(reading.survey.reader(pilot, scope, Log()))
    reading = replace(reading, model=selection.model)
    check_row_wise(frame, selection, reading)
    sample = pilot_sample(selection, reading, found)
    check_categories(sample.model.all_terms, sample.table, ledger.rows)
    logs = [*found.logs, twins_across_partitions(reading, found)]
    for notice in (*losses, *joined_notices(logs, selection.reader.log)):
        first.reader.log.tell(notice)
    partitioned = PartitionedSample(
        **fields_of(sample),
        frame=frame,
        pilot=found.frame,
        roles=roles,
        survey=reading.survey,
        largest=found.largest,
        watch=watch,
        read_model=sample.model,
        clusters=all_clusters(reading, found),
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
    reading_by: Callable[[Survey], Reading],
    expressions: list[Expression],
    watch: Watch,
) -> tuple[Reading, FirstPass]:
    """The pilot is drawn in the survey's own pass, by the likely answers, and again if they prove wrong."""
    survey = Survey()
    if questions:
        guess = None
        with contextlib.suppress(GRRError):
            guess = reading_by(questions.likely)

        def look(part: pd.DataFrame) -> tuple[list[dict[str, Any]], int, FirstPass | None]:
            with contextlib.suppress(Exception):  # a real fault shows again, once the columns are read rightly
                if guess is not None:
                    return [questions.look(part)], 0, FirstPass.of(part, guess)
            return [questions.look(part)], 1, None

        looks, failures, found = sum_partitions(frame, look, watch)
        survey = questions.settled(looks)
        computed_on = {name for one in expressions if one.code is not None for name in one.names}
        is_right = survey.labelled == questions.likely.labelled and not computed_on & questions.with_own_levels(looks)
        if is_right and not failures:
            return reading_by(survey), found
    reading = reading_by(survey)
    return reading, sum_partitions(frame, lambda part: FirstPass.of(part, reading), watch)


# Arms and responses that an estimand works out from columns of its own, in memory or in each Dask partition.


def source_of(sample: Sample, selection: Selection) -> Selection:
    """What the sample's positions are rows of: its own `selection`, or that of a Dask frame's pilot.

    The pilot has every label of the selection's `expressions`, and a log of its own.
    """
    if not isinstance(sample, PartitionedSample):
        return selection
    return Selection(sample.survey.reader(sample.pilot, {}, Log()), sample.model, sample.roles)


def coded(sample: Sample, source: Selection, coding: Coding) -> Sample:
    """`coding` must judge each row by that row's own values."""
    own = coding(source, sample)
    return replace(own, coding=coding) if isinstance(own, PartitionedSample) else own


def ends_of_response(sample: Sample, place: int) -> Array:
    """Values that are all the same only if the response's are. A Dask frame is read only if its pilot's are."""
    values = sample.responses[:, place]
    if not sample.lazy or np.ptp(values) > 0:
        return values
    span = sample.sum(lambda part: Span.of(part.responses[:, place]))
    return np.array([span.low, span.high])
