"""The rows that a fit uses, with a plain array for each role, and each row's level of a fixed effect."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ...core.blocks import Blocks
from ...core.errors import DataError
from ...core.matrices import Array
from ..formula.expressions import Expression
from ..formula.model import Model
from ..frames.columns import Values
from ..frames.reader import Column, Table, take_table

# Each row's level of a fixed effect.


@dataclass(frozen=True)
class Levels:
    """`codes` numbers the `count` levels that occur, from zero. `parts` holds the values that were crossed, by row.

    For a part of a larger sample, the levels are those of the `whole`, which has one row for each.
    """

    label: str
    codes: Array
    count: int
    parts: tuple[pd.Categorical, ...]
    whole: Levels | None = None

    @classmethod
    def of(cls, label: str, parts: Sequence[pd.Categorical]) -> Levels:
        codes, count = _dense(parts[0].codes.astype(np.intp))
        for part in parts[1:]:
            codes, distinct = pd.factorize(codes * len(part.categories) + part.codes, sort=True)
            count = len(distinct)
        return cls(label, codes, count, tuple(parts))

    def take(self, rows: Array) -> Levels:
        return Levels(self.label, *_dense(self.codes[rows]), tuple(part[rows] for part in self.parts))

    def a_row_of_each(self) -> Array:
        rows = np.zeros(self.count, dtype=np.intp)
        rows[self.codes] = np.arange(len(self.codes))
        return rows

    def distinct(self) -> Levels:
        """With one row for each level, in their order."""
        return self.whole or self.take(self.a_row_of_each())

    def places_in(self, distinct: Levels) -> Array:
        """Each row's code among some `distinct` levels, or −1. They may have been read from other rows."""
        rows = self.a_row_of_each()
        own = [_places(part[rows], theirs.categories) for part, theirs in zip(self.parts, distinct.parts)]
        if len(own) == 1:
            places = np.full(len(distinct.parts[0].categories) + 1, -1)
            places[distinct.parts[0].codes] = distinct.codes
            return np.asarray(places[own[0]][self.codes])
        known = pd.MultiIndex.from_arrays([part.codes.astype(np.intp) for part in distinct.parts])
        return np.asarray(known.get_indexer(pd.MultiIndex.from_arrays(own))[self.codes])

    def numbered_as(self, whole: Levels) -> Levels:
        codes = self.places_in(whole)
        if (codes < 0).any():
            raise DataError(
                f"The partitions hold the level {self.names(self.codes[codes < 0][:1])[0]} of {self.label} in "
                "different types. Give its columns one type, with astype()."
            )
        return Levels(self.label, codes, whole.count, self.parts, whole)

    def names(self, codes: Array | None = None) -> list[str]:
        """Of some levels, or of all. Values that print alike, such as 1 and '1', are numbered."""
        if self.whole is not None:
            return self.whole.names(codes)
        rows = self.a_row_of_each() if codes is None else self.a_row_of_each()[codes]
        names = ["^".join(map(str, values)) for values in zip(*(part[rows] for part in self.parts))]
        return names if len(set(names)) == len(names) else [f"{name} ({place})" for place, name in enumerate(names)]

    def absorbs(self, values: Array) -> bool:
        """Whether the values are the same on all the rows of each level."""
        return is_constant_within(self.codes, values)

    def counts_by(self, side: Array, sides: int, weight: Array | None = None) -> Array:
        """The rows, or their weight, with a row for each level and a column for each side."""
        return np.bincount(self.codes * sides + side, weight, self.count * sides).reshape(self.count, sides)


def is_constant_within(groups: Array, values: Array) -> bool:
    any_value = np.zeros(groups.max(initial=0) + 1, dtype=values.dtype)
    any_value[groups] = values
    return bool((any_value[groups] == values).all())


def _places(values: pd.Categorical, levels: pd.Index) -> Array:
    return np.asarray(levels.get_indexer(values.categories)[values.codes])


def _dense(codes: Array) -> tuple[Array, int]:
    occurs = np.bincount(codes) > 0
    return (codes if occurs.all() else (np.cumsum(occurs) - 1)[codes]), int(occurs.sum())


# The rows that a fit uses, with a plain array for each role.


T = TypeVar("T")


@dataclass(frozen=True)
class Sample:
    """`position` is each row's number among the study's observations: the frame's rows, or a panel's units."""

    model: Model
    table: Table
    position: Array
    responses: Array  # a column for each outcome
    treatment: Values
    weight: Array
    cluster: Array | None = None
    fold: Array | None = None
    group: pd.Categorical | None = None
    arm: Array | None = None
    levels: tuple[Levels, ...] = ()  # of each fixed effect, in the formula's order
    pooled: Table | None = None  # all groups' rows, if these are one group's
    own_table: Table | None = None  # the data's rows, if a target's follow them

    lazy = False

    def __len__(self) -> int:
        return len(self.position)

    def take(self, rows: Array) -> Sample:
        per_row = ("position", "responses", "treatment", "weight", "cluster", "fold", "group", "arm")
        taken = {name: getattr(self, name)[rows] for name in per_row if getattr(self, name) is not None}
        levels = tuple(one.take(rows) for one in self.levels)
        return replace(self, table=take_table(self.table, rows), levels=levels, **taken)

    def with_arms(self, coding: Callable[[Values], Array]) -> Sample:
        return replace(self, arm=coding(self.treatment))

    def with_response(self, place: int) -> Sample:
        return replace(self, responses=self.responses[:, place : place + 1])

    def with_level_columns(self, places: Mapping[Column, int]) -> Sample:
        """With a column in the table for each of the fixed effects at those `places`."""
        levels = {column: self.levels[place] for column, place in places.items()}
        columns = {column: pd.Categorical.from_codes(one.codes, one.names()) for column, one in levels.items()}
        return replace(self, table=self.table | columns)

    def without(self, marks: Callable[[Sample], Array]) -> Sample:
        """Less the rows that a function marks. It must judge each row by that row's own values."""
        return self.take(np.flatnonzero(~marks(self)))

    def sum(self, function: Callable[[Sample], Any], key: Hashable = None) -> Any:
        """The sum of `function` over the sample's parts. In memory, the sample is its only part.

        A `key` names a sum of the rows' sides, weights and levels alone, which need not be read again.
        """
        return function(self)

    @property
    def sides(self) -> Array:
        return np.zeros(len(self), dtype=np.int8) if self.arm is None else self.arm

    @property
    def rows_at_once(self) -> int:
        """The most rows that are ever in one matrix."""
        return len(self)

    def table_for(self, expression: Expression) -> Table:
        """The rows from which an expression learns its levels and its state."""
        # A treatment such as scale(x) sets the effect's unit, which must be the same in every group.
        sets_unit = expression.label == self.model.treatment.label and expression.stateful_calls
        if self.own_table and expression.only_standardises:  # a spline's range must hold the target's rows too
            return self.own_table
        return self.pooled if self.pooled and sets_unit and not expression.categorical else self.table

    def blocks(self, build: Callable[[Sample], list[T]], jobs: int | None) -> Blocks[T]:
        return Blocks(build(self), jobs)


@dataclass(frozen=True)
class LazySample(Sample):
    """Its rows are in the partitions of a Dask frame, and its own arrays hold only a few of them.

    `response` is the one that is left, by its place among those that a partition reads.
    """

    response: int | None = None

    lazy = True

    def with_response(self, place: int) -> Sample:
        response = place if self.response is None else self.response
        return replace(self, responses=self.responses[:, place : place + 1], response=response)

    def sum(self, function: Callable[[Sample], Any], key: Hashable = None) -> Any:
        return self.blocks(lambda part: [part], 1).sum(function)


# How many rows a sample has on each side, in all and in each level of its fixed effects.


@dataclass(frozen=True)
class Census:
    """`by_level` has an array for each fixed effect, with a row for each level and a column for each side."""

    rows: Array
    by_level: tuple[Array, ...]

    @classmethod
    def of(cls, sample: Sample, sides: int) -> Census:
        def counts(part: Sample) -> tuple[Array, tuple[Array, ...]]:
            by_level = tuple(levels.counts_by(part.sides, sides) for levels in part.levels)
            return np.bincount(part.sides, minlength=sides), by_level

        return cls(*sample.sum(counts, key=("census", sides)))
