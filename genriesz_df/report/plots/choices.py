"""Which results, rows and comparisons a plot shows, and what it calls them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, ValuesView
from typing import Any, NoReturn

from ...core.errors import GRRError, listed, suggestion
from ...record.holders import RecordHolder, record_of
from ...record.record import Record
from ..tables.fit_column import FitColumn
from ..tables.foreign import package_of, read_foreign


def named_records(results: Any) -> dict[str, Record]:
    """The records of one result, a list, a dict or a `ResultSet`, by the name that tells each from the others."""

    def refuse(other: Any) -> NoReturn:
        raise GRRError(
            f"A plot takes a result of genriesz_df, or a list or dict of them, and got {type(other).__name__}."
        )

    return _named(results, refuse)


def named_fits(results: Any, alpha: float) -> dict[str, Record | FitColumn]:
    """The same, with other packages' fits among them."""
    return _named(results, lambda fit: read_foreign(fit, alpha, "grr.plot_estimates"))


def _named(results: Any, read_other: Callable[[Any], FitColumn]) -> dict[str, Any]:
    if isinstance(results, RecordHolder):
        return {"": record_of(results)}
    if package_of(results) == "pyfixest" and hasattr(results, "to_list"):
        results = results.to_list()
    if isinstance(results, Mapping):
        pairs = [
            (f"{key}, {inner}" if inner else str(key), fit)
            for key, value in results.items()
            for inner, fit in _named(value, read_other).items()
        ]
    elif isinstance(results, (list, tuple, Iterator, ValuesView)):
        flat = [fit for item in results for fit in _named(item, read_other).values()]
        pairs = list(zip(_distinguishing_names(flat), flat))
    else:
        return {"": read_other(results)}
    if not pairs:
        raise GRRError("There are no results to plot. Pass one, or a list or dict of them.")
    if len(dict(pairs)) < len(pairs):
        raise GRRError("Two results have the same label. Give each a key of its own.")
    return dict(pairs)


def _distinguishing_names(records: Sequence[Record | FitColumn]) -> list[str]:
    """What differs between the calls, or else the numbers of a table's columns."""
    if len(records) == 1:
        return [""]
    facts = []
    for record in records:
        if isinstance(record, FitColumn):
            facts.append((record.outcome, str(record.facts.get("estimand") or record.facts["estimator"]), "", "", ""))
            continue
        about = record.description
        estimator = "" if record.covariance is None else record.estimator
        facts.append((about.outcome, about.estimand, about.generator, about.basis, estimator))
    differing = [column for column in zip(*facts) if len(set(column)) > 1]
    for count in range(1, len(differing) + 1):
        names = [", ".join(filter(None, row)) for row in zip(*differing[:count])]
        if all(names) and len(set(names)) == len(names):
            return names
    return [f"({number})" for number in range(1, len(records) + 1)]


def chosen(keyword: str, wanted: Any, available: Iterable[str]) -> list[str]:
    """The names that `wanted` lists, in its order; for None, all."""
    available = list(dict.fromkeys(available))
    if wanted is None:
        return available
    names = list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    there = f"There are {listed(filter(None, available), most=8)}." if any(available) else "Leave it out."
    if not names:
        raise GRRError(f"{keyword}= is empty. {there}")
    for name in names:
        if name not in available:
            raise GRRError(f"{keyword}={name!r} is not in the results.{suggestion(name, available)} {there}")
    return list(dict.fromkeys(names))
