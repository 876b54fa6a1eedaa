"""The rows that a fit uses, with a plain array for each role."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..core.blocks import Blocks
from ..core.matrices import Array
from ..formula.expressions import Expression
from ..formula.model import Model
from ..frames.columns import Values
from ..frames.reader import Column, Table, take_table
from .levels import Levels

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
