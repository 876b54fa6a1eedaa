"""Rows that were dropped, and columns that may not be what their names say."""

from __future__ import annotations

from ..core.errors import listed
from ..core.notices import warning


def gaps_by_column(by_column: tuple[tuple[str, int], ...]) -> str:
    """The columns with most gaps, and the count of each."""
    ranked = sorted(by_column, key=lambda item: -item[1])
    return listed([f"{name}: {rows:,}" for name, rows in ranked], most=8, quote=False)


def _way_out_of_gaps(indicator_helps: bool, reweighting_helps: bool, has_target: bool) -> str:
    """With `has_target`, the population lies outside the data, and dropping rows does not change it."""
    if has_target:
        return "The complete rows are weighted to the target."
    advice = " missing='indicator' keeps those that lack only covariates." * indicator_helps
    advice += " missing='reweight' keeps those that lack only the outcome." * reweighting_helps
    return f"The estimate is for the complete rows.{advice}"


@warning()
def many_rows_dropped(
    dropped: int,
    rows: int,
    by_column: tuple[tuple[str, int], ...],
    indicator_helps: bool,
    reweighting_helps: bool = False,
    has_target: bool = False,
) -> str:
    way_out = _way_out_of_gaps(indicator_helps, reweighting_helps, has_target)
    return (
        f"{dropped:,} of {rows:,} rows ({dropped / rows:.0%}) were dropped for "
        f"missing values ({gaps_by_column(by_column)}). {way_out}"
    )


@warning()
def rows_dropped_unevenly(
    share_by_arm: tuple[tuple[str, float], ...],
    indicator_helps: bool,
    reweighting_helps: bool = False,
    has_target: bool = False,
) -> str:
    shares = ", ".join(f"{share:.0%} of {arm}" for arm, share in share_by_arm)
    way_out = _way_out_of_gaps(indicator_helps, reweighting_helps, has_target)
    return f"Rows dropped for missing values fall unevenly on the arms: {shares}. {way_out}"


@warning(about="column")
def unrecorded_in_period(column: str, period: str, missing: int, rows: int) -> str:
    """A covariate of repeated cross-sections is `missing` on nearly all the `rows` of a period."""
    return (
        f"{column} is missing on {missing:,} of the {rows:,} rows with {period}, so the "
        "periods cannot be balanced on it. Take it out of the terms: repeated cross-sections need a covariate in "
        "both periods."
    )


@warning(examples="index_value")
def shifted_columns(column: str, index_value: str) -> str:
    """The last column is empty and the index holds data. Both are given as the user would type them."""
    return (
        f"The last column, {column}, is empty, and the index holds values such as {index_value}. If "
        "the file's rows end in a separator, every column has the wrong name: use read_csv(..., index_col=False)."
    )


@warning(about="term")
def held_function_of_treatment(term: str, treatment: str) -> str:
    return (
        f"The term {term} looks like a function of the treatment {treatment}, but it is held "
        f"fixed while that moves. If it is one, write it in the formula, as in I({treatment}**2)."
    )
