"""What a formula's terms, and the changes made to their columns, have to tell."""

from __future__ import annotations

from ..core.notices import warning


@warning(about=("term", "column"), examples="levels")
def compared_with_absent_labels(term: str, column: str, absent: str, levels: str) -> str:
    """`absent` and `levels` are lists as they are shown."""
    return f"{term} compares {column!r} with {absent}, which it never holds: its values are {levels}."


@warning(about="column")
def dot_takes_row_numbers(column: str, spelling: str) -> str:
    """`spelling` is the column's name as a formula has it."""
    return (
        f"'.' takes {column!r} as a covariate, and it seems only to number the rows. To leave it out, write "
        f"'. - {spelling}'."
    )


@warning()
def coefficients_depend_on_other_rows() -> str:
    return (
        "m's coefficients depend on other rows, as with df.d / df.d.mean(). The standard error treats them as "
        "known; grr.att accounts for the estimated share of the treated."
    )


@warning()
def changes_depend_on_other_rows() -> str:
    return (
        "The changed rows depend on other rows, as with df.price.median(), or on chance. They are computed on the "
        "rows used, within each by= group, and the standard error treats them as known."
    )


@warning(about="column")
def changed_beyond_range(column: str, share: float) -> str:
    return (
        f"The changed {column} lies outside its observed range on {share:.0%} of the rows, where the "
        "estimate rests on the model's form alone."
    )
