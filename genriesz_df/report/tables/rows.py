"""Which terms of which fits share a row, and which rows are shown."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ... import messages
from ...core.errors import GRRError, listed, suggestion
from ...core.notices import issue
from .event_rows import check_reference_periods, our_spellings
from .fit_column import FitColumn
from .names import Labels, Name, Patterns, compared, factors, same_level, select


@dataclass
class TermRow:
    """`terms` holds the row's term in each column that has one. Our own spelling of it comes first."""

    spellings: list[str] = field(default_factory=list)
    terms: dict[int, str] = field(default_factory=dict)
    label: str = ""


def _parsed(term: str) -> Name:
    if len(parts := factors(term)) > 1:  # a:b is b:a
        return Name(":".join(sorted(map(compared, parts))))
    name = Name.of(term)
    return Name(compared(name.variable), None if name.level is None else same_level(name.level), name.qualifiers)


def _keys(column: FitColumn, dummies: Mapping[str, str]) -> dict[str, Name]:
    """A variable's only contrast is its dummy: d, d[T.True], C(d)[T.1] and d::1 are one term."""
    names = {term: _parsed(term) for term in column.terms.index}
    contrasts = Counter(name.variable for name in names.values() if name.level is not None)
    keys: dict[str, Name] = {}
    for term, name in names.items():
        is_only = len(column.levels) == 2 if column.treatment else contrasts[name.variable] == 1
        is_dummy = is_only and name.level == dummies.get(name.variable, "1")
        key = Name(name.variable, None, name.qualifiers) if is_dummy else name
        is_taken = key in keys.values() or (key != name and key in names.values())
        keys[term] = Name(term, None, ("as written",)) if is_taken else key
    return keys


def _check_references(columns: Sequence[FitColumn], rows: Sequence[TermRow]) -> None:
    """A level's name does not say what it is compared with, so unlike contrasts can land in one row."""
    for row in rows:
        for place, term in row.terms.items():
            if not (own := columns[place]).levels:
                continue
            control = same_level(own.levels[0])
            variable = _parsed(term).variable
            for other, other_term in row.terms.items():
                if _parsed(other_term).variable == variable and _has_other_control(columns[other], other_term, own):
                    notice = messages.unlike_contrasts(
                        row=row.label,
                        column=place + 1,
                        other_column=other + 1,
                        treatment=str(own.treatment),
                        control=control,
                    )
                    issue(notice)
                    return


def _has_other_control(column: FitColumn, term: str, ours: FitColumn) -> bool:
    name = _parsed(term)
    control, treated = map(same_level, ours.levels[:2])
    if column.levels:
        return same_level(column.levels[0]) != control
    if name.level is None:  # a slope runs from the lower value to the higher
        return control.lstrip("-").isdigit() and treated.lstrip("-").isdigit() and int(control) > int(treated)
    return Name(name.variable, control) in map(_parsed, column.terms.index)


def _all_rows(columns: Sequence[FitColumn], rename: Mapping[str, str]) -> dict[Name, TermRow]:
    dummies = {
        compared(column.treatment): same_level(column.levels[1])
        for column in columns
        if column.treatment and len(column.levels) == 2 and _parsed(column.terms.index[0]).level is None
    }
    rows: dict[Name, TermRow] = {}
    for place, column in sorted(enumerate(columns), key=lambda item: item[1].treatment is None):
        events = our_spellings(column, columns)
        keys = _keys(column, dummies) | {term: _parsed(ours) for term, ours in events.items()}
        moved = {term: _parsed(rename[term]) for term in keys if term in rename}
        if len(set(moved.values())) < len(moved):
            raise GRRError(f"rename= puts several terms of column ({place + 1}) in one row: {listed(moved)}.")
        for term, key in (keys | moved).items():
            if term in moved or key not in moved.values():
                row = rows.setdefault(key, TermRow())
                if term in events and term not in moved:
                    row.spellings.append(events[term])
                row.spellings.append(rename.get(term, term))
                row.terms[place] = term
    return _in_order_of_time(rows, columns)


def _in_order_of_time(rows: dict[Name, TermRow], columns: Sequence[FitColumn]) -> dict[Name, TermRow]:
    """An event time that only a later column has goes among the others of its effect."""
    first: dict[str, int] = {}
    ranks = {}
    for place, (key, row) in enumerate(rows.items()):
        column, term = next(iter(row.terms.items()))
        time = columns[column].event_times.get(term) if key.qualifiers and key.level is None else None
        ranks[key] = (place, 0.0) if time is None else (first.setdefault(key.variable, place), time)
    return {key: rows[key] for key in sorted(rows, key=ranks.__getitem__)}


def _of_treatment(columns: Sequence[FitColumn], rows: Mapping[Name, TermRow]) -> list[Name]:
    """Our effects, and others' terms in the same treatment. A fit with none of those shows all of its own."""
    treatments = {compared(column.treatment) for column in columns if column.treatment}
    wanted = [
        key
        for key, row in rows.items()
        if any(columns[place].treatment for place in row.terms)
        or any(_parsed(part).variable in treatments for part in factors(row.spellings[0]))
    ]
    covered = {place for key in wanted for place in rows[key].terms}
    rest = [key for key, row in rows.items() if key not in wanted and set(row.terms) - covered]
    return wanted + sorted(rest, key=lambda key: key.variable in ("Intercept", "const"))


def choose_rows(
    columns: Sequence[FitColumn],
    keep: Patterns | None,
    drop: Patterns | None,
    rename: Mapping[str, str] | None,
    labels: Labels,
) -> list[TermRow]:
    if rename is not None and not (isinstance(rename, Mapping) and all(isinstance(to, str) for to in rename.values())):
        raise GRRError("rename= must map a term to the row that it belongs in, such as {'d:post': 'd'}.")
    known = [term for column in columns for term in column.terms.index]
    for term in rename or ():
        if term not in known:
            raise GRRError(f"rename= names {term!r}, which is no fit's term.{suggestion(term, known)}")
    rows = _all_rows(columns, rename or {})
    spellings = {key: row.spellings for key, row in rows.items()}
    wanted = _of_treatment(columns, rows) if keep is None else select(spellings, keep, "keep")
    dropped = [] if drop is None else select(spellings, drop, "drop")
    chosen: list[TermRow] = []
    for row in (rows[key] for key in wanted if key not in dropped):
        row.label = labels(*row.spellings)
        twin = next((one for one in chosen if one.label == row.label and not set(one.terms) & set(row.terms)), None)
        if twin is None:
            chosen.append(row)
        else:
            twin.terms |= row.terms
    if not chosen:
        raise GRRError("keep= and drop= leave no term to show. Keep at least one.")
    _check_references(columns, chosen)
    check_reference_periods(columns, [row.terms for row in chosen])
    return chosen
