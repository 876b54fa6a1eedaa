"""An effect's intervals if trends are not parallel: a column for each analysis, and a row for each M."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.errors import GRRError
from ...record.event_paths import EventPath
from ...record.trend_bounds import TrendBounds
from .entries import as_list, one_for_each
from .export import Table
from .grid import Grid, Row, TableCell, TablePanel, one_line, spanning, words
from .names import Labels
from .notes import numbered
from .numbers import check_digits, decimals_for, interval, number

_RESTRICTIONS = {
    "relative": "the gap in untreated trends may move, in each later period, by M times its largest earlier move",
    "smooth": "the slope of the gap in untreated trends may change by M a period",
}


def set_trends(
    titled: Sequence[tuple[Any, Any]],
    label: Labels,
    digits: Any,
    title: str | None,
    titles: Any,
    notes: Any,
    legend: bool,
) -> Table:
    if not all(isinstance(analysis, TrendBounds) for _, analysis in titled):
        raise GRRError("A result of trend_sensitivity() has intervals and no coefficients. Give it a table of its own.")
    if len({analysis.alpha for _, analysis in titled}) > 1:
        raise GRRError("These analyses have intervals of different levels. Give trend_sensitivity() one alpha.")
    columns = [(key, analysis, path) for key, analysis in titled for path in analysis._paths]
    names = [key for key, _, _ in columns] if titles is None else one_for_each("titles=", titles, len(columns))
    levels = [
        [label(analysis._outcome) for _, analysis, _ in columns],
        [label(path.name) for _, _, path in columns],
        *[names] * any(name is not None for name in names),
    ]
    bounds = sorted({bound for _, analysis in titled for bound in analysis.M})
    stubs = [label("Estimate"), label("Parallel trends"), *(f"M = {bound:g}" for bound in bounds), label("Breakdown M")]
    cells = [_cells(analysis, path, bounds, digits) for _, analysis, path in columns]
    rows: list[Row] = [[words(stub), *own] for stub, own in zip(stubs, zip(*cells))]
    header = spanning(*levels, [numbered([place]) for place in range(len(columns))])
    explained = _legend([analysis for _, analysis, _ in columns]) * legend
    all_notes = [note for note in map(one_line, [explained, *as_list(notes)]) if note]
    return Table(Grid(header, [TablePanel(rows[:-1]), TablePanel(rows[-1:])], one_line(title or ""), all_notes))


def _cells(analysis: TrendBounds, path: EventPath, bounds: Sequence[float], digits: Any) -> list[TableCell]:
    original = analysis.original.loc[path.name]
    decimals = decimals_for([original["std_error"]], [original["estimate"]]) if digits is None else check_digits(digits)
    robust = analysis._intervals.xs(path.name).reindex(bounds)
    breakdown = analysis._breakdowns[path.name]
    return [
        number(original["estimate"], decimals),
        interval(original["conf_low"], original["conf_high"], decimals),
        *(interval(low, high, decimals) for low, high in robust.to_numpy()),
        number(breakdown, decimals_for([breakdown])) if np.isfinite(breakdown) else TableCell("None"),
    ]


def _legend(analyses: Sequence[TrendBounds]) -> str:
    sentences = [
        f"Brackets hold {100 * (1 - analyses[0].alpha):g}% intervals, by Rambachan and Roth (2023) for each M."
    ]
    for kind, restriction in _RESTRICTIONS.items():
        places = [place for place, analysis in enumerate(analyses) if analysis.kind == kind]
        if len(places) == len(analyses):
            sentences.append(f"{restriction[0].upper()}{restriction[1:]}.")
        elif places:
            sentences.append(f"In {numbered(places)}, {restriction}.")
    return " ".join([*sentences, "The breakdown value is the smallest M whose interval holds zero."])
