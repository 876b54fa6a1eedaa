"""The cells of a Dask frame. Each partition holds a design of its own members, and the engine sums over them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ...core.blocks import Blocks
from ...core.deferred import Deferred
from ...core.errors import GRRError
from ...core.lockstep import alone
from ...core.matrices import Array
from ...core.notices import Notice
from ...core.partitions import PartitionedBlocks
from ...core.passes import once_per_partition
from ...engine.stage import Stage
from ...formula.expressions import Expression
from ...formula.model import columns_of
from ...frames.reader import Table
from ...inference.effects import Effects
from ...inference.scores import ScoreBlock, Scores
from ...record.fit import Fit
from ...samples.pooling import Pool
from ...samples.sample import LazySample, Sample
from ...samples.selection import Selection
from ...samples.shards import Program, ShardReading, Shards
from ...samples.witnesses import Witnesses, categories_of
from .cells import CellDesign, HeldCells, SharedCells
from .comparison import Cell

T = TypeVar("T")

ARM = "genriesz_df: the arm"
RESPONSE = "genriesz_df: response {}"


@dataclass(frozen=True, eq=False)
class _Local:
    """How a worker gets from a partition to its design. `entered` holds the cells that were fitted."""

    reading: ShardReading
    read: Program[HeldCells]
    control_sizes: dict[Cell, Array] = field(default_factory=dict)
    entered: list[Cell] = field(default_factory=list)

    def program(self, selection: Selection, pool: Pool) -> HeldCells:
        design = self.read(selection, pool)
        design.control_sizes = self.control_sizes
        return design

    def design(self, part: pd.DataFrame) -> HeldCells:
        """Read once for all the cells of a pass."""
        return once_per_partition(self, lambda: self.reading.again(self.program, part))

    def sample(self, cell: Cell, part: pd.DataFrame) -> Sample | None:
        if not len(part):
            return None
        design = self.design(part)
        group = design.group(cell)
        return design.stage(group).sample if len(group.members) else None

    def after_fits(self, then: Callable[[HeldCells, Selection], T], selection: Selection, pool: Pool) -> T:
        """`then` of a design that knows which of its members entered the fits, as one in memory does by now."""
        design = self.program(selection, pool)
        for group in map(design.group, self.entered):
            design.mark(group, design.positions(group.members))
        return then(design, selection)

    def share_scores(self, cells: list[Cell], part: pd.DataFrame) -> list[ScoreBlock]:
        def scores(design: HeldCells, _: Selection) -> list[ScoreBlock]:
            [block] = _only_source(design.shares(cells)[0]).blocks.value.collect()
            return [replace(block, cluster=design.clusters_of(block.position))] if len(block.position) else []

        return self.reading.again(functools.partial(self.after_fits, scores), part) if len(part) else []


def _only_source(shares: Effects) -> Scores:
    assert shares.parts is not None
    return shares.parts[0].source


@dataclass(frozen=True)
class _Census:
    """A cell's members by arm, the most that one partition has, and a row for each level of the terms."""

    counts: Array
    largest: int
    witnesses: Witnesses

    @classmethod
    def of(cls, local: _Local, cell: Cell, part: pd.DataFrame) -> _Census:
        design = local.design(part)
        group = design.group(cell)
        sample = design.stage(group).sample
        places = np.arange(len(sample))
        found = Witnesses.of(pd.DataFrame({"place": places}), categories_of(sample.model, sample.table, places))
        chosen = found.rows["place"].to_numpy()
        responses = {RESPONSE.format(number): own[chosen] for number, own in enumerate(sample.responses.T)}
        rows = part.iloc[design.frame_rows(group)[chosen]].assign(**responses, **{ARM: sample.sides[chosen]})
        return cls(group.arms.counts, len(sample), replace(found, rows=rows))

    def __add__(self, other: _Census) -> _Census:
        return _Census(self.counts + other.counts, max(self.largest, other.largest), self.witnesses + other.witnesses)


class PartitionedCells(CellDesign):
    """Each cell is a stage of its own, and all are fitted in lockstep. The `pilot` design says what they are called."""

    def __init__(self, shards: Shards, read: Program[HeldCells], is_triple: bool) -> None:
        self.shards = shards
        self.local = _Local(shards.reading, read)
        self.pilot = shards.settled(self.local.program, checks=True)
        self.is_triple = is_triple
        self.member = self.pilot.member
        self.censuses: dict[Cell, _Census] = {}
        super().__init__(self.pilot.periods, self.pilot.comparison, self.pilot.treatment)

    def plan(self) -> list[Cell]:
        return self.pilot.plan()

    def gather(self, plan: list[Cell]) -> list[SharedCells]:
        return [group for group in self._groups(plan) if group.arms.is_complete]

    def group(self, cell: Cell) -> SharedCells:
        return self._groups([cell])[0]

    def _groups(self, cells: list[Cell]) -> list[SharedCells]:
        local = self.local
        periods = len(self.periods)

        def control_sizes(part: pd.DataFrame) -> tuple[Array, ...]:
            return tuple(local.design(part).members(cell)[1].control_sizes(cell.cohort, periods) for cell in cells)

        if self.is_triple:
            local.control_sizes.update(zip(cells, self.shards.sum(control_sizes)))
        found = self.shards.sum(lambda part: tuple(_Census.of(local, cell, part) for cell in cells))
        self.censuses.update(zip(cells, found))
        groups = [self.pilot.group(cell) for cell in cells]
        return [replace(one, arms=replace(one.arms, totals=own.counts)) for one, own in zip(groups, found)]

    def stage(self, group: SharedCells) -> Stage:
        [cell] = group.cells
        census = self.censuses[cell]
        stage = self.pilot.stage(group)
        rows = census.witnesses.rows
        responses = rows[[RESPONSE.format(number) for number in range(len(stage.responses))]].to_numpy()
        pilot = self.shards.reading.selection(rows).sample(np.arange(len(rows)), responses, np.zeros(len(rows)))
        own = {one.name: getattr(pilot, one.name) for one in fields(Sample)} | {"arm": rows[ARM].to_numpy()}
        return replace(stage, sample=_CellSample(**own, cells=self, cell=cell))

    def enter(self, group: SharedCells, fit: Fit) -> None:
        self.local.entered.extend(group.cells)

    def after_fits(self, then: Callable[[Any, Selection], T]) -> T:
        """A function of a design in memory, once its cells are fitted. Its totals are those of the whole frame."""
        return self.shards.settled(functools.partial(self.local.after_fits, then))

    def shares(self, cells: list[Cell]) -> tuple[Effects, int]:
        shares, treated = self.after_fits(lambda design, _: design.shares(cells))
        blocks = self.blocks(functools.partial(self.local.share_scores, cells))
        return Effects.of(
            shares.names, shares.values, replace(_only_source(shares), blocks=Deferred.of(blocks))
        ), treated

    def notices(self, fitted: list[SharedCells]) -> Sequence[Notice]:
        return ()  # they are all about missing='indicator'

    def blocks(self, make: Callable[[pd.DataFrame], list[T]]) -> Blocks[T]:
        """The clusters are whole already, so nothing is shuffled again."""
        return _MovedBlocks(self.shards.frame, make, None, self.shards.watch)

    def __reduce__(self) -> tuple[Any, ...]:
        # Functions sent to the workers may hold a cell's sample in a closure, and never read its rows there.
        return object, ()


class _MovedBlocks(PartitionedBlocks[T]):
    """Of rows that are no longer in the user's partitions."""

    def as_frame(self, names: list[str]) -> Any:
        raise GRRError(
            "On a Dask frame, grr.did with unit= or cohort= has no results by row. Use balance() and diagnostics, or "
            "fit on data.compute()."
        )


@dataclass(frozen=True)
class _CellSample(LazySample):
    """Its own arrays are a few of the cell's rows, with every level that the cell has."""

    cells: Any = None
    cell: Any = None

    @property
    def rows_at_once(self) -> int:
        return int(self.cells.censuses[self.cell].largest)

    def take(self, rows: Array) -> Sample:
        raise GRRError("A Dask frame does not support leaving rows out of a cell of grr.did. Pass data.compute().")

    def table_for(self, expression: Expression) -> Table:
        """A stateful term sees its own columns in full, and so only one cell's are gathered at a time."""
        if not expression.stateful_calls:
            return self.table
        local = self.cells.local
        cell = self.cell

        def own_columns(part: pd.DataFrame) -> list[pd.DataFrame]:
            design = local.design(part)
            rows = design.frame_rows(design.group(cell))
            return [part[[name for name in part if name in expression.names]].iloc[rows]] if len(rows) else []

        with alone():
            gathered = pd.concat(self.cells.shards.sum(own_columns))
        reader = local.reading.reader(gathered)
        return {column: reader.read(column) for column in columns_of([expression])}

    def blocks(self, build: Callable[[Sample], list[T]], jobs: int | None) -> Blocks[T]:
        local = self.cells.local
        cell = self.cell
        response = self.response

        def make(part: pd.DataFrame) -> list[T]:
            sample = local.sample(cell, part)
            return [] if sample is None else build(sample if response is None else sample.with_response(response))

        blocks: Blocks[T] = self.cells.blocks(make)
        return blocks
