"""The regression table: a column for each fit, with its statistics and its footer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import GRRError, choose, counted
from ...core.matrices import Array
from ...postestimation.combination import combined
from ...postestimation.joint_tests import adjusted_p_values
from ...postestimation.trend_bounds import EventPath, TrendBounds
from ...record.record import OutcomeFamily, Record, RecordHolder, record_of
from .columns import flatten, read, with_covariates
from .export import Table
from .grid import (
    Decimals,
    FitColumn,
    Grid,
    Row,
    TableCell,
    TablePanel,
    as_list,
    check_digits,
    confidence_set,
    decimals_for,
    interval,
    number,
    one_for_each,
    one_line,
    spanning,
    words,
)
from .names import Labels, Patterns, with_part_labels
from .notes import covariances, gaps, glossary, methods, numbered, populations, ratios, remedies
from .rows import TermRow, choose_decimals, choose_rows, own_rows

# The statistics that stand below an estimate.


_PLAIN = {"se": "standard errors", "ci": "{level:g}% confidence intervals", "t": "test statistics", "p": "p-values"}
_ADJUSTED = {
    "holm": "Holm p-values",
    "romano_wolf": "Romano–Wolf p-values",
    "fdr_bh": "Benjamini–Hochberg q-values",
    "fdr_by": "Benjamini–Yekutieli q-values",
}
_BRACKETS = {"()": "parentheses", "[]": "brackets", "{}": "braces", "<>": "angle brackets"}
# The defaults of adjusted_pvalues, so that the table prints what that returns.
_REPS = 1999
_SEED = 0


def read_show(show: Any) -> dict[str, str]:
    """Each statistic with its brackets, no two of which are alike."""
    kinds = list(dict.fromkeys(choose("show", kind, _PLAIN | _ADJUSTED) for kind in as_list(show or None)))
    if len(kinds) > len(_BRACKETS):
        raise GRRError(
            f"show= has {len(kinds)} statistics, and brackets can tell {len(_BRACKETS)} apart. Ask for fewer."
        )
    free = (brackets for brackets in _BRACKETS if brackets != "[]" or "ci" not in kinds)
    return {kind: "[]" if kind == "ci" else next(free) for kind in kinds}


def with_adjusted(
    columns: Sequence[FitColumn], fits: Sequence[Any], results: Any, below: Mapping[str, str]
) -> list[FitColumn]:
    """The columns with the adjusted p-values that `below` asks for. All our effects are one family, hidden ones too."""
    records = {place: record_of(fits[place]) for place in _family(columns, fits)}
    adjusted = list(columns)
    for method in (kind for kind in below if kind in _ADJUSTED):
        if not records:
            raise GRRError(f"show={method!r} adjusts effects of genriesz_df, and this table has none. Use show='p'.")
        values = _adjusted(list(records.values()), method, isinstance(results, OutcomeFamily))
        ends = np.cumsum([len(columns[place].terms) for place in records])
        by_place = dict(zip(records, np.split(values, ends[:-1])))
        adjusted = [
            replace(column, terms=column.terms.assign(**{method: by_place.get(place, np.nan)}))
            for place, column in enumerate(adjusted)
        ]
    return adjusted


def _family(columns: Sequence[FitColumn], fits: Sequence[Any]) -> list[int]:
    return [place for place, fit in enumerate(fits) if isinstance(fit, RecordHolder) and not columns[place].holds_means]


def _adjusted(records: list[Record], method: str, share_a_call: bool) -> Array:
    if method == "romano_wolf" and len(records) > 1 and not share_a_call:
        try:
            records = [combined({numbered([place]): record for place, record in enumerate(records)}, None)]
        except GRRError as error:
            raise GRRError(
                "show='romano_wolf' needs the columns' joint covariance, so they must be results that grr.combine "
                "takes: on one frame, with one kind of standard error. Use show='holm', which needs only p-values."
            ) from error
    return adjusted_p_values(records, method, _REPS, _SEED)


def stack(
    term: pd.Series, decimals: Decimals, marks: Sequence[tuple[float, str]], below: Mapping[str, str]
) -> list[TableCell]:
    """An estimate with its stars, and then what stands below it."""
    symbol = next((symbol for level, symbol in reversed(marks) if term["p"] < level), "")
    return [
        number(term["estimate"], decimals, symbol),
        *(
            interval(term["low"], term["high"], decimals)
            if kind == "ci"
            else number(term[kind], {"se": decimals, "t": 2}.get(kind, 3), brackets=brackets)
            for kind, brackets in below.items()
        ),
    ]


def uncertainty_note(below: Mapping[str, str], alpha: float, kinds: str) -> str:
    if kinds and list(below) == ["se"]:
        return f"Standard errors, in parentheses, are {kinds}."
    text = ", ".join(
        f"{(_PLAIN | _ADJUSTED)[kind].format(level=100 * (1 - alpha))} in {_BRACKETS[brackets]}"
        for kind, brackets in below.items()
    )
    sentences = [
        text if text.startswith("p-") else text[:1].upper() + text[1:],
        kinds and f"Standard errors are {kinds}",
    ]
    return " ".join(f"{sentence}." for sentence in sentences if sentence)


def family_note(columns: Sequence[FitColumn], fits: Sequence[Any], below: Mapping[str, str], has_stars: bool) -> str:
    if not set(below) & set(_ADJUSTED):
        return ""
    places = _family(columns, fits)
    effects = counted(sum(len(columns[place].terms) for place in places), "effect")
    where = f" in {numbered(places)}" * (len(places) < len(fits))
    return f"The adjustment for multiple testing covers {effects}{where}{'; stars are unadjusted' * has_stars}."


# The rows below a regression table's estimates.


# Each entry of footer= gives these facts a row, where any column has them.
FOOTER = {
    "estimand": {"estimand": "Estimand"},
    "estimator": {"estimator": "Estimator"},
    "generator": {"generator": "Generator"},
    "outcome_model": {"outcome_model": "Outcome model"},
    "fixed_effects": {"fixed_effects": "Fixed effects"},
    "sampling_weights": {"sampling_weights": "Sampling weights"},
    "control_mean": {"control_mean": "Control mean"},
    "nobs": {"nobs": "Observations", "observed": "Observations with an outcome", "units": "Units"},
    "bandwidth": {
        "bandwidth": "Bandwidth",
        "within_below": "Observations below, within it",
        "within_above": "Observations above, within it",
        "smoothness": "Bound on curvature",
    },
    "treated": {"treated": "Treated", "treated_observed": "Treated with an outcome", "treated_units": "Treated units"},
    "clusters": {"clusters": "Clusters"},
    "ess": {
        "ess_treated": "Effective sample size, treated",
        "ess_control": "Effective sample size, control",
        "ess": "Effective sample size, total",
    },
    "smd": {"smd": "Largest SMD"},
    "first_stage": {"first_stage": "First stage", "first_stage_se": ""},
    "first_stage_f": {"first_stage_f": "First-stage F"},
    "anderson_rubin": {"anderson_rubin": "Anderson–Rubin set"},
    "cov_type": {"cov_type": "Standard errors"},
    "r2": {"r2": "R²", "within_r2": "Within R²"},
}
SHORT = "short"
_SHORT_ENTRIES = ("fixed_effects", "control_mean", "first_stage_f", "nobs", "bandwidth", "clusters")
_ON_REQUEST = ("outcome_model", "first_stage", "anderson_rubin", "cov_type", "r2")
_DECIMALS = {"smd": 3, "r2": 3, "within_r2": 3, "first_stage": 3, "first_stage_f": 1}


def _fact(name: str, value: Any, decimals: Decimals, labels: Labels) -> TableCell:
    if isinstance(value, list) and name == "fixed_effects":
        return words(", ".join(map(labels, value)))
    if isinstance(value, list):
        return number(value[0], 0) if len(value) == 1 else TableCell(" × ".join(f"{count:,}" for count in value))
    if name == "anderson_rubin" and value is not None:
        return confidence_set(value, decimals)
    if name == "first_stage_se":
        return number(value, _DECIMALS["first_stage"], brackets="()")
    if isinstance(value, bool):
        return TableCell("Yes" if value else "No")
    if isinstance(value, str):
        return words(value)
    return number(value, decimals if name == "control_mean" else _DECIMALS.get(name, 0))


def read_footer(footer: Any) -> list[str]:
    if footer is None or footer is True:
        return [entry for entry in FOOTER if entry not in _ON_REQUEST]
    return [] if footer is False else [choose("footer", entry, [SHORT, *FOOTER]) for entry in as_list(footer)]


def with_first_stages(columns: Sequence[FitColumn], footer: Sequence[str]) -> list[FitColumn]:
    """Another package's first stage may cost a regression, so it is read only for a footer that names it."""
    is_asked = bool({SHORT, "first_stage_f"} & set(footer))
    return [
        replace(column, facts=column.facts | {"first_stage_f": column.first_stage_f()})
        if is_asked and column.first_stage_f
        else column
        for column in columns
    ]


def with_journal_facts(columns: Sequence[FitColumn], footer: Sequence[str]) -> list[FitColumn]:
    """The short footer has a paper's words, where the others have those of the fit's package."""
    return [replace(one, facts=one.facts | one.journal_facts) if SHORT in footer else one for one in columns]


def fact_rows(
    columns: Sequence[FitColumn], footer: Sequence[str], decimals: Sequence[Decimals], labels: Labels, has_legend: bool
) -> dict[str, list[TableCell]]:
    # Without a legend, only the estimand's row can say that a sample was trimmed.
    is_untold = not has_legend and any(column.facts.get("trimming") for column in columns)
    short = ("estimand",) * is_untold + _SHORT_ENTRIES
    rows = {}
    for entry in (one for asked in footer for one in (short if asked == SHORT else [asked])):
        for name, title in FOOTER[entry].items():
            cells = [_fact(name, column.facts.get(name), own, labels) for column, own in zip(columns, decimals)]
            if any(column.facts.get(name) is not False and cell.text for column, cell in zip(columns, cells)):
                rows[name] = [TableCell(labels(title)), *cells]
    return rows


# An effect's intervals if trends are not parallel: a column for each analysis, and a row for each M.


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


# The regression table: a column for each fit.


def table(
    results: Any,
    *,
    keep: Patterns | None = None,
    drop: Patterns | None = None,
    rename: Mapping[str, str] | None = None,
    labels: Mapping[str, str] | None = None,
    stars: bool | Sequence[float] | Mapping[float, str] | None = True,
    show: str | Sequence[str] | None = "se",
    alpha: float = 0.05,
    digits: int | Sequence[int] | None = None,
    title: str | None = None,
    titles: Sequence[str] | None = None,
    groups: Mapping[str, int] | Sequence[str | None] | None = None,
    rows: Mapping[str, Any] | None = None,
    footer: bool | str | Sequence[str] = True,
    notes: str | Sequence[str] | None = None,
    legend: bool = True,
) -> Table:
    """A paper's regression table, with fits of statsmodels, linearmodels and pyfixest beside ours.

    `results` is a result, a list, or a dictionary whose keys are the columns' titles. Results of
    `trend_sensitivity` make a table of their intervals.

    keep, drop: terms by name, by variable, with * for any text, or by compiled regular expression. By default only
        the treatment's terms are shown, and keep='*' shows all.
    rename: puts a term in another's row, as in {'d:post': 'd'}.
    labels: for terms, variables, outcomes and the footer's rows.
    stars: False, p-values such as (0.05, 0.01), or p-values with their symbols.
    show: what stands below an estimate: 'se', 'ci' (at level 1 − `alpha`), 't', 'p', a list of these, or None.
        'holm', 'romano_wolf', 'fdr_bh' and 'fdr_by' are p-values adjusted over all effects of our results in the table.
    digits: decimals, for all columns or for each. By default they suit each outcome's standard errors.
    title, titles, groups: the caption; a title for each column; and headings over several, as in {'OLS': 2, 'ATT': 3}.
    rows: rows of your own. Each label maps to a list, to one value for all, to a function of the fit, or to a Series
        or dictionary by the columns' titles or outcomes.
    footer: 'short', as a journal prints it, with the method in the notes; False; or some of 'short', 'estimand',
        'estimator', 'generator', 'outcome_model', 'fixed_effects', 'sampling_weights', 'control_mean', 'nobs',
        'bandwidth', 'treated', 'clusters', 'ess', 'smd', 'first_stage', 'first_stage_f', 'anderson_rubin', 'cov_type'
        and 'r2'.
    notes, legend: your notes, and whether the one on standard errors and stars comes before them.
    """
    if not (isinstance(alpha, Real) and 0 < alpha < 1):
        raise GRRError(f"alpha={alpha!r} must lie between 0 and 1: 0.05 gives 95% intervals.")
    titled = list(flatten(results))
    if not titled:
        raise GRRError("grr.table was given no results. Pass a result, or a list or a dictionary of them.")
    label = Labels(labels)
    if any(isinstance(fit, TrendBounds) for _, fit in titled):
        if any(option is not None for option in (keep, drop, rename, groups, rows)):
            raise GRRError("A table of trend_sensitivity() takes only labels, digits, title, titles, notes and legend.")
        return set_trends(titled, label, digits, title, titles, notes, legend)
    found = [(key, fit, column) for key, fit in titled for column in read(fit, alpha)]
    keys = [key for key, _, _ in found]
    fits = [fit for _, fit, _ in found]
    columns = [column for _, _, column in found]
    marks = _marks(stars) * (not all(column.holds_means for column in columns))
    below = read_show(show)
    entries = read_footer(footer)
    columns = with_adjusted(columns, fits, results, below)
    on_family = family_note(columns, fits, below, bool(marks))
    if keep is not None:
        columns = [with_covariates(column, fit, alpha) for column, fit in zip(columns, fits)]
    if (footer is None or footer is True or SHORT in entries) and any(
        one.treatment and "r2" in one.facts for one in columns
    ):
        entries = [*entries, "r2"]
    records = [record_of(fit) for fit in fits if isinstance(fit, RecordHolder)]
    term_rows = choose_rows(columns, keep, drop, rename, Labels(with_part_labels(labels, records)))
    decimals = choose_decimals(columns, term_rows, digits)

    body: list[Row] = []
    for row, own in zip(term_rows, decimals):
        stacks = [
            stack(column.terms.loc[row.terms[place]], own[place], [] if column.holds_means else marks, below)
            if place in row.terms
            else [TableCell()] * (1 + len(below))
            for place, column in enumerate(columns)
        ]
        body += [[TableCell("" if line else row.label), *cells] for line, cells in enumerate(zip(*stacks))]
    of_outcome = [
        next((own[place] for row, own in zip(term_rows, decimals) if place in row.terms), 3)
        for place in range(len(columns))
    ]
    if footer is not None and footer is not True:
        columns = with_journal_facts(with_first_stages(columns, entries), entries)
    facts = fact_rows(columns, entries, of_outcome, label, legend)
    outcomes = [column.outcome for column in columns]
    names = keys if titles is None else one_for_each("titles=", titles, len(columns))
    headings = [label(outcome) for outcome in outcomes]
    added = own_rows(rows, fits, columns, [names, keys, outcomes, headings], term_rows)
    panels = [TablePanel(part) for part in (body, [*added, *facts.values()]) if part]

    header = _header(headings, names, groups)
    sentences = [
        *(methods(columns, label) if SHORT in entries else ()),
        gaps(columns, label),
        uncertainty_note(below, alpha, covariances(columns, label) if below or marks else ""),
        on_family,
        *(ratios(columns) if marks or set(below) - {"se"} else ()),
        _hidden_note(columns, term_rows),
        *(remedies(columns) if below or marks else ()),
        *populations(columns, label),
        *glossary(facts, columns, alpha),
    ]
    key = ", ".join(f"{symbol} p < {level:g}" for level, symbol in marks) + "." * bool(marks)
    explained = [" ".join(filter(None, sentences)), key] if legend else []
    all_notes = [*explained, *map(one_line, as_list(notes))]
    return Table(Grid(header, panels, one_line(title or ""), [note for note in all_notes if note]))


def _marks(stars: Any) -> list[tuple[float, str]]:
    """Each threshold with its symbol, from the weakest."""
    if stars is None or stars is False:
        return []
    levels = [0.1, 0.05, 0.01] if stars is True else as_list(stars)
    if not all(isinstance(level, Real) and 0 < float(level) < 1 for level in levels) or len(set(levels)) < len(levels):
        raise GRRError(
            f"stars={stars!r} must be False, different p-values such as (0.05, 0.01), or p-values with their symbols, "
            "such as {0.1: '+', 0.05: '*'}."
        )
    ranked = enumerate(sorted(levels, reverse=True), 1)
    return [(level, one_line(stars[level]) if isinstance(stars, Mapping) else "*" * count) for count, level in ranked]


def _header(outcomes: Sequence[str], titles: Sequence[Any], groups: Any) -> list[Row]:
    """Of the groups, the outcomes and the titles, those with wider spans go higher."""
    if isinstance(groups, Mapping):
        if not all(isinstance(count, Integral) and int(count) > 0 for count in groups.values()):
            raise GRRError("groups= must map each heading to its number of columns, such as {'OLS': 2, 'ATT': 3}.")
        groups = [name for name, count in groups.items() for _ in range(count)]
    grouped = [] if groups is None else one_for_each("groups=", groups, len(outcomes))
    levels = [level for level in (grouped, outcomes, titles) if any(level_title is not None for level_title in level)]
    levels.sort(key=lambda level: len(spanning(level)[0]))
    return spanning(*levels, [numbered([place]) for place in range(len(outcomes))])


def _hidden_note(columns: Sequence[FitColumn], rows: Sequence[TermRow]) -> str:
    places = [
        place
        for place, column in enumerate(columns)
        if column.facts.get("has_covariates")
        or set(column.terms.index) - {"Intercept", "const"} - {row.terms.get(place) for row in rows}
    ]
    return f"Other coefficients of {numbered(places)} are not shown." if places else ""
