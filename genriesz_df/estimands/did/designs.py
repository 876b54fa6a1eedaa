"""Difference in differences, from a wide panel, a long one, or repeated cross-sections."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...core.checks import check_count
from ...core.errors import DataError, FormulaError, GRRError, choose, counted, listed, shown
from ...core.matrices import Array
from ...formula.model import columns_of
from ...frames.periods import NEVER, Periods
from ...frames.reader import Column
from ...frames.row_map import RowMap
from ...functionals import Target
from ...notices.panels import (
    ChangeBetweenColumns,
    ChangeBetweenPeriods,
    EarlyControls,
    UnitsLeftOut,
    UntransformedBaseline,
)
from ...samples.arms import read_two_arms
from ...samples.panel import Panel, per_unit, read_panel
from ...samples.selection import Selection
from ...scikit import is_classifier
from ..arms import arm_labels, contrast_study
from .attrition import Usage, count_rows, tell_of_lost_comparisons, warn_of_stranded_units
from ..functionals import keyword_expression
from ...engine.ways_out import Context
from ..call import Call, EmptyArm, Outcome, by_groups, check_varies, for_each_group
from .staggered import TREATED_LESS_CONTROL, Comparison, changes, staggered_study
from ...studies.study import Study


def difference_in_differences(
    call: Call,
    unit: Any = None,
    time: Any = None,
    pre: Any = None,
    cohort: Any = None,
    comparison: str = "never",
    base_period: str = "universal",
    anticipation: int = 0,
    control: Any = None,
    treated: Any = None,
) -> Outcome:
    check_count("anticipation", anticipation, least=0)
    design = Comparison(
        choose("comparison", comparison, ("never", "not_yet")) == "not_yet",
        choose("base_period", base_period, ("universal", "varying")) == "universal",
        anticipation,
    )
    model = call.options.settings.outcome_model
    if (unit is not None or pre is not None) and (model in ("logit", "poisson") or is_classifier(model)):
        raise GRRError(
            "In a panel, the outcome model is of each unit's change, which can be negative, so it cannot be a logit, "
            "a Poisson or a classifier. Use outcome_model='linear' or a regressor."
        )
    if pre is None and unit is not None and time is not None:
        return _long_panel(call, unit, time, cohort, design, control, treated)
    if unit is not None or (pre is None) == (time is None):
        raise GRRError(
            "grr.did needs unit= and time= for a long panel, pre= alone for a wide one, or time= alone for repeated "
            "cross-sections."
        )
    if cohort is not None or design != Comparison():
        raise GRRError("cohort=, comparison=, base_period= and anticipation= need a long panel. Pass unit= and time=.")
    return _cross_sections(call, time, control, treated) if pre is None else _wide_panel(call, pre, control, treated)


def _wide_panel(call: Call, pre: Any, control: Any, treated: Any) -> Outcome:
    reader = call.reader()
    outcomes = len(call.parsed(reader).outcomes)
    several = isinstance(pre, (list, tuple)) and all(isinstance(name, str) for name in pre)
    if (len(pre) if several else 1) != outcomes:
        raise GRRError(
            f"The formula has {counted(outcomes, 'outcome')}. Give pre= a list with the earlier column of each."
        )
    earlier = [keyword_expression(reader, "pre", one) for one in (pre if several else [pre])]
    before = earlier[call.outcome or 0]
    selection = call.select(reader, True, columns_of([before]), taken=[name for one in earlier for name in one.names])
    sample, ledger = call.cross_section(selection, discrete=True)
    after = sample.model.outcome
    assert after is not None
    if after.code is not None and before.code is None:
        call.log.tell(UntransformedBaseline(before.label, after.label))
    arms = read_two_arms(sample.model.treatment, sample.treatment, control, treated)
    sample = replace(sample.with_arms(arms.codes), outcome=sample.outcome - selection.outcome(sample.position, before))
    check_varies(replace(sample.model, outcome=replace(after, label=f"{after.label} - {before.label}")), sample.outcome)
    target, names = Target(arm_labels(arms), population=1), (arms.effect_name(1),)
    study = by_groups(
        selection,
        sample,
        target.arms,
        call.context(reader),
        lambda part, context: contrast_study(part, target, names, TREATED_LESS_CONTROL, context),
    )
    call.log.tell(ChangeBetweenColumns(before.label, after.label))
    return Outcome.of(study, "DID", selection, ledger, False, target.arms)


def _cross_sections(call: Call, time: Any, control: Any, treated: Any) -> Outcome:
    reader = call.reader()
    time = reader.name_of("time", time)
    selection = call.select(reader, True, [Column(time, as_labels=True)])
    for term in selection.model.all_terms:
        if time in term.names:
            raise FormulaError(f"The term {term.label} reads the time. Take it out: each period has its own models.")
    sample, ledger = call.cross_section(selection, discrete=True)
    arms = read_two_arms(sample.model.treatment, sample.treatment, control, treated)
    periods = Periods.read(reader, time, sample.position)
    if len(periods) != 2:
        raise DataError(
            f"Repeated cross-sections take two periods, and {time} has {len(periods)} "
            f"({listed(periods.labels)}). Keep two, or pass unit= if the data are a panel."
        )
    labels = tuple(f"{arm}, {time}={periods.name(period)}" for period in (0, 1) for arm in arm_labels(arms))
    sample = replace(sample, arm=(arms.codes(sample.treatment) + 2 * periods.codes[sample.position]).astype(np.int8))
    if not (counts := np.bincount(sample.sides, minlength=4)).all():
        raise DataError(
            f"There are no rows with {labels[int(np.argmin(counts))]}. In repeated cross-sections, the treatment must "
            "mark the treated group in both periods; for a panel, pass unit=."
        )
    target, names, contrast = (Target(labels, population=3), (arms.effect_name(1),), np.array([[1.0, -1, -1, 1]]))
    study = by_groups(
        selection,
        sample,
        labels,
        call.context(reader),
        lambda part, context: contrast_study(part, target, names, contrast, context),
    )
    return Outcome.of(study, "DID", selection, ledger, False, arm_labels(arms))


def _long_panel(
    call: Call, unit: Any, time: Any, cohort: Any, design: Comparison, control: Any, treated: Any
) -> Outcome:
    reader = call.reader()
    unit, time = reader.name_of("unit", unit), reader.name_of("time", time)
    cohort = None if cohort is None else reader.name_of("cohort", cohort)
    selection = call.select(reader, discrete=True, taken=[unit, time, cohort])
    for term in selection.model.all_terms:
        if selection.model.mentions_treatment(term) or term.names == {unit}:
            raise FormulaError(
                f"The term {term.label} reads the treatment or the unit. In a panel, terms are the units' earlier "
                "covariates; differencing has taken out unit effects already."
            )
    panel = read_panel(selection, unit, time, cohort, control, treated)
    check_varies(selection.model, panel.outcome[~np.isnan(panel.outcome)])
    units, usage = _usable_units(panel, design, call), Usage.of(selection.size)
    _check_changes(panel, units, selection.essential[1].label)
    staggered, counted_already = len(panel.periods) > 2, dict(call.log.dropped)

    def run(members: Array | None, context: Context) -> Study:
        chosen = units if members is None else units[members]
        if members is not None and (panel.start[chosen] == NEVER).all():
            raise EmptyArm("There are no treated units.")
        return (
            staggered_study(panel, chosen, design, context, usage)
            if staggered
            else _two_periods(panel, chosen, context, usage)
        )

    groups = None if selection.roles.by is None else _by_unit(selection, selection.roles.by, panel)[units]
    study = for_each_group(selection, groups, call.context(reader, owner=panel.unit_codes), run)
    title = "Staggered DID" if staggered else "DID"
    identity = [*columns_of(selection.essential), Column(unit), Column(time)]
    row_map = RowMap.of(reader, identity, np.where(usage.entered, panel.unit_codes, -1), panel.periods.codes)
    clusters: dict[str, Array | None] = {
        name: _by_unit(selection, name, panel)[: row_map.size] for name in selection.roles.clusters
    }
    ledger = panel.gaps.ledger(~usage.entered)
    for notice in ledger.check(selection.roles.missing, selection.covariates):
        call.log.tell(notice)
    if staggered:
        warn_of_stranded_units(panel, units, design.anticipation, call.log)
        tell_of_lost_comparisons(panel, usage, call.log)
    count_rows(panel, units, usage, counted_already, call.log)
    return Outcome(study, title, selection.model, ledger, row_map, clusters, arm_labels(panel.arms))


def _check_changes(panel: Panel, units: Array, outcome: str) -> None:
    by_period = np.append(panel.outcome, np.nan)[panel.grid[units]]
    if (np.nanmin(by_period, axis=1) == np.nanmax(by_period, axis=1)).all():
        raise DataError(
            f"The outcome {outcome} never changes within a unit, so there is no effect to estimate. Check the column."
        )


def _by_unit(selection: Selection, name: str, panel: Panel) -> Array:
    return per_unit(selection.reader.labels(name).codes, panel.grid)


def _usable_units(panel: Panel, design: Comparison, call: Call) -> Array:
    once = (panel.grid >= 0).sum(axis=1) < 2
    always = ~once & (panel.start <= design.anticipation)
    anticipates = ~once & (panel.start == NEVER) & (panel.onset < len(panel.periods) + design.anticipation)
    soon = anticipates & (not design.uses_not_yet)
    complete = np.append(~(panel.gaps.incomplete | panel.gaps.unweighted), False)
    for gone, reason in (
        (always, "treated from their first period" + (", or anticipating it then" if design.anticipation else "")),
        (soon, "treated so soon after the last period that they may anticipate it"),
        (once, "seen with an outcome in one period at most"),
    ):
        if gone.any():
            call.log.tell(UnitsLeftOut(reason, tuple(map(shown, panel.units[gone]))))
            call.log.drop(f"units {reason}", np.count_nonzero(complete[panel.grid[gone]]))
    if design.uses_not_yet and anticipates.any():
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
    if (panel.start == NEVER).any() and not (panel.start[units] == NEVER).any() and not design.uses_not_yet:
        raise DataError(
            "Dropping the incomplete units leaves no controls. Check the controls' missing values and periods."
        )
    return units


def _two_periods(panel: Panel, units: Array, context: Context, usage: Usage) -> Study:
    sample, rows = changes(panel, units, cohort=1, base=0, period=1)
    counts = np.bincount(sample.sides, minlength=2)
    if not counts.all():
        raise EmptyArm(
            f"No {'controls' if counts[0] == 0 else 'treated units'} are complete in both periods, once incomplete "
            "units are dropped. Check their missing values."
        )
    target = Target(arm_labels(panel.arms), population=1)
    study = contrast_study(sample, target, (panel.arms.effect_name(1),), TREATED_LESS_CONTROL, context)
    usage.mark(sample, rows, study)
    for notice in panel.unrecorded_covariates([(sample.position, 0)]):
        context.log.tell(notice)
    context.log.tell(ChangeBetweenPeriods(*panel.periods.names))
    return study
