"""The balance table: a paper's Table 1."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ...core.errors import GRRError, choose, counted
from ...record.balance import balance_frame
from ...record.diagnostics import by_arm
from ...record.holders import OutcomeFamily, RecordHolder, record_of
from ...record.record import Record
from ..populations import as_two_arms
from ..samples import is_weighted, target_arm, trimming
from .columns import flatten
from .entries import as_list, one_for_each
from .export import Table
from .grid import Grid, Row, TableCell, TablePanel, one_line, spanning, words
from .names import Labels, Patterns, select
from .numbers import check_digits, decimals_for_means, number
from .spreads import standard_deviations

_TITLES = {"target": "Target", "treated": "Treated", "control": "Control", "smd": "SMD", "var_ratio": "Var. ratio"}
_MEANS = ("target", "treated", "control")
_USUAL = ("treated", "control", "smd")


@dataclass(frozen=True)
class _BalanceColumn:
    """`values` is by panel and term, and `sizes` by panel: an arm's rows before weighting, its effective size after."""

    title: str
    when: str
    statistic: str
    values: dict[tuple[str, str], float]
    sizes: dict[str, float]
    spreads: dict[tuple[str, str], float]

    def agrees_with(self, other: _BalanceColumn) -> bool:
        pairs = [(value, other.values[key]) for key, value in self.values.items() if key in other.values]
        same_sizes = self.sizes.keys() == other.sizes.keys() and _close(self.sizes.values(), other.sizes.values())
        return bool(pairs) and same_sizes and _close(*zip(*pairs))


def _close(first: Any, second: Any) -> bool:
    return bool(np.allclose(list(first), list(second), rtol=1e-9, atol=1e-12, equal_nan=True))


def balance_table(
    results: Any,
    *,
    terms: str | Sequence[str] | None = None,
    data: Any = None,
    binary: Literal["std", "raw"] = "std",
    before: str | Sequence[str] | None = _USUAL,
    after: str | Sequence[str] | None = _USUAL,
    sd: bool = False,
    keep: Patterns | None = None,
    drop: Patterns | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    title: str | None = None,
    titles: Sequence[str] | None = None,
    notes: str | Sequence[str] | None = None,
    legend: bool = True,
) -> Table:
    """Covariates' means and standardised differences, before and after weighting, for one result or several.

    `before` and `after` choose among 'target', 'treated', 'control', 'smd' and 'var_ratio'. `sd` puts a standard
    deviation below each mean. Groups, arms and cells each get a panel. `terms`, `data` and `binary` are as in a
    result's `balance`, and the rest as in `grr.table`.
    """
    titled = _titled_records(results)
    label = Labels(labels)
    if titles is not None:
        titled = list(zip(one_for_each("titles=", titles, len(titled)), (record for _, record in titled)))
    wanted = {
        when: list(dict.fromkeys(choose(when, one, _TITLES) for one in as_list(asked or None)))
        for when, asked in (("before", before), ("after", after))
    }
    if not any(wanted.values()):
        raise GRRError("before= and after= are both empty, so there is nothing to show. Ask for 'smd' at least.")
    each = []
    named = []
    for place, (name, record) in enumerate(titled, 1):
        name = name if name is not None else f"({place}) {record.description.estimand}" * (len(titled) > 1)
        frame = balance_frame(record, terms, data, binary)
        spreads = standard_deviations(record, terms, data) if sd else pd.DataFrame()
        each.append(_columns(str(name), record, frame, spreads, wanted, label))
        named.append((str(name) or f"result {place}", record))
    columns = _without_repeats(each)
    if not columns:
        raise GRRError("No weights can balance the terms, so there is nothing after weighting. Ask for before='smd'.")

    keys = list(dict.fromkeys(key for column in columns for key in column.values))
    names = {term: [term] for _, term in keys}
    dropped = [] if drop is None else select(names, drop, "drop")
    shown = [term for term in (names if keep is None else select(names, keep, "keep")) if term not in dropped]
    if not shown:
        raise GRRError("keep= and drop= leave no term to show. Keep at least one.")
    fixed = None if digits is None else check_digits(digits)
    counted_what = "Units" if all(record.is_panel for _, record in titled) else "Observations"
    panels = []
    known = set(keys)
    for heading in dict.fromkeys(heading for heading, _ in keys):
        own = [term for term in shown if (heading, term) in known]
        rows = [row for term in own for row in _term_rows(columns, heading, term, fixed, label)]
        sizes = _size_rows(columns, heading, counted_what, label)
        parts = [[*rows, *sizes]] if heading else [rows, sizes]
        panels += [TablePanel(part, heading) for part in parts if part]

    records = [record for _, record in titled]
    about_samples = _sample_notes(named, shown if terms is None else [], label)
    explained = [" ".join([_legend(records, columns, binary, label), *about_samples])] if legend else []
    all_notes = [note for note in map(one_line, [*explained, *as_list(notes)]) if note]
    return Table(Grid(_header(columns, records, label), panels, one_line(title or ""), all_notes, "right"))


def _titled_records(results: Any) -> list[tuple[Any, Record]]:
    """The outcomes of a formula share their weights, unless their rows differ."""
    titled = []
    for title, result in flatten(results):
        if not isinstance(result, RecordHolder):
            raise GRRError(
                f"grr.balance_table takes results of genriesz_df, and was given a {type(result).__name__}. "
                "For weights with no outcome, use grr.balance('d ~ x1 + x2', data)."
            )
        record = record_of(result)
        if not record.description.arms:
            raise GRRError(
                f"The estimand {record.description.estimand} has no arms to compare. Its balance() gives what "
                "the weights achieve for each term."
            )
        titled.append((title, record))
    if not titled:
        raise GRRError("grr.balance_table was given no results. Pass one, or a list or a dictionary of them.")
    if len({bool(record.fits[0].target.unobserved) for _, record in titled}) > 1:
        raise GRRError(
            "Some of these results compare the arms with each other, and some with a target population. Make a "
            "balance table for each kind."
        )
    if isinstance(results, OutcomeFamily):
        frames = [balance_frame(record) for _, record in titled]
        is_shared = all(frame.equals(frames[0]) for frame in frames)
        return titled[:1] if is_shared else [(outcome, record_of(result)) for outcome, result in results.items()]
    return titled


def _columns(
    title: str,
    record: Record,
    frame: pd.DataFrame,
    spreads: pd.DataFrame,
    wanted: Mapping[str, Sequence[str]],
    label: Labels,
) -> list[_BalanceColumn]:
    if frame.empty:
        raise GRRError("This result has no covariates to tabulate. Name some, as in terms='age + educ', with data=.")
    panels = []  # each panel's heading, and its arms' rows in the table of sizes
    first = 0
    if record.fits[0].target.unobserved:
        frame = as_two_arms(frame)
    for fit in record.fits:
        arms = fit.target.arms
        for _, treated, control in fit.comparisons():
            sides = {"treated": first + treated, "control": first + control}
            if fit.target.unobserved:
                pair = label.setting(arms[treated]) * (len(arms) > 1)
                del sides["control"]
            else:
                pair = f"{label.setting(arms[treated])} against {label.setting(arms[control])}" * (len(arms) > 2)
            heading = one_line("; ".join(filter(None, (label.setting(fit.title), pair))))
            panels.append((heading, sides))
        first += len(arms)
    places = pd.factorize(frame.index.get_level_values(0))[0] if len(panels) > 1 else np.zeros(len(frame), dtype=int)
    keys = [(panels[place][0], str(term)) for place, term in zip(places, frame.index.get_level_values(-1))]
    sizes_by_arm = by_arm(record)
    columns = []
    for when, statistics in wanted.items():
        if when == "after" and not is_weighted(record):
            continue
        size = sizes_by_arm["rows" if when == "before" else "ess"].to_numpy(dtype=float)
        for statistic in statistics:
            source = "mean_target" if statistic == "target" else f"{'mean_' * (statistic in _MEANS)}{statistic}_{when}"
            sizes = {heading: size[rows[statistic]] for heading, rows in panels if statistic in rows}
            below = dict(zip(keys, spreads[source], strict=True)) if source in spreads else {}
            columns.append(_BalanceColumn(title, when, statistic, dict(zip(keys, frame[source])), sizes, below))
    return columns


def _without_repeats(each: Sequence[Sequence[_BalanceColumn]]) -> list[_BalanceColumn]:
    """Unweighted columns on which all results agree come once, first; an arm that keeps its weights is not repeated."""
    if len(each) == 1:
        return list(each[0])
    shared = {}
    for alike in zip(*each):
        first = alike[0]
        if first.when == "before" and all(one.agrees_with(other) for one in alike for other in alike):
            values = {key: value for one in alike for key, value in one.values.items()}
            spreads = {key: value for one in alike for key, value in one.spreads.items()}
            shared[first.statistic] = replace(first, title="", values=values, spreads=spreads)
    columns = list(shared.values())
    for own in each:
        unweighted = {column.statistic: column for column in own if column.when == "before"}
        for column in own:
            twin = unweighted.get(column.statistic) if column.statistic in _MEANS else None
            if not (column.statistic in shared if column.when == "before" else twin and column.agrees_with(twin)):
                columns.append(column)
    return columns


def _term_rows(
    columns: Sequence[_BalanceColumn], heading: str, term: str, digits: int | None, label: Labels
) -> list[Row]:
    values = [column.values.get((heading, term), np.nan) for column in columns]
    of_means = decimals_for_means(
        value
        for column in columns
        for (_, own), value in column.values.items()
        if own == term and column.statistic in _MEANS
    )
    decimals = [digits if digits is not None else of_means if one.statistic in _MEANS else 3 for one in columns]
    below = [number(one.spreads.get((heading, term)), own, brackets="()") for one, own in zip(columns, decimals)]
    rows: list[Row] = [[TableCell(label(term)), *map(number, values, decimals)]]
    return [*rows, [TableCell(), *below]] if any(cell.text for cell in below) else rows


def _size_rows(columns: Sequence[_BalanceColumn], heading: str, counted_what: str, label: Labels) -> list[Row]:
    rows: list[Row] = []
    for when, name in (("before", counted_what), ("after", "Effective sample size")):
        cells = [number(column.sizes.get(heading) if column.when == when else None, 0) for column in columns]
        if any(cell.text for cell in cells):
            rows.append([TableCell(label(name)), *cells])
    return rows


def _header(columns: Sequence[_BalanceColumn], records: Sequence[Record], label: Labels) -> list[Row]:
    names = dict(_TITLES)
    if all(record.stages is not None for record in records):
        instruments = {record.fits[0].target.arms for record in records}
        if len(instruments) == 1:
            names["control"], names["treated"] = map(label.setting, instruments.pop())
    if records[0].fits[0].target.unobserved:
        names |= {"treated": "Sample", "control": "Target"}
    stages = {"before": label("Unweighted"), "after": label("Weighted")}
    last = [TableCell(), *(words(label(names[column.statistic])) for column in columns)]
    if not any(column.title and column.when == "before" for column in columns):
        return [*spanning([column.title or stages[column.when] for column in columns]), last]
    return [*spanning([column.title for column in columns], [stages[column.when] for column in columns]), last]


def _sample_notes(named: Sequence[tuple[str, Record]], terms: Sequence[str], label: Labels) -> list[str]:
    """Where the columns are not what their titles lead one to expect. Of `terms`, gaps may have been filled."""
    places: dict[str, list[str]] = {}
    for name, record in named:
        filled = [
            f"{label(column)} ({counted(rows, 'row')})"
            for column, rows in record.account.filled.items()
            if any(re.search(rf"(?<!\w){re.escape(column)}(?!\w|\[missing\])", term) for term in terms)
        ]
        if trimmed := trimming(record):
            places.setdefault(f"all columns, unweighted ones too, leave out {trimmed}.", []).append(name)
        if not is_weighted(record):
            places.setdefault("no weights can balance the terms, so no column is weighted.", []).append(name)
        if filled:
            text = f"missing values of {', '.join(filled)} are filled with the overall mean, and count in every column."
            places.setdefault(text, []).append(name)
    return [
        text[0].upper() + text[1:] if len(names) == len(named) else f"For {' and '.join(names)}, {text}"
        for text, names in places.items()
    ]


def _spread(record: Record, label: Labels) -> str:
    population = record.fits[0].target.population
    arm = target_arm(record)
    if len(record.description.arms) == 1:
        return "the sample's standard deviation"
    if population is None:
        return "the arms' pooled standard deviation"
    whose = f"those with {label.setting(arm)}" if arm else "the treated" if population else "the controls"
    return f"the standard deviation of {whose}"


def _legend(records: Sequence[Record], columns: Sequence[_BalanceColumn], binary: str, label: Labels) -> str:
    spreads = {_spread(record, label) for record in records}
    spread = next(iter(spreads)) if len(spreads) == 1 else "the target arm's standard deviation (pooled for an ATE)"
    shown = {column.statistic for column in columns}
    ratio = "the sample to the target" if records[0].fits[0].target.unobserved else "the treated to the controls"
    sentences = {
        "Entries are means.": shown <= set(_MEANS),
        "Standard deviations are in parentheses.": any(column.spreads for column in columns),
        f"SMD is the difference in means, divided by {spread} before weighting.": "smd" in shown,
        "For a 0/1 term it is the difference in shares.": "smd" in shown and binary.lower() == "raw",
        f"The variance ratio is of {ratio}.": "var_ratio" in shown,
        "The effective sample size is the number of equally weighted rows that would be as precise.": any(
            column.sizes for column in columns if column.when == "after"
        ),
        "Unweighted columns use the sampling weights, and no balancing weights.": any(
            record.description.sampling_weights for record in records
        ),
        "A LATE's arms are those of its instrument.": any(record.stages is not None for record in records),
    }
    return " ".join(sentence for sentence, applies in sentences.items() if applies)
