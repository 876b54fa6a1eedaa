"""A table's content, in no format yet."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

# Control codes, overrides of the writing direction, and what XML forbids.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def one_line(text: Any) -> str:
    """Line breaks and tabs become spaces, and other control characters are spelt out, as in \\x07."""
    line = re.sub("[ \t\n\r\u2028\u2029]+", " ", str(text))
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], line).strip()


@dataclass(frozen=True)
class TableCell:
    """`value` is the number or interval that `text` shows, and `pattern` shows it alike in a spreadsheet."""

    text: str = ""
    value: float | tuple[float, float] | None = None
    pattern: str = ""
    stars: str = ""
    span: int = 1

    @property
    def shown(self) -> str:
        return self.text + self.stars


Row = Sequence[TableCell]


def words(text: Any, span: int = 1) -> TableCell:
    return TableCell(one_line(text), span=span)


def spanning(*levels: Sequence[Any]) -> list[Row]:
    """Header rows in which equal neighbours share a cell, unless a row above parts them. Labels have no title."""
    paths = list(zip(*(["" if title is None else str(title) for title in level] for level in levels)))
    rows: list[Row] = []
    for depth in range(1, len(levels) + 1):
        runs = itertools.groupby(path[:depth] for path in paths)
        rows.append([TableCell(), *(words(path[-1], len(list(run))) for path, run in runs)])
    return rows


def placed(row: Row) -> Iterator[tuple[int, TableCell]]:
    """Each cell with the column that it starts in."""
    return zip(itertools.accumulate((cell.span for cell in row), initial=0), row)


@dataclass(frozen=True)
class TablePanel:
    """Rows between two rules."""

    rows: Sequence[Row]
    heading: str = ""


@dataclass(frozen=True)
class Grid:
    """Only header cells span columns, and not those of the last header row. `align` is for all but the labels."""

    header: Sequence[Row]
    panels: Sequence[TablePanel]
    title: str = ""
    notes: Sequence[str] = ()
    align: Literal["left", "center", "right"] = "center"

    @property
    def columns(self) -> int:
        return len(self.panels[0].rows[0])

    def flat_header(self) -> list[list[str]]:
        """Each header row, with a spanning title repeated over its columns."""
        return [[cell.text for cell in row for _ in range(cell.span)] for row in self.header]

    def flat_body(self) -> Iterator[Row]:
        """Every row, with the panels' headings as rows of their own."""
        for panel in self.panels:
            if panel.heading:
                yield [TableCell(panel.heading), *[TableCell()] * (self.columns - 1)]
            yield from panel.rows

    def is_ruled(self, row: Row, cell: TableCell) -> bool:
        """Whether a header cell has a rule below it, to show which columns it covers."""
        return bool(cell.text) and any(other.span > 1 and other.text for other in row)
