"""A long panel, or cross-sections with cohorts, in a Dask frame. Each partition is read by the code for pandas."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...core.errors import GRRError
from ...core.lockstep import in_lockstep
from ...core.matrices import Array
from ...core.notices import Log
from ...formula.encoding import check_categories
from ...formula.model import Model, columns_of
from ...frames.columns import is_categorical
from ...frames.dropped_rows import DroppedRows
from ...frames.reader import Column, Reader
from ...inference.effects import Effects
from ...record.description import Description, RowAccount
from ...record.record import Record
from ...record.support import ClusterSupport
from ...samples.first_pass import read_partitioned
from ...samples.panel import Presence
from ...samples.panel_reading import read_panel
from ...samples.pooling import Pool
from ...samples.selection import Selection
from ...samples.shards import Layout, Program, Shards, read_shards
from ...samples.waves import check_wave_terms, read_waves
from ...samples.witnesses import Witnesses, categories_of
from ..asked import check_supported
from ..call import Call
from ..finishing import finish
from .attrition import Usage, of_lost_rows
from .cells import HeldCells, design_name
from .comparison import Comparison
from .long_panel import account_of_rows, check_terms, checked_units, describe, panel_effects
from .partitioned_cells import PartitionedCells
from .staggered import PanelCells
from .waves import WaveCells, usable_rows, wave_effects


@dataclass(frozen=True)
class Study:
    """What the keywords of grr.did say. `named` holds control= and treated=."""

    comparison: Comparison
    named: tuple[Any, Any]
    time: str
    unit: str | None = None
    cohort: str | None = None
    eligible: str | None = None

    def layout(self, rows: Callable[[Study, Selection], dict[str | None, Array]]) -> Layout:
        return Layout(self.time, self.unit, self.cohort, self.eligible, partial(rows, self))


@dataclass(frozen=True)
class _Used:
    """The members that entered some fit, their rows and clusters, and the account of the other rows."""

    members: int
    rows: int
    clusters: int
    account: RowAccount
    dropped: DroppedRows | None = None


def partitioned_panel(call: Call, study: Study) -> list[Record]:
    assert study.unit is not None
    layout = study.layout(_panel_rows)
    select = partial(_select, call, [], layout.names)
    first = select(call.reader)
    _refuse_crv2(call)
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


def partitioned_waves(call: Call, study: Study) -> list[Record]:
    assert study.cohort is not None
    own = [Column(name, as_labels=True) for name in (study.time, study.eligible) if name is not None]
    select = partial(_select, call, own, [study.cohort])
    first = select(call.reader)
    _refuse_crv2(call)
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


def _refuse_crv2(call: Call) -> None:
    if call.options.cov_type(has_fixed_effects=False) == "CRV2":
        raise GRRError(
            "A Dask frame does not support cov_type='CRV2' in grr.did with unit= or cohort=. Use 'CRV3', or pass "
            "data.compute()."
        )


def _cells(call: Call, study: Study, shards: Shards, read: Program[HeldCells]) -> PartitionedCells:
    if call.options["overlap"] == "drop" and len(shards.periods(read)) == 2:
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

    def look(part: Any) -> tuple[int, Witnesses]:
        design: Any = local.design(part)
        covariates = design.panel.covariates
        return len(covariates), Witnesses.of(
            part, categories_of(covariates.model, covariates.table, covariates.position)
        )

    rows, witnesses = cells.shards.sum(look)
    selection = local.reading.selection(witnesses.rows)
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
    covariance = replace(
        covariance, clusterings=tuple(replace(way, count=used.clusters) for way in covariance.clusterings)
    )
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


def _panel_rows(study: Study, selection: Selection) -> dict[str | None, Array]:
    assert study.unit is not None
    presence = Presence.of(selection, study.unit, study.time, study.cohort, study.eligible)
    placed, observed = (np.flatnonzero(~selection.any_of(gaps)) for gaps in (presence.of_place, presence.of_outcome))
    rows = {study.unit: observed, study.eligible: observed, study.cohort: placed, study.time: placed}
    treated = presence.of_treatment if study.cohort is None else selection.gaps_in([selection.model.treatment])
    return rows | {None: np.flatnonzero(~selection.any_of(treated))}


def _panel_cells(study: Study, selection: Selection, pool: Pool) -> PanelCells:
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


def _wave_rows(study: Study, selection: Selection) -> dict[str | None, Array]:
    complete = selection.complete_rows()[0]
    rows: dict[str | None, Array] = dict.fromkeys((study.time, study.cohort, study.eligible), complete)
    return rows | {None: np.flatnonzero(~selection.any_of(selection.gaps_in([selection.model.treatment])))}


def _wave_cells(study: Study, selection: Selection, pool: Pool) -> WaveCells:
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
