"""The sentences below a balance table."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ...core.errors import counted
from ...record.record import Record
from ..samples import is_weighted, target_arm, trimming
from .balance_columns import MEANS, BalanceColumn, has_several_arms
from .names import Labels


def sample_notes(named: Sequence[tuple[str, Record]], terms: Sequence[str], label: Labels) -> list[str]:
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


def _references(records: Sequence[Record], label: Labels) -> list[str]:
    """Side by side, a difference is headed by one of its two arms."""
    sentences = []
    for record in filter(has_several_arms, records):
        fit = record.fits[0]
        (_, treated, control), *_, (_, last, _) = fit.comparisons()
        if fit.target.unobserved:
            sentences.append("Each arm is compared with the target.")
        elif treated == last:
            sentences.append(f"Differences are {label.setting(fit.target.arms[treated])} less each arm.")
        else:
            sentences.append(f"Each arm is compared with {label.setting(fit.target.arms[control])}.")
    return sentences


def legend_of(records: Sequence[Record], columns: Sequence[BalanceColumn], binary: str, label: Labels) -> str:
    spreads = {_spread(record, label) for record in records}
    spread = next(iter(spreads)) if len(spreads) == 1 else "the target arm's standard deviation (pooled for an ATE)"
    shown = {column.statistic for column in columns}
    is_wide = any(column.arm for column in columns)
    ratio = "the sample to the target" if records[0].fits[0].target.unobserved else "the treated to the controls"
    sentences = {
        "Entries are means.": shown <= set(MEANS),
        "Standard deviations are in parentheses.": any(column.spreads for column in columns),
        f"SMD is the difference in means, divided by {spread} before weighting.": "smd" in shown,
        **dict.fromkeys(_references(records, label), is_wide and bool(shown - set(MEANS))),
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
