"""What the reading of a column has to tell."""

from __future__ import annotations

from ..core.errors import counted, listed
from ..core.notices import Kind, Notice, warning


@warning(about="column", examples="example")
def code_read_as_numbers(column: str, example: str) -> str:
    return (
        f"Column {column!r} is read as numbers, but text such as {example!r} looks like a code. If it "
        f"holds categories, write C({column})."
    )


@warning(about="column", examples="largest")
def rounded_labels(column: str, dtype: str, largest: float) -> str:
    return (
        f"Column {column!r} holds labels as {dtype}, which cannot tell numbers near {largest:.0f} "
        "apart, so some may have merged. Read it as text or as whole numbers, as with read_csv(..., dtype=str)."
    )


@warning(about="column", examples="marks")
def marks_read_as_missing(column: str, marks: tuple[str, ...], rows: int) -> str:
    return f"Column {column!r} holds {listed(marks)} on {counted(rows, 'row')}, read as missing."


@warning(about="column")
def label_spells_missing(column: str, label: str) -> str:
    return (
        f"Column {column!r} has the label {label!r}, which counts as a value like any other. If it means "
        f"missing, use data.replace({label!r}, np.nan)."
    )


@warning(about="column", examples="labels")
def near_duplicate_labels(column: str, labels: tuple[str, ...]) -> str:
    return (
        f"Column {column!r} has labels that differ only by case or outer spaces, and they count as different: "
        f"{listed(labels, most=6)}. To merge them, use .str.strip().str.lower()."
    )


ABOUT_A_COLUMN: tuple[Kind[...], ...] = (
    code_read_as_numbers,
    rounded_labels,
    marks_read_as_missing,
    label_spells_missing,
    near_duplicate_labels,
)


def joined(one: Notice, other: Notice) -> Notice:
    """One notice for two on the same topic, about different rows of a column."""
    if one.is_a(marks_read_as_missing):
        return one.with_facts(marks=tuple(sorted({*one["marks"], *other["marks"]})), rows=one["rows"] + other["rows"])
    if one.is_a(near_duplicate_labels):
        labels = sorted({*one["labels"], *other["labels"]}, key=lambda label: (label.strip().lower(), label))
        return one.with_facts(labels=tuple(labels))
    return one
