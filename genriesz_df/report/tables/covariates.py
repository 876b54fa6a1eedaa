"""The balance table: a paper's Table 1."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from ...core.errors import GRRError, choose
from ...record.balance import balance_frame
from ...record.holders import OutcomeFamily, RecordHolder, record_of
from ...record.record import Record
from .balance_columns import MEANS, BalanceColumn, columns_of, has_several_arms, without_repeats
from .balance_notes import legend_of, sample_notes
from .columns import flatten
from .entries import as_list, one_for_each
from .export import Table
from .grid import Grid, Row, TableCell, TablePanel, one_line, spanning, words
from .names import Labels, Patterns, select
from .numbers import check_digits, decimals_for_means, number
from .spreads import standard_deviations

_TITLES = {"target": "Target", "treated": "Treated", "control": "Control", "smd": "SMD", "var_ratio": "Var. ratio"}
_USUAL = ("treated", "control", "smd")


def balance_table(
    results: Any,
    *,
    terms: str | Sequence[str] | None = None,
    data: Any = None,
    binary: Literal["std", "raw"] = "std",
    before: str | Sequence[str] | None = _USUAL,
    after: str | Sequence[str] | None = _USUAL,
    sd: bool = False,
    wide: bool = False,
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
    deviation below each mean. Groups, arms and cells each get a panel, and `wide` sets several arms side by side
    instead. `terms`, `data` and `binary` are as in a result's `balance`, and the rest as in `grr.table`.
    """
    titled = _titled_records(results)
    label = Labels(labels)
    if titles is not None:
        titled = list(zip(one_for_each("titles=", titles, len(titled)), (record for _, record in titled)))
    wanted = {
        when: list(dict.fromkeys(choose(when, one, _TITLES) for one in as_list(asked or None)))
        for when, asked in (("before", before), ("after", after))
    }
    if wide and any(
        has_several_arms(record) for _, record in titled
    ):  # the control leads, as it does in a trial's table
        wanted = {
            when: sorted(own, key=lambda one: one != "control") if tuple(own) == _USUAL else own
            for when, own in wanted.items()
        }
    if not any(wanted.values()):
        raise GRRError("before= and after= are both empty, so there is nothing to show. Ask for 'smd' at least.")
    each = []
    named = []
    for place, (name, record) in enumerate(titled, 1):
        name = name if name is not None else f"({place}) {record.description.estimand}" * (len(titled) > 1)
        frame = balance_frame(record, terms, data, binary)
        spreads = standard_deviations(record, terms, data) if sd else pd.DataFrame()
        each.append(columns_of(str(name), record, frame, spreads, wanted, wide, label))
        named.append((str(name) or f"result {place}", record))
    columns = without_repeats(each)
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
    about_samples = sample_notes(named, shown if terms is None else [], label)
    explained = [" ".join([legend_of(records, columns, binary, label), *about_samples])] if legend else []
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


def _term_rows(
    columns: Sequence[BalanceColumn], heading: str, term: str, digits: int | None, label: Labels
) -> list[Row]:
    values = [column.values.get((heading, term), np.nan) for column in columns]
    of_means = decimals_for_means(
        value
        for column in columns
        for (_, own), value in column.values.items()
        if own == term and column.statistic in MEANS
    )
    decimals = [digits if digits is not None else of_means if one.statistic in MEANS else 3 for one in columns]
    below = [number(one.spreads.get((heading, term)), own, brackets="()") for one, own in zip(columns, decimals)]
    rows: list[Row] = [[TableCell(label(term)), *map(number, values, decimals)]]
    return [*rows, [TableCell(), *below]] if any(cell.text for cell in below) else rows


def _size_rows(columns: Sequence[BalanceColumn], heading: str, counted_what: str, label: Labels) -> list[Row]:
    rows: list[Row] = []
    for when, name in (("before", counted_what), ("after", "Effective sample size")):
        cells = [number(column.sizes.get(heading) if column.when == when else None, 0) for column in columns]
        if any(cell.text for cell in cells):
            rows.append([TableCell(label(name)), *cells])
    return rows


def _header(columns: Sequence[BalanceColumn], records: Sequence[Record], label: Labels) -> list[Row]:
    names = dict(_TITLES)
    arms, *other_arms = {record.fits[0].target.arms for record in records}
    if len(arms) == 2 and not other_arms:
        are_instruments = all(record.stages is not None for record in records)
        for side, arm in zip(("control", "treated"), arms):
            if are_instruments or (arm in label and _TITLES[side] not in label):
                names[side] = label.setting(arm)
    if records[0].fits[0].target.unobserved:
        names |= {"treated": "Sample", "control": "Target"}
    stages = {"before": label("Unweighted"), "after": label("Weighted")}
    titles = [label(names[column.statistic]) for column in columns]
    levels = [[column.title for column in columns], [stages[column.when] for column in columns]]
    if not any(column.title and column.when == "before" for column in columns):
        levels = [[column.title or stages[column.when] for column in columns]]
    if any(column.arm for column in columns):
        levels.append([label("Mean") if one.statistic in MEANS else title for one, title in zip(columns, titles)])
        titles = [column.arm or title for column, title in zip(columns, titles)]
    return [*spanning(*levels), [TableCell(), *map(words, titles)]]
