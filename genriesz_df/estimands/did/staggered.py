"""Staggered adoption: an effect for each cohort and period, and their aggregates (Callaway and Sant'Anna)."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...core.errors import GRRError, OverlapError, listed
from ...core.matrices import Array
from ...engine.influence import StoredInfluence
from ...frames.periods import NEVER
from ...functionals import Target
from ...inference.effects import Effects, Estimates
from ...notices.log import Log
from ...notices.panels import EmptyCells
from ...samples.panel import Panel
from ...samples.sample import Sample
from ..arms import contrast_study, refuse_matching
from .attrition import Usage
from ...engine.ways_out import SEE_ROWS, Context
from ..call import EmptyArm
from ...studies.study import CohortPeriod, Study, Timing, qualified

TREATED_LESS_CONTROL = np.array([[-1.0, 1.0]])
_FIGURE = re.compile(r"\b\d[\d,.]*")


@dataclass(frozen=True)
class Comparison:
    uses_not_yet: bool = False
    universal_base: bool = True
    anticipation: int = 0

    def cells(self, cohorts: Array, periods: int) -> Iterator[tuple[int, int, int]]:
        """Each cohort, with a period and the base period that it is compared with."""
        for cohort in cohorts.tolist():
            for period in range(periods):
                base = cohort - 1 - self.anticipation if self.universal_base or period >= cohort else period - 1
                if 0 <= base != period:
                    yield cohort, period, base

    def controls(self, onset: Array, cohort: int, period: int, base: int, periods: int) -> Array:
        """The units that neither have the treatment nor anticipate it: in the cell's periods, or in any."""
        last = max(period, base) if self.uses_not_yet else periods - 1
        return (onset > last + self.anticipation) & (onset != cohort)


def changes(panel: Panel, units: Array, cohort: int, base: int, period: int) -> tuple[Sample, Array]:
    sample, rows = panel.change(units, base, period)
    arm = (panel.start[sample.position] == cohort).astype(np.int8)
    return replace(sample, arm=arm, treatment=arm.astype(float)), rows


def staggered_study(panel: Panel, units: Array, comparison: Comparison, context: Context, usage: Usage) -> Study:
    """`units` excludes the always treated."""
    refuse_matching(context, "the cells of a staggered design", "keep two periods")
    start, periods, log = panel.start[units], panel.periods, context.log
    cohorts = np.unique(start[start != NEVER])
    if not comparison.uses_not_yet and not (start == NEVER).any():
        raise EmptyArm(
            "No unit is never treated, so there are no controls. Use comparison='not_yet'; or, if a code in cohort= "
            "means never, make it 0 or missing."
        )
    plan = list(comparison.cells(cohorts, len(periods)))
    settings = context.options.settings
    settings.progress.expect(len(plan) * (settings.folds * settings.repeats if settings.cross_fit else 1))
    # A cell is kept whole or left out whole, so that a cohort is the same units in every period.
    cell_options = replace(context.options, drops_categories=False)
    target, treatment = Target(("the controls", "the cohort"), population=1), panel.arms.effect_name(1)
    studies, places, logs, empty = [], [], {}, []
    fitted = []
    weight, weight_if_treated = np.zeros((2, len(panel.start)))
    for cohort, period, base in plan:
        label = f"cohort={periods.name(cohort)}, time={periods.name(period)}"
        members = (start == cohort) | comparison.controls(panel.onset[units], cohort, period, base, len(periods))
        sample, rows = changes(panel, units[members], cohort, base, period)
        usage.count_pairs(panel, units[members], (base, period))
        counts = np.bincount(sample.sides, minlength=2)
        if not counts.all():
            empty.append(label)
            continue
        logs[label] = Log()
        try:
            if counts[0] == 1:
                raise OverlapError("There is only one control unit, so there is no standard error.\nWays out:")
            names = (qualified(treatment, label),)
            study = contrast_study(
                sample, target, names, TREATED_LESS_CONTROL, replace(context, options=cell_options, log=logs[label])
            )
        except OverlapError as failure:
            _leave_out(failure, label, context)
            del logs[label]
            continue
        except GRRError as error:
            raise type(error)(f"In the cell {label}: {error}") from error.__cause__
        entered = usage.mark(sample, rows, study) & (sample.sides == 1)
        (weight_if_treated if period >= cohort else weight)[sample.position[entered]] = sample.weight[entered]
        studies.append(replace(study, pieces=(replace(study.pieces[0], label=label, period=min(base, period)),)))
        fitted.append((sample.position, min(base, period)))
        places.append((cohort, CohortPeriod(periods.name(cohort), periods.elapsed(cohort, period), cohort - period)))
    if not studies and len(empty) < len(plan):
        terms = [term.label for term in panel.covariates.model.terms]
        raise OverlapError("overlap='drop' left out every cell. Use fewer or coarser terms, or max_smd=.", terms)
    if not studies:
        raise EmptyArm(
            "No cohort has both its own units and controls in two periods, so there is no effect to estimate."
        )
    absorb_cells(log, logs)
    if empty:
        log.tell(EmptyCells(tuple(empty)))
    for notice in (*panel.unrecorded_covariates(fitted), *periods.event_time_notices()):
        log.tell(notice)
    # A cohort's size is that of the units in its treated cells, if it has any, so base_period cannot move it.
    weight = np.where(np.isin(panel.start, panel.start[weight_if_treated > 0]), weight_if_treated, weight)
    references = {periods.elapsed(cohort, cohort - 1 - comparison.anticipation) for cohort, _ in places}
    timing = Timing(
        treatment,
        tuple(place for _, place in places),
        _cohort_shares(panel.start, weight, [cohort for cohort, _ in places]),
        comparison.anticipation,
        references.pop() if comparison.universal_base and len(references) == 1 else None,
    )
    return Study(
        Estimates.stack([study.effects for study in studies]),
        tuple(study.pieces[0] for study in studies),
        timing=timing,
    )


def absorb_cells(log: Log, cells: dict[str, Log]) -> None:
    """As `Log.absorb`, but warnings that differ only in their figures are told once: there may be hundreds."""
    kinds: dict[str, dict[str, list[str]]] = {}
    for label, cell in cells.items():
        for message in cell.warnings:
            kinds.setdefault(_FIGURE.sub("", message), {}).setdefault(message, []).append(label)
    varying = [messages for messages in kinds.values() if len(messages) > 1]
    for messages in varying:
        first, *others = dict.fromkeys(label for labels in messages.values() for label in labels)
        alike = f"; with other figures in {listed(others, 3, False, '; ')}" if others else ""
        log.warn(f"{next(iter(messages))} (In {first}{alike}.)")
    told = {message for messages in varying for message in messages}
    log.absorb(
        {
            label: replace(cell, notices=[notice for notice in cell.notices if str(notice) not in told])
            for label, cell in cells.items()
        }
    )


def _leave_out(failure: OverlapError, label: str, context: Context) -> None:
    cause, _, ways = str(failure).partition("\nWays out:")
    if not context.options.drops_categories:
        others = "".join(f"\n{way}" for way in ways.splitlines() if way and "overlap='drop'" not in way)
        message = f"In the cell {label}: {cause}\nWays out:\n  - overlap='drop' leaves out such cells.{others}"
        raise OverlapError(message, failure.terms, failure.rows) from None
    cause = cause.replace(SEE_ROWS, "")
    context.log.warn(f"overlap='drop' left out the cell {label}, and the aggregates do without it. {cause}")
    context.log.restrictions.add("overlap='drop'")


def _cohort_shares(start: Array, weight: Array, cohorts: list[int]) -> Effects:
    units, (distinct, of_cell) = np.flatnonzero(weight), np.unique(cohorts, return_inverse=True)
    weight, members = weight[units] / weight.sum(), start[units, None] == distinct
    shares = weight @ members
    by_cohort = Effects.of(
        [str(cohort) for cohort in distinct], shares, StoredInfluence(units, weight[:, None] * (members - shares))
    )
    return by_cohort.linear([str(cohort) for cohort in cohorts], np.eye(len(distinct))[of_cell])


@dataclass(frozen=True)
class Aggregate:
    """Effects that each average some cells. `cells` holds the first cell of each, for its event time and group."""

    effects: Estimates
    cells: tuple[CohortPeriod, ...]


def aggregate(effects: Estimates, timing: Timing, kind: str, window: tuple[float, float] | None) -> Aggregate:
    """Cells are weighted by their cohort's share, whose own uncertainty enters by the delta method."""
    low, high = window or (-np.inf, np.inf)
    groups = list(dict.fromkeys(cell.group for cell in timing.cells))
    members: dict[str, list[int]] = {}
    ranked = sorted(
        enumerate(timing.cells), key=lambda item: (groups.index(item[1].group), item[1].event * (kind == "event"))
    )
    for place, cell in ranked:
        if low <= cell.event <= high and (kind == "event" or cell.event >= 0):
            key = {"event": f"event={cell.event:g}", "cohort": f"cohort={cell.cohort}", "overall": ""}[kind]
            members.setdefault(qualified(qualified(timing.treatment, key), cell.group), []).append(place)
    if not members:
        events = sorted({cell.event for cell in timing.cells})
        raise GRRError(
            f"No {'cell' if kind == 'event' else 'treated cell'} lies in window={window}. Event times run from "
            f"{events[0]:g} to {events[-1]:g}."
        )
    chosen = np.zeros((len(members), len(timing.cells)))
    for row, places in zip(chosen, members.values()):
        row[places] = 1
    total = (chosen @ timing.shares.values)[:, None]
    weights = chosen * timing.shares.values / total

    def averaged(cells: Effects) -> Effects:
        values = weights @ cells.values
        by_share = chosen * (cells.values - values[:, None]) / total
        return Effects.stack([cells, timing.shares]).transform(list(members), values, np.hstack([weights, by_share]))

    return Aggregate(effects.map(averaged), tuple(timing.cells[places[0]] for places in members.values()))
