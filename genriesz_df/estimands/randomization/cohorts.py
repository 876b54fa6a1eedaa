"""Cohorts redrawn across the units or clusters of a long panel, or of repeated cross-sections."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...core.matrices import Array
from ...frames.cohorts import read_cohorts
from ...frames.periods import NEVER, Periods
from ...frames.reader import Column
from ...inference.effects import Effects
from ...inference.redrawn_statistics import DifferenceInDifferences, RedrawnCell, in_unit_scale
from ...inference.scores import Scores
from ...record.record import Record
from ...samples.adjustment import adjusted
from ...samples.arms import read_two_arms
from ...samples.levels import is_constant_within
from ...samples.panel_reading import read_panel
from ...samples.sample import Sample
from .design import Design, has_clusters
from .study import Study

Span = tuple[int, ...]  # a period, or the two between which an outcome changes


@dataclass(frozen=True)
class Observations:
    """A panel's units, or the rows of cross-sections. `rows` holds a row of the frame for each.

    `read` gives the places of those among some that are seen over a span, and their sample.
    """

    design: Design
    periods: Periods
    onset: Array
    size: Array
    rows: Array
    read: Callable[[Array, Span], tuple[Array, Sample]]


def redrawn_cohorts(study: Study) -> list[pd.DataFrame]:
    record = study.record
    observations = _panel_units(study) if record.is_panel else _cross_section_rows(study)
    by_group: dict[str, dict[str, Array]] = {}
    for name, cells in zip(record.reported.names, _cells_of_effects(record)):
        by_group.setdefault(record.fits[cells[0]].group, {})[name] = cells
    return [_in_group(study, observations, group, effects) for group, effects in by_group.items()]


def _cells_of_effects(record: Record) -> Iterator[Array]:
    """The places of the cells that each reported effect averages, found by aggregating a marker of each."""
    if record.aggregation is None:
        yield from np.arange(len(record.fits))[:, None]
        return
    cells = record.effects.names
    marker = Scores.known(np.arange(0), np.zeros((0, len(cells))))
    marked = Effects.of(cells, np.zeros(len(cells)), marker)
    averages = replace(record, effects=record.effects.map(lambda _: marked)).headline[0]
    [part] = [part for part in averages.parts or () if part.source is marker]
    yield from map(np.flatnonzero, part.loading.T[np.argsort(part.effects)])


def _in_group(study: Study, observations: Observations, group: str, effects: dict[str, Array]) -> pd.DataFrame:
    chosen = np.flatnonzero(study.in_group(group, observations.rows))
    units = observations.design.units(chosen, observations.onset[chosen])
    spans: dict[Span, int] = {}
    cells = [
        [_cell(study, observations.periods, units.assignments.label, place, spans) for place in places]
        for places in effects.values()
    ]
    totals = []
    weights = []
    for span in spans:
        seen, sample = observations.read(chosen, span)
        totals.append(units.sums(sample.weight * adjusted(sample, sample.responses[:, 0]), seen))
        weights.append(units.sums(sample.weight, seen))
    statistic = DifferenceInDifferences(
        effects=cells,
        total=in_unit_scale(np.array(totals), np.array(weights)),
        weight=np.array(weights),
        size=units.sums(observations.size[chosen]),
        studentiser=study.studentiser(units),
    )
    return study.verdicts(list(effects), observations.design, units, statistic)


def _cell(study: Study, periods: Periods, onset: Array, place: int, spans: dict[Span, int]) -> RedrawnCell:
    """A cell as the keywords of grr.did define it. `onset` is by slot, and `spans` gains those that the cell reads."""
    timing = study.record.timing
    anticipation = study.keyword("anticipation")
    cohort = 1 if timing is None else periods.names.index(timing.cells[place].cohort)
    period = 1 if timing is None else cohort - timing.cells[place].lead
    is_universal = study.keyword("base_period").lower() == "universal"
    base = cohort - 1 - anticipation if is_universal or period >= cohort else period - 1
    last = max(base, period) if str(study.keyword("comparison")).lower() == "not_yet" else len(periods) - 1
    signed = {(base, period): 1.0} if study.record.is_panel else {(period,): 1.0, (base,): -1.0}
    return RedrawnCell(
        cohort=np.flatnonzero(onset == cohort),
        controls=np.flatnonzero((onset > last + anticipation) & (onset != cohort)),
        columns=tuple((spans.setdefault(span, len(spans)), sign) for span, sign in signed.items()),
    )


def _panel_units(study: Study) -> Observations:
    """Units that are treated from the start have no untreated period to lend, and keep their place outside."""
    call = study.call
    unit = call.reader.name_of("unit", study.keyword("unit"))
    time = call.reader.name_of("time", study.keyword("time"))
    cohort = None if study.keyword("cohort") is None else call.reader.name_of("cohort", study.keyword("cohort"))
    selection = call.select(discrete=True, taken=[unit, time, *([] if cohort is None else [cohort])])
    panel = read_panel(selection, unit, time, cohort, study.keyword("control"), study.keyword("treated"))
    sources = panel.covariate_row[panel.grid]
    is_usable = ((panel.grid >= 0).sum(axis=1) > 1) & (sources >= 0).any(axis=1)
    is_usable &= panel.start > study.keyword("anticipation")
    units = np.flatnonzero(is_usable & has_clusters(np.arange(len(is_usable)), study.clusterings))
    first = panel.covariates.take(sources[units, (sources[units] >= 0).argmax(axis=1)])

    def read(chosen: Array, span: Span) -> tuple[Array, Sample]:
        base, period = span
        seen = panel.seen_in(units[chosen], base, period)
        return np.searchsorted(units[chosen], seen), panel.changes(seen, NEVER, [(base, period)])

    return Observations(
        design=Design.of(panel.onset[units], units, study.clusterings, "units", first.levels),
        periods=panel.periods,
        onset=panel.onset[units],
        size=first.weight,
        rows=first.position,
        read=read,
    )


def _cross_section_rows(study: Study) -> Observations:
    call = study.call
    time = call.reader.name_of("time", study.keyword("time"))
    cohort = None if study.keyword("cohort") is None else call.reader.name_of("cohort", study.keyword("cohort"))
    selection = call.select(True, [Column(time, as_labels=True)], taken=[] if cohort is None else [cohort])
    sample, _ = call.cross_section(selection, discrete=True)
    periods = Periods.read(call.reader, time, sample.position)
    if cohort is None:
        arms = read_two_arms(sample.model.treatment, sample.treatment, *map(study.keyword, ("control", "treated")))
        onset = np.where(arms.codes(sample.treatment) == 1, 1, NEVER)
    else:
        onset = read_cohorts(cohort, call.reader.labels(cohort)[sample.position], periods, call.log)
    usable = np.flatnonzero((onset > study.keyword("anticipation")) & has_clusters(sample.position, study.clusterings))
    sample = sample.take(usable)
    period = periods.codes[sample.position]
    design = Design.of(onset[usable], sample.position, study.clusterings, "rows", sample.levels)
    if is_constant_within(design.unit, period):
        within = f"{design.words} {'and' if sample.levels else 'within'} {time.rstrip('=')}"
        design = replace(design, stratum=design.stratum * len(periods) + period, words=within)

    def read(chosen: Array, span: Span) -> tuple[Array, Sample]:
        seen = np.flatnonzero(period[chosen] == span[0])
        return seen, sample.take(chosen[seen])

    return Observations(design, periods, onset[usable], sample.weight, sample.position, read)
