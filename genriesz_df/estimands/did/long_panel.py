"""A long panel: which units can be used, two periods or many, and the account of its rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...core.errors import DataError, FormulaError, OverlapError, shown
from ...core.matrices import Array
from ...engine.estimate import estimate
from ...engine.ways_out import NoOverlap
from ...formula.model import Model, columns_of
from ...frames.periods import NEVER
from ...frames.reader import Column
from ...frames.row_map import RowMap
from ...notices.panels import ChangeBetweenPeriods, EarlyControls, UnitsLeftOut
from ...record.description import Description, RowAccount
from ...record.record import Record
from ...samples.panel import Panel, per_unit, read_panel
from ..call import Call, check_varies
from ..finishing import finish
from ..groups import EmptyArm, for_each_group
from .attrition import Usage, in_rows, tell_of_lost_comparisons, warn_of_stranded_units
from .cells import cell_effects, design_name
from .comparison import Cell, Comparison
from .staggered import PanelCells, changes_in
from .strata import refuse_differenced_effects
from .switchers import SwitcherCells, first_changes, unmatched_switchers


def long_panel(
    call: Call,
    comparison: Comparison,
    control: Any,
    treated: Any,
    switchers: bool,
    *,
    unit: str,
    time: str,
    cohort: str | None = None,
    eligible: str | None = None,
) -> list[Record]:
    selection = call.select(discrete=True, taken=[name for name in (unit, time, cohort, eligible) if name is not None])
    model = selection.model
    _check_terms(model, unit)
    panel = read_panel(selection, unit, time, cohort, control, treated, eligible=eligible, switchers=switchers)
    for outcome, values in zip(model.outcomes, panel.outcomes.T):
        check_varies(outcome.label, values[~np.isnan(values)])
    units, unusable = _usable_units(panel, comparison, call)
    _check_changes(panel, units, model)
    usage = Usage.of(panel)
    records = _effects(call, panel, units, comparison, usage)
    usage = usage.on_rows(panel)

    dropped = panel.gaps.ledger(~usage.entered)
    call.log.extend(dropped.check(call.roles.missing, selection.covariates))
    is_staggered = records[0].timing is not None
    if is_staggered:
        warn_of_stranded_units(panel, units, comparison.anticipation, call.log)
        tell_of_lost_comparisons(panel, usage, call.log)
    account = unusable + in_rows(records[0].account, panel, units, usage)
    identity = [*columns_of([model.treatment]), Column(unit), Column(time)]
    row_map = RowMap.of(call.reader, identity, np.where(usage.entered, panel.unit_codes, -1), panel.periods.codes)
    return finish(
        call,
        [replace(record, account=account) for record in records],
        _description(panel, is_staggered, unit.rstrip("=")),
        model,
        dropped,
        row_map=row_map,
        clusters={name: _by_unit(call, name, panel)[: row_map.size] for name in call.roles.clusters},
    )


def _description(panel: Panel, is_staggered: bool, unit: str) -> Description:
    if panel.switches is not None:
        return Description("Switchers DID", arms=("units that have not changed", "switchers"), unit=unit)
    return Description(design_name(is_staggered, panel.eligible is not None), arms=panel.arms.labels, unit=unit)


def _effects(call: Call, panel: Panel, units: Array, comparison: Comparison, usage: Usage) -> list[Record]:
    def fit(chosen: Array) -> list[Record]:
        if (panel.start[chosen] == NEVER).all():
            raise EmptyArm("There are no treated units.")
        if panel.switches is not None:
            return cell_effects(call, SwitcherCells(panel, chosen, comparison, usage))
        if len(panel.periods) > 2:
            return cell_effects(call, PanelCells(panel, chosen, comparison, usage))
        return _two_periods(call, panel, chosen, comparison, usage)

    try:
        if call.roles.by is None:
            return fit(units)
        return for_each_group(call, _by_unit(call, call.roles.by, panel)[units], lambda members: fit(units[members]))
    except OverlapError as failure:
        _check_fixed_effects(panel)
        if isinstance(failure, NoOverlap) and failure.rows is not None:  # units, and the user is told of rows
            failure.rows = np.flatnonzero(np.isin(panel.unit_codes, failure.rows))
        raise


def _two_periods(call: Call, panel: Panel, units: Array, comparison: Comparison, usage: Usage) -> list[Record]:
    units = panel.seen_in(units, 0, 1)
    arms = PanelCells(panel, units, comparison, usage).arms(units, Cell(cohort=1, period=1, base=0))[0]
    if not arms.is_complete:
        lacking = int(np.argmin(arms.counts))
        who = ("controls", "treated units")[lacking] if panel.eligible is None else f"units of {arms.labels[lacking]}"
        raise EmptyArm(
            f"No {who} are complete in both periods, once incomplete units are dropped. Check their missing values."
        )
    if panel.eligible is None:
        arms = replace(arms, labels=panel.arms.labels)
    sample = panel.changes(units, cohort=1, pairs=[(0, 1)])
    records = estimate(arms.stage(sample, panel.arms.effect_name(1), changes_in(sample.model)), call.options)
    usage.mark(units, {0, 1}, records[0].fits[0])
    notices = (*panel.unrecorded_covariates([(units, 0)]), ChangeBetweenPeriods(*panel.periods.names))
    return [replace(record, notices=(*record.notices, *notices)) for record in records]


def _check_terms(model: Model, unit: str) -> None:
    for term in model.all_terms:
        if model.mentions_treatment(term) or term.names == {unit}:
            raise FormulaError(
                f"The term {term.label} reads the treatment or the unit. In a panel, terms are the units' earlier "
                "covariates; differencing has taken out unit effects already."
            )


def _check_fixed_effects(panel: Panel) -> None:
    owner = panel.unit_codes[panel.covariates.position]
    parts = {"cohort": panel.start[owner]}
    if panel.eligible is not None:
        parts["value of eligible="] = panel.eligible[owner]
    refuse_differenced_effects(panel.covariates.levels, parts)


def _check_changes(panel: Panel, units: Array, model: Model) -> None:
    for place, outcome in enumerate(model.outcomes):
        if panel.never_changes(units, place):
            raise DataError(
                f"The outcome {outcome.label} never changes within a unit, so there is no effect to estimate. Check "
                "the column."
            )


def _by_unit(call: Call, name: str, panel: Panel) -> Array:
    return per_unit(call.reader.labels(name).codes, panel.grid)


def _usable_units(panel: Panel, comparison: Comparison, call: Call) -> tuple[Array, RowAccount]:
    left_out = {}
    once = panel.has_outcome.sum(axis=0) < 2
    always = ~once & (panel.start <= comparison.anticipation)
    anticipates = ~once & comparison.anticipates(panel.onset, len(panel.periods))
    soon = anticipates & (not comparison.uses_not_yet)
    unmatched = np.zeros_like(once) if panel.switches is None else ~once & unmatched_switchers(panel, ~once, comparison)
    complete = np.append(~(panel.gaps.incomplete | panel.gaps.unweighted), False)
    for gone, reason in (
        (always, "treated from their first period" + (", or anticipating it then" if comparison.anticipation else "")),
        (soon, "treated so soon after the last period that they may anticipate it"),
        (once, "seen with an outcome in one period at most"),
        (unmatched, "whose initial treatment no control has"),
    ):
        if gone.any():
            call.log.tell(UnitsLeftOut(reason, tuple(map(shown, panel.units[gone]))))
            left_out[f"units {reason}"] = int(np.count_nonzero(complete[panel.grid[gone]]))
    if comparison.uses_not_yet and anticipates.any():
        call.log.tell(EarlyControls(int(anticipates.sum())))
    units = np.flatnonzero(~(always | soon | once | unmatched))
    if panel.switches is not None:
        call.log.tell(first_changes(panel, units))
    if (panel.start[units] == NEVER).all():
        raise DataError(
            "No treated units are left after dropping those that are always treated or incomplete. DID needs units "
            "that are seen before and after their treatment starts."
        )
    if soon.any() and not (panel.start[units] == NEVER).any():
        raise DataError(
            "The units that are untreated throughout start so soon after the last period that they may anticipate it, "
            "so there are no controls. With comparison='not_yet', they serve until then."
        )
    if (panel.start == NEVER).any() and not (panel.start[units] == NEVER).any() and not comparison.uses_not_yet:
        raise DataError(
            "Dropping the incomplete units leaves no controls. Check the controls' missing values and periods."
        )
    return units, RowAccount(left_out=left_out)
