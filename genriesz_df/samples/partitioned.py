"""A Dask frame as a sample: a pilot settles levels and states once, and each partition replays them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, TypeVar

import pandas as pd

from ..core.blocks import Blocks
from ..core.fingerprints import Watch
from ..core.limits import MAX_LEVELS
from ..core.lockstep import in_lockstep
from ..core.matrices import Array
from ..core.notices import Log
from ..core.partitions import PartitionedBlocks, sum_partitions
from ..core.passes import over_partitions
from ..formula.expressions import Expression
from ..formula.model import Model
from ..frames.columns import Values
from ..frames.reader import Column, Reader, Table
from ..frames.survey import Survey
from .levels import Levels
from .partition_pilots import NUMBERED_CLUSTERS, Pilot, clusters_in, pilot_sample
from .partition_reading import Coding, Marks, Reading
from .partitioned_groups import Group, Groups, groups_of
from .pilots import Distinct
from .sample import LazySample, Sample
from .selection import Roles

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
            partial(over_partitions, self.frame, partial(Pilot.of, reading=reading), partial(Pilot.joined, reading)),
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
