"""The regression table: a column for each fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

from ...core.errors import GRRError
from ...record.holders import RecordHolder, record_of
from ...record.trend_bounds import TrendBounds
from .below import family_note, read_show, stack, uncertainty_note, with_adjusted
from .columns import flatten, read
from .digits import choose_decimals
from .entries import as_list, one_for_each
from .export import Table
from .fit_column import FitColumn
from .footer import SHORT, fact_rows, read_footer, with_first_stages, with_journal_facts
from .grid import Grid, Row, TableCell, TablePanel, one_line, spanning
from .names import Labels, Patterns
from .notes import covariances, gaps, glossary, methods, numbered, populations, ratios
from .own_rows import own_rows
from .parts import with_part_labels
from .rows import TermRow, choose_rows
from .trends import set_trends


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
        'treated', 'clusters', 'ess', 'smd', 'first_stage', 'first_stage_f', 'anderson_rubin', 'cov_type' and 'r2'.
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
        family_note(columns, fits, below, bool(marks)),
        *(ratios(columns) if marks or set(below) - {"se"} else ()),
        _hidden_note(columns, term_rows),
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
        if set(column.terms.index) - {"Intercept", "const"} - {row.terms.get(place) for row in rows}
    ]
    return f"Other coefficients of {numbered(places)} are not shown." if places else ""
