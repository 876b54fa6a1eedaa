"""Staggered adoption: an effect for each cohort and period (Callaway and Sant'Anna)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...core.errors import GRRError, OverlapError
from ...core.matrices import Array
from ...engine.estimate import estimate
from ...engine.stage import Response, Stage
from ...engine.ways_out import NoOverlap
from ...formula.model import Model
from ...frames.periods import NEVER
from ...functionals import ArmMeans, Target
from ...inference.effects import Effects, Estimates
from ...inference.scores import Scores
from ...notices.base import Notice
from ...notices.merging import merged
from ...notices.overlap import CellsLeftOut
from ...notices.panels import EmptyCells
from ...record.description import RowAccount
from ...record.record import Record
from ...record.timing import CohortPeriod, Timing, qualified
from ...samples.panel import Panel
from ..arms import TREATED_LESS_CONTROL
from ..call import Call, refuse_matching
from ..groups import EmptyArm
from .attrition import Usage
from .comparison import Cell, Comparison

COHORT_MEANS = ArmMeans(Target(("the controls", "the cohort"), population=1))


@dataclass(frozen=True)
class SharedCells:
    """Cells of one cohort with the same units, covariates and weights. One fit of the weights serves them all."""

    units: Array
    cells: list[Cell]


def changes_in(model: Model) -> tuple[Response, ...]:
    return tuple(Response(f"{outcome.label}'s change") for outcome in model.outcomes)


def staggered_effects(call: Call, panel: Panel, units: Array, comparison: Comparison, usage: Usage) -> list[Record]:
    """`units` excludes the always treated."""
    refuse_matching(call, "the cells of a staggered design", "keep two periods")
    start = panel.start[units]
    if not comparison.uses_not_yet and not (start == NEVER).any():
        raise EmptyArm(
            "No unit is never treated, so there are no controls. Use comparison='not_yet'; or, if a code in cohort= "
            "means never, make it 0 or missing."
        )
    plan = list(comparison.cells(np.unique(start[start != NEVER]), len(panel.periods)))
    shared, empty = _share_cells(panel, units, plan, comparison, usage)
    if not shared:
        raise EmptyArm(
            "No cohort has both its own units and controls in two periods, so there is no effect to estimate."
        )
    call.options.progress.expect(len(shared) * call.options.fits_per_stage)

    fitted: dict[Cell, list[Record]] = {}
    causes: dict[Cell, str] = {}
    sizes = _CohortSizes(panel)
    for group in shared:
        try:
            fitted |= _fit_cells(call, panel, group)
        except OverlapError as failure:
            if call.options["overlap"] != "drop":
                raise _offering_drop(failure, _label(panel, group.cells[0])) from None
            causes |= dict.fromkeys(group.cells, str(failure.args[0]))
        except GRRError as error:
            error.args = (f"In the cell {_label(panel, group.cells[0])}: {error}",)
            raise
        else:
            periods = {period for cell in group.cells for period in (cell.base, cell.period)}
            sizes.add(group.cells, usage.mark(panel, group.units, periods, fitted[group.cells[0]][0].fits[0]))
    if not fitted:
        terms = [term.label for term in panel.covariates.model.terms]
        raise OverlapError("overlap='drop' left out every cell. Use fewer or coarser terms, or max_smd=.", terms)

    cells = [cell for cell in plan if cell in fitted]
    notices: list[Notice] = []
    if left_out := [cell for cell in plan if cell in causes]:
        notices.append(CellsLeftOut(tuple(_label(panel, cell) for cell in left_out), len(plan), causes[left_out[0]]))
    if empty:
        notices.append(EmptyCells(tuple(_label(panel, cell) for cell in empty)))
    sources = ((group.units, cell.earlier) for group in shared for cell in group.cells if cell in fitted)
    notices += [*panel.unrecorded_covariates(sources), *panel.periods.event_time_notices()]
    account = RowAccount(dropped_parts=frozenset(["cells"] if causes else []))
    shares, treated_units = sizes.shares(cells)
    records = []
    for by_cell in zip(*(fitted[cell] for cell in cells)):
        effects = Estimates.stack([record.effects for record in by_cell])
        records.append(
            Record(
                effects=effects,
                fits=tuple(record.fits[0] for record in by_cell),
                timing=_timing(panel, cells, comparison, effects.map(lambda _: shares), treated_units),
                notices=(*notices, *merged({record.fits[0].label: record.notices for record in by_cell})),
                account=sum((record.account for record in by_cell), account),
            )
        )
    return records


def _label(panel: Panel, cell: Cell) -> str:
    return f"cohort={panel.periods.name(cell.cohort)}, time={panel.periods.name(cell.period)}"


def _share_cells(
    panel: Panel, units: Array, plan: list[Cell], comparison: Comparison, usage: Usage
) -> tuple[list[SharedCells], list[Cell]]:
    """The cells that can be fitted, in sets; and those that lack treated or control units."""
    start = panel.start[units]
    onset = panel.onset[units]
    by_units: dict[tuple[int, bytes], list[SharedCells]] = {}
    shared = []
    empty = []
    for cell in plan:
        members = units[(start == cell.cohort) | comparison.controls(onset, cell, len(panel.periods))]
        usage.count_pairs(panel, members, cell.base, cell.period)
        seen = panel.seen_in(members, cell.base, cell.period)
        if not 0 < np.count_nonzero(panel.start[seen] == cell.cohort) < len(seen):
            empty.append(cell)
            continue
        candidates = by_units.setdefault((cell.cohort, seen.tobytes()), [])
        alike = (
            one for one in reversed(candidates) if panel.has_same_covariates(seen, cell.earlier, one.cells[0].earlier)
        )
        if (group := next(alike, None)) is None:
            group = SharedCells(seen, [])
            candidates.append(group)
            shared.append(group)
        group.cells.append(cell)
    return shared, empty


def _fit_cells(call: Call, panel: Panel, group: SharedCells) -> dict[Cell, list[Record]]:
    """For each cell, a record for each outcome."""
    sample = panel.changes(group.units, group.cells[0].cohort, [(cell.base, cell.period) for cell in group.cells])
    if np.count_nonzero(sample.sides == 0) == 1:
        raise NoOverlap("There is only one control unit, so there is no standard error.")
    outcomes = changes_in(sample.model)
    stage = Stage(sample, COHORT_MEANS, (panel.arms.effect_name(1),), TREATED_LESS_CONTROL, outcomes * len(group.cells))
    # A cell is kept whole or left out whole, so that a cohort is the same units in every period.
    records = iter(estimate(stage, call.options.with_keywords(overlap="whole cells")))
    return {cell: [_as_cell(next(records), _label(panel, cell), cell) for _ in outcomes] for cell in group.cells}


def _as_cell(record: Record, label: str, cell: Cell) -> Record:
    fit = record.fits[0]
    names = (qualified(fit.names[0], label),)
    return replace(
        record,
        effects=record.effects.map(lambda effects: replace(effects, names=names)),
        fits=(replace(fit, names=names, label=label, period=cell.earlier),),
    )


def _offering_drop(failure: OverlapError, label: str) -> NoOverlap:
    known = failure if isinstance(failure, NoOverlap) else NoOverlap(str(failure), terms=failure.terms)
    error = NoOverlap(
        cause=f"In the cell {label}: {known.cause}",
        ways=lambda: ["overlap='drop' leaves out such cells.", *known.ways()],
        terms=known.terms,
        rows=known.rows,
        unreached=known.unreached,
    )
    error.cautions = failure.cautions
    return error


class _CohortSizes:
    """A cohort's size is that of the units in its treated cells, if it has any, so base_period cannot move it."""

    def __init__(self, panel: Panel) -> None:
        self.panel = panel
        self.weight_before, self.weight_after = np.zeros((2, len(panel.start)))

    def add(self, cells: list[Cell], entered: Array) -> None:
        panel = self.panel
        members = entered[panel.start[entered] == cells[0].cohort]
        weight = panel.covariates.weight[panel.sources(members, cells[0].earlier)]
        for is_treated in {cell.period >= cell.cohort for cell in cells}:
            (self.weight_after if is_treated else self.weight_before)[members] = weight

    def shares(self, cells: list[Cell]) -> tuple[Effects, int]:
        """Each cohort's share of the units, with its influence; and the number of treated units."""
        start = self.panel.start
        is_seen_treated = np.isin(start, start[self.weight_after > 0])
        weight = np.where(is_seen_treated, self.weight_after, self.weight_before)
        units = np.flatnonzero(weight)
        weight = weight[units] / weight.sum()
        cohorts = list(dict.fromkeys(cell.cohort for cell in cells))
        members = start[units, None] == cohorts
        shares = weight @ members
        scores = Scores.known(units, weight[:, None] * (members - shares))
        return Effects.of(list(map(str, cohorts)), shares, scores), int(
            np.count_nonzero(self.weight_after) or len(units)
        )


def _timing(panel: Panel, cells: list[Cell], comparison: Comparison, shares: Estimates, treated_units: int) -> Timing:
    periods = panel.periods
    references = {periods.elapsed(cell.cohort, cell.cohort - 1 - comparison.anticipation) for cell in cells}
    return Timing(
        treatment=panel.arms.effect_name(1),
        cells=tuple(
            CohortPeriod(
                periods.name(cell.cohort), periods.elapsed(cell.cohort, cell.period), cell.cohort - cell.period
            )
            for cell in cells
        ),
        shares=shares,
        anticipation=comparison.anticipation,
        reference_event=references.pop() if comparison.universal_base and len(references) == 1 else None,
        treated_units=treated_units,
        is_evenly_spaced=bool(np.allclose(np.diff(periods.clock), periods.elapsed(0, 1))),
    )
