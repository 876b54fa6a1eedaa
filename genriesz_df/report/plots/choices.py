"""Which results, rows and comparisons a plot shows, and what it calls them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ...core.errors import GRRError, listed, suggestion
from ...results.weighting import Weighting


def named_results(results: Any) -> dict[str, Any]:
    """One result, a list, a dict or a `ResultSet`, by the name that tells each from the others."""
    if isinstance(results, Weighting):
        return {"": results}
    if isinstance(results, Mapping):
        pairs = [
            (f"{key}, {inner}" if inner else str(key), result)
            for key, value in results.items()
            for inner, result in named_results(value).items()
        ]
    elif isinstance(results, (list, tuple)):
        flat = [result for item in results for result in named_results(item).values()]
        pairs = list(zip(_distinguishing_names(flat), flat))
    else:
        raise GRRError(
            f"A plot takes a result of genriesz_df, or a list or dict of them, and got {type(results).__name__}."
        )
    if not pairs:
        raise GRRError("There are no results to plot. Pass one, or a list or dict of them.")
    if len(dict(pairs)) < len(pairs):
        raise GRRError("Two results have the same label. Give each a key of its own.")
    return dict(pairs)


def _distinguishing_names(results: Sequence[Any]) -> list[str]:
    """What differs between the calls, or else the numbers of a table's columns."""
    if len(results) == 1:
        return [""]
    facts = []
    for result in results:
        about = result._record.description
        facts.append((about.outcome, about.estimand, about.generator, about.basis, getattr(result, "_estimator", "")))
    differing = [column for column in zip(*facts) if len(set(column)) > 1]
    for count in range(1, len(differing) + 1):
        names = [", ".join(filter(None, row)) for row in zip(*differing[:count])]
        if all(names) and len(set(names)) == len(names):
            return names
    return [f"({number})" for number in range(1, len(results) + 1)]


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
