"""A long panel, or cross-sections with cohorts, in a Dask frame. Each partition is read by the code for pandas."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ...core.blocks import Blocks, Deferred
from ...core.errors import GRRError
from ...core.matrices import Array
from ...core.notices import Log, Notice
from ...core.passes import alone, in_lockstep, once_per_partition
from ...dask.partitions import PartitionedBlocks
from ...dask.pilots import Pilot, categories_of
from ...dask.sample import read_partitioned
from ...dask.shards import Program, ShardLayout, ShardReading, Shards, read_shards
from ...data.formula.encoding import check_categories
from ...data.formula.expressions import Expression
from ...data.formula.model import Model, columns_of
from ...data.frames.columns import is_categorical
from ...data.frames.reader import Column, Reader, Table
from ...data.frames.rows import DroppedRows
from ...data.samples.adoption import check_wave_terms, read_waves
from ...data.samples.panel import Presence, read_panel
from ...data.samples.pooling import GlobalTotals
from ...data.samples.sample import LazySample, Sample
from ...data.samples.selection import Selection
from ...engine import Stage
from ...inference.effects import Effects, InfluenceFunction, ScoreBlock
from ...postestimation.review import ClusterSupport
from ...record.fit import Fit
from ...record.record import Description, Record, RowAccount
from ..call import Call, check_supported
from ..finishing import finish
from .attrition import Usage, of_lost_rows
from .cells import CellDesign, HeldCells, SharedCells, design_name
from .comparison import Cell, Comparison
from .cross_sections import WaveCells, usable_rows, wave_effects
from .long_panel import account_of_rows, check_terms, checked_units, describe, panel_effects
from .staggered import PanelCells

# The cells of a Dask frame. Each partition holds a design of its own members, and the engine sums over them.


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

    def program(self, selection: Selection, pool: GlobalTotals) -> HeldCells:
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

    def after_fits(self, then: Callable[[HeldCells, Selection], T], selection: Selection, pool: GlobalTotals) -> T:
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


def _only_source(shares: Effects) -> InfluenceFunction:
    assert shares.parts is not None
    return shares.parts[0].source


@dataclass(frozen=True)
class _Census:
    """A cell's members by arm, the most that one partition has, and a row for each level of the terms."""

    counts: Array
    largest: int
    examples: Pilot

    @classmethod
    def of(cls, local: _Local, cell: Cell, part: pd.DataFrame) -> _Census:
        design = local.design(part)
        group = design.group(cell)
        sample = design.stage(group).sample
        places = np.arange(len(sample))
        found = Pilot.of(pd.DataFrame({"place": places}), categories_of(sample.model, sample.table, places))
        chosen = found.rows["place"].to_numpy()
        responses = {RESPONSE.format(number): own[chosen] for number, own in enumerate(sample.responses.T)}
        rows = part.iloc[design.frame_rows(group)[chosen]].assign(**responses, **{ARM: sample.sides[chosen]})
        return cls(group.arms.counts, len(sample), replace(found, rows=rows))

    def __add__(self, other: _Census) -> _Census:
        return _Census(self.counts + other.counts, max(self.largest, other.largest), self.examples + other.examples)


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
        rows = census.examples.rows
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


@dataclass(frozen=True)
class PartitionedStudy:
    """What the keywords of grr.did say. `named` holds control= and treated=."""

    comparison: Comparison
    named: tuple[Any, Any]
    time: str
    unit: str | None = None
    cohort: str | None = None
    eligible: str | None = None

    def layout(self, rows: Callable[[PartitionedStudy, Selection], dict[str | None, Array]]) -> ShardLayout:
        return ShardLayout(self.time, self.unit, self.cohort, self.eligible, partial(rows, self))


@dataclass(frozen=True)
class _Used:
    """The members that entered some fit, their rows and clusters, and the account of the other rows."""

    members: int
    rows: int
    clusters: int
    account: RowAccount
    dropped: DroppedRows | None = None


def partitioned_panel(call: Call, study: PartitionedStudy) -> list[Record]:
    assert study.unit is not None
    layout = study.layout(_panel_rows)
    select = partial(_select, call, [], layout.names)
    first = select(call.reader)
    check_terms(first.model, study.unit)
    _check_row_wise(call, first, select)
    shards = read_shards(call.data, first, select, layout)
    cells = _cells(call, study, shards, partial(_panel_cells, study))
    assert isinstance(cells.pilot, PanelCells)
    _check_categories(cells)
    records = panel_effects(call, cells)
    used = _after_fits(call, cells, records, _used_units)
    assert used.dropped is not None
    return _finished(call, records, describe(cells.pilot.panel, study.unit), shards.reading.model, used.dropped, used)


def partitioned_waves(call: Call, study: PartitionedStudy) -> list[Record]:
    assert study.cohort is not None
    own = [Column(name, as_labels=True) for name in (study.time, study.eligible) if name is not None]
    select = partial(_select, call, own, [study.cohort])
    first = select(call.reader)
    check_wave_terms(first.model, study.time, study.cohort)
    dropped = call.cross_section(first, discrete=True, taken=[study.cohort])[1]
    shards = read_shards(call.data, first, select, study.layout(_wave_rows))
    cells = _cells(call, study, shards, partial(_wave_cells, study))
    assert isinstance(cells.pilot, WaveCells)
    records = wave_effects(call, cells)
    used = _after_fits(call, cells, records, _used_rows)
    name = design_name(is_staggered=records[0].timing is not None, is_triple=study.eligible is not None)
    description = Description(name, arms=cells.pilot.waves.arms.labels)
    return _finished(call, records, description, shards.reading.model, dropped, used)


def _select(call: Call, others: list[Column], taken: list[str], reader: Reader) -> Selection:
    return call.select(True, others, taken, reader)


def _cells(call: Call, study: PartitionedStudy, shards: Shards, read: Program[HeldCells]) -> PartitionedCells:
    if call.options.overlap == "drop" and len(shards.periods(read)) == 2:
        check_supported(call, "did_panel")
    return PartitionedCells(shards.brought_together(), read, is_triple=study.eligible is not None)


def _check_row_wise(call: Call, first: Selection, select: Callable[[Reader], Selection]) -> None:
    """Reading the rows as a cross-section refuses a term that mixes them. Its notices are not a panel's."""
    stateless = all(one.is_elementwise and not one.stateful_calls for one in first.essential)
    if not (stateless and all(factor.is_elementwise for factor in first.model.factors)):
        quiet = Reader(first.reader.frame, first.reader.scope, Log())
        read_partitioned(call.data, Selection(quiet, first.model, replace(first.roles, missing="drop")), select)


def _check_categories(cells: PartitionedCells) -> None:
    local = cells.local
    reader = local.reading.reader(cells.shards.pilot)
    factors = local.reading.model.factors
    if all(one.code is None for one in factors) and not any(
        is_categorical(reader.read(one)) for one in columns_of(factors)
    ):
        return

    def look(part: Any) -> tuple[int, Pilot]:
        design: Any = local.design(part)
        covariates = design.panel.covariates
        return len(covariates), Pilot.of(part, categories_of(covariates.model, covariates.table, covariates.position))

    rows, examples = cells.shards.sum(look)
    selection = local.reading.selection(examples.rows)
    model = selection.model
    check_categories(model.all_terms, selection.table(model.factors, np.arange(selection.size)), rows)


def _finished(
    call: Call, records: list[Record], description: Description, model: Model, dropped: DroppedRows, used: _Used
) -> list[Record]:
    records = [replace(record, account=used.account) for record in records]
    finished = finish(call, records, description, model, dropped)
    covariance = finished[0].covariance
    assert covariance is not None
    # Cells overlap, so their own counts do not add up to these.
    clusterings = tuple(replace(way, count=used.clusters) for way in covariance.clusterings)
    covariance = replace(covariance, clusterings=clusterings)
    return [replace(record, nobs=used.members, rows_used=used.rows, covariance=covariance) for record in finished]


def _after_fits(call: Call, cells: PartitionedCells, records: list[Record], count: Callable[..., _Used]) -> _Used:
    """The count shares its pass with what the cells leave for later, which a table would ask of one after another."""
    fits = [fit for record in records for fit in record.fits]
    later: list[Any] = [own for fit in fits for own in (fit.columns.after, fit.outcome_rmse)]
    later += [part.source.blocks for one in records for part in _headline(one, call).parts or ()]
    tasks: list[Callable[[], Any]] = [partial(cells.after_fits, partial(count, records[0].account))]
    tasks += [partial(getattr, deferred, "value") for deferred in dict.fromkeys(later)]
    if call.roles.clusters:
        tasks += [partial(ClusterSupport.of, fit, None) for fit in records[0].fits]
    used: _Used = in_lockstep(lambda task: task(), tasks)[0]
    return used


def _headline(record: Record, call: Call) -> Effects:
    """A TMLE that did not converge is absent, and is refused later."""
    effects = record.effects
    estimator = call.options.estimator
    return effects.headline(estimator if estimator in effects.by_estimator else next(iter(effects.by_estimator)))[0]


def _panel_rows(study: PartitionedStudy, selection: Selection) -> dict[str | None, Array]:
    assert study.unit is not None
    presence = Presence.of(selection, study.unit, study.time, study.cohort, study.eligible)
    placed, observed = (np.flatnonzero(~selection.any_of(gaps)) for gaps in (presence.of_place, presence.of_outcome))
    rows = {study.unit: observed, study.eligible: observed, study.cohort: placed, study.time: placed}
    treated = presence.of_treatment if study.cohort is None else selection.gaps_in([selection.model.treatment])
    return rows | {None: np.flatnonzero(~selection.any_of(treated))}


def _panel_cells(study: PartitionedStudy, selection: Selection, pool: GlobalTotals) -> PanelCells:
    assert study.unit is not None
    panel = read_panel(
        selection, study.unit, study.time, study.cohort, *study.named, eligible=study.eligible, pool=pool
    )
    units, unusable = checked_units(panel, study.comparison, selection.reader.log, pool)
    design = PanelCells(panel, units, study.comparison, Usage.of(panel), pool)
    design.unusable = unusable
    return design


def _used_units(of_fits: RowAccount, design: PanelCells, selection: Selection) -> _Used:
    panel = design.panel
    for cell in design.plan() if len(design.periods) > 2 else ():
        design.usage.count_pairs(panel, design.candidates(cell), cell)
    units = np.flatnonzero(design.usage.entered.any(axis=0))
    usage = design.usage.on_rows(panel)
    dropped, account = account_of_rows(selection, panel, design.units, usage, design.comparison, of_fits, design.pool)
    own = (len(units), int(usage.entered.sum()), _distinct(design.clusters_of(units)))
    return _Used(*design.pool.needed("used", own), design.unusable + account, dropped)


def _wave_rows(study: PartitionedStudy, selection: Selection) -> dict[str | None, Array]:
    complete = selection.complete_rows()[0]
    rows: dict[str | None, Array] = dict.fromkeys((study.time, study.cohort, study.eligible), complete)
    return rows | {None: np.flatnonzero(~selection.any_of(selection.gaps_in([selection.model.treatment])))}


def _wave_cells(study: PartitionedStudy, selection: Selection, pool: GlobalTotals) -> WaveCells:
    assert study.cohort is not None
    rows = selection.complete_rows()[0]
    responses = selection.responses(rows) if len(rows) else np.zeros((0, len(selection.model.outcomes)))
    sample = selection.sample(rows, responses, treatment=np.zeros(len(rows)))
    waves = read_waves(selection, sample, study.time, study.cohort, study.eligible, study.named, pool)
    usable, unusable = usable_rows(waves, study.comparison, selection.reader.log, pool)
    design = WaveCells(waves, usable, study.comparison, np.zeros(len(sample), dtype=bool), pool)
    design.unusable = unusable
    return design


def _used_rows(of_fits: RowAccount, design: WaveCells, _: Selection) -> _Used:
    entered = design.offered[design.rows]  # nothing is trimmed
    account = of_lost_rows(of_fits, ~entered, entered, design.pool)
    count = int(entered.sum())
    own = (count, count, _distinct(design.clusters_of(design.positions(design.rows[entered]))))
    return _Used(*design.pool.needed("used", own), design.unusable + account)


def _distinct(clusters: Array | None) -> int:
    return 0 if clusters is None else len(np.unique(clusters))
