"""A long panel: which units can be used, two periods or many, and the account of its rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...core.errors import DataError, FormulaError, shown
from ...core.matrices import Array
from ...engine.estimate import estimate
from ...engine.stage import Stage
from ...engine.ways_out import NoOverlap
from ...formula.model import Model, columns_of
from ...frames.periods import NEVER
from ...frames.reader import Column
from ...frames.row_map import RowMap
from ...functionals import ArmMeans, Target
from ...notices.panels import ChangeBetweenPeriods, EarlyControls, UnitsLeftOut
from ...record.description import Description, RowAccount
from ...record.record import Record
from ...samples.panel import Panel, per_unit, read_panel
from ..arms import TREATED_LESS_CONTROL
from ..call import Call, check_varies
from ..finishing import finish
from ..groups import EmptyArm, for_each_group
from .attrition import Usage, in_rows, tell_of_lost_comparisons, warn_of_stranded_units
from .comparison import Comparison
from .staggered import changes_in, staggered_effects


def long_panel(
    call: Call, unit: Any, time: Any, cohort: Any, comparison: Comparison, control: Any, treated: Any
) -> list[Record]:
    reader = call.reader
    unit = reader.name_of("unit", unit)
    time = reader.name_of("time", time)
    cohort = None if cohort is None else reader.name_of("cohort", cohort)
    selection = call.select(discrete=True, taken=[unit, time, cohort])
    model = selection.model
    _check_terms(model, unit)
    panel = read_panel(selection, unit, time, cohort, control, treated)
    for outcome, values in zip(model.outcomes, panel.outcomes.T):
        check_varies(outcome.label, values[~np.isnan(values)])
    units, unusable = _usable_units(panel, comparison, call)
    _check_changes(panel, units, model)
    usage = Usage.of(selection.size)
    records = _effects(call, panel, units, comparison, usage)

    dropped = panel.gaps.ledger(~usage.entered)
    call.log.extend(dropped.check(call.roles.missing, selection.covariates))
    is_staggered = records[0].timing is not None
    if is_staggered:
        warn_of_stranded_units(panel, units, comparison.anticipation, call.log)
        tell_of_lost_comparisons(panel, usage, call.log)
    account = unusable + in_rows(records[0].account, panel, units, usage)
    identity = [*columns_of([model.treatment]), Column(unit), Column(time)]
    row_map = RowMap.of(reader, identity, np.where(usage.entered, panel.unit_codes, -1), panel.periods.codes)
    return finish(
        call,
        [replace(record, account=account) for record in records],
        Description("Staggered DID" if is_staggered else "DID", arms=panel.arms.labels, unit=unit.rstrip("=")),
        model,
        dropped,
        row_map=row_map,
        clusters={name: _by_unit(call, name, panel)[: row_map.size] for name in call.roles.clusters},
    )


def _effects(call: Call, panel: Panel, units: Array, comparison: Comparison, usage: Usage) -> list[Record]:
    def fit(chosen: Array) -> list[Record]:
        if (panel.start[chosen] == NEVER).all():
            raise EmptyArm("There are no treated units.")
        if len(panel.periods) > 2:
            return staggered_effects(call, panel, chosen, comparison, usage)
        return _two_periods(call, panel, chosen, usage)

    try:
        if call.roles.by is None:
            return fit(units)
        return for_each_group(call, _by_unit(call, call.roles.by, panel)[units], lambda members: fit(units[members]))
    except NoOverlap as failure:
        if failure.rows is not None:  # these are units, and the user is told of the frame's rows
            failure.rows = np.flatnonzero(np.isin(panel.unit_codes, failure.rows))
        raise


def _two_periods(call: Call, panel: Panel, units: Array, usage: Usage) -> list[Record]:
    units = panel.seen_in(units, 0, 1)
    sample = panel.changes(units, cohort=1, pairs=[(0, 1)])
    counts = np.bincount(sample.sides, minlength=2)
    if not counts.all():
        raise EmptyArm(
            f"No {'controls' if counts[0] == 0 else 'treated units'} are complete in both periods, once incomplete "
            "units are dropped. Check their missing values."
        )
    stage = Stage(
        sample=sample,
        functional=ArmMeans(Target(panel.arms.labels, population=1)),
        names=(panel.arms.effect_name(1),),
        contrasts=TREATED_LESS_CONTROL,
        own_responses=changes_in(sample.model),
    )
    records = estimate(stage, call.options)
    usage.mark(panel, units, {0, 1}, records[0].fits[0])
    notices = (*panel.unrecorded_covariates([(units, 0)]), ChangeBetweenPeriods(*panel.periods.names))
    return [replace(record, notices=(*record.notices, *notices)) for record in records]


def _check_terms(model: Model, unit: str) -> None:
    for term in model.all_terms:
        if model.mentions_treatment(term) or term.names == {unit}:
            raise FormulaError(
                f"The term {term.label} reads the treatment or the unit. In a panel, terms are the units' earlier "
                "covariates; differencing has taken out unit effects already."
            )


def _check_changes(panel: Panel, units: Array, model: Model) -> None:
    for outcome, values in zip(model.outcomes, panel.outcomes.T):
        by_period = np.append(values, np.nan)[panel.grid[units]]
        if (np.nanmin(by_period, axis=1) == np.nanmax(by_period, axis=1)).all():
            raise DataError(
                f"The outcome {outcome.label} never changes within a unit, so there is no effect to estimate. Check "
                "the column."
            )


def _by_unit(call: Call, name: str, panel: Panel) -> Array:
    return per_unit(call.reader.labels(name).codes, panel.grid)


def _usable_units(panel: Panel, comparison: Comparison, call: Call) -> tuple[Array, RowAccount]:
    left_out = {}
    once = (panel.grid >= 0).sum(axis=1) < 2
    always = ~once & (panel.start <= comparison.anticipation)
    anticipates = ~once & (panel.start == NEVER) & (panel.onset < len(panel.periods) + comparison.anticipation)
    soon = anticipates & (not comparison.uses_not_yet)
    complete = np.append(~(panel.gaps.incomplete | panel.gaps.unweighted), False)
    for gone, reason in (
        (always, "treated from their first period" + (", or anticipating it then" if comparison.anticipation else "")),
        (soon, "treated so soon after the last period that they may anticipate it"),
        (once, "seen with an outcome in one period at most"),
    ):
        if gone.any():
            call.log.tell(UnitsLeftOut(reason, tuple(map(shown, panel.units[gone]))))
            left_out[f"units {reason}"] = int(np.count_nonzero(complete[panel.grid[gone]]))
    if comparison.uses_not_yet and anticipates.any():
        call.log.tell(EarlyControls(int(anticipates.sum())))
    units = np.flatnonzero(~(always | soon | once))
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
