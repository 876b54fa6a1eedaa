"""statsmodels' Summary, made of grids that escape the user's text; and the kinds of grid in it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from ...core.notices import Notice
from ..tables import latex
from ..tables import text as plain
from ..tables import text as web
from ..tables.grid import Decimals, Grid, TableCell, TablePanel, decimals_for, number, one_line, words
from ..tables.latex import Escaper

# statsmodels' Summary, made of grids: its own formats escape too little, and have no common width.


WIDTH = 88
_ROWS_ON_A_PAGE = 36


class Section(SimpleTable):
    """One table of a summary. `data` and indexing are statsmodels'."""

    def __init__(self, grid: Grid, rule: str) -> None:
        rows = list(grid.flat_body())
        headers = grid.flat_header()[-1][1:] if grid.header else None
        cells = [[cell.shown for cell in row[1:]] for row in rows]
        super().__init__(cells, headers, [row[0].text for row in rows], title=grid.title)
        self._content = grid
        self._rule = rule

    @property
    def _grid(self) -> Grid:
        return replace(self._content, title=one_line(self.title or ""))

    def as_text(self, **_: Any) -> str:
        return plain.as_text(self._grid, WIDTH, self._rule)

    def as_csv(self, **_: Any) -> str:
        return plain.as_csv(self._grid)

    def as_html(self, **_: Any) -> str:
        return web.element(self._grid, "width:100%")

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        return self._latex(Escaper())

    def _latex(self, escape: Escaper) -> str:
        """As wide as the line. A tabular cannot break, so a long one comes in parts."""
        grid = self._grid
        rows = list(grid.flat_body())
        if grid.align == "left":
            columns = r"p{.3\linewidth}p{\dimexpr.7\linewidth-4\tabcolsep}"
        else:
            is_long = max(len(row[0].text) for row in rows) > 30
            columns = (r"p{.3\linewidth}" if is_long else "l") + r"@{\extracolsep{\fill}}" + "r" * (grid.columns - 1)
        parts = [
            latex.tabular(replace(grid, panels=[TablePanel(part)]), escape, columns, r"\linewidth")
            for part in (rows[first : first + _ROWS_ON_A_PAGE] for first in range(0, len(rows), _ROWS_ON_A_PAGE))
        ]
        title = rf"\noindent\textbf{{{escape(grid.title)}}}\par\nopagebreak\smallskip"
        return "\n".join([title, *(rf"\noindent{{\small{part}}}\par\medskip" for part in parts)])


class SummaryReport(Summary):
    """`tables` and `extra_txt` can be changed and added to, as in statsmodels."""

    def __init__(self, grids: Sequence[Grid], lines: Sequence[str]) -> None:
        super().__init__()
        self.tables.extend(Section(grid, "-" if place else "=") for place, grid in enumerate(grids))
        if lines:
            self.add_extra_txt([one_line(line) for line in lines])

    @property
    def _lines(self) -> list[str]:
        return [one_line(line) for line in (self.extra_txt or "").splitlines()]

    def as_text(self) -> str:
        tables = "\n\n".join(table.as_text() for table in self.tables)
        lines = [part for line in self._lines for part in plain.wrapped(line, WIDTH, "  " * line.startswith("- "))]
        return "\n".join([tables, "=" * WIDTH, *lines])

    def as_csv(self) -> str:
        notes = plain.csv_of(([TableCell(line.removeprefix("- "))] for line in self._lines), 1)
        return "\n".join([*(table.as_csv() for table in self.tables), notes])

    def as_html(self) -> str:
        def paragraph(line: str) -> str:
            style = "display:list-item;margin-left:1.5em" if line.startswith("- ") else "font-weight:bold"
            return f'<div style="font-size:90%;{style}">{web.escape(line.removeprefix("- "))}</div>'

        parts = [*(table.as_html() for table in self.tables), *map(paragraph, self._lines)]
        return web.without_mathematics("\n".join(parts), "max-width:48em;min-width:min-content")

    def as_latex(self) -> str:
        """Needs booktabs."""
        escape = Escaper()
        text = self._latex(escape)
        escape.tell()
        return text

    def _latex(self, escape: Escaper) -> str:
        tables = [one._latex(escape) if isinstance(one, Section) else one.as_latex_tabular() for one in self.tables]
        return "\n".join([*tables, *(rf"{{\footnotesize\noindent {escape(line)}\par}}" for line in self._lines)])

    def _repr_latex_(self) -> str:
        return self._latex(Escaper())  # a notebook asks for this unbidden, so it does not warn

    def __repr__(self) -> str:
        return self.as_text()


# The kinds of table that a summary is made of.


def number_grid(title: str, labels: Iterable[Any], columns: Mapping[str, Sequence[TableCell]]) -> Grid:
    rows = [[words(label), *cells] for label, *cells in zip(labels, *columns.values())]
    return Grid([[TableCell(), *map(TableCell, columns)]], [TablePanel(rows)], one_line(title), align="right")


def fact_grid(title: str, facts: Mapping[str, str]) -> Grid:
    rows = [[words(name), words(text)] for name, text in facts.items() if text]
    return Grid([], [TablePanel(rows)], one_line(title), align="left")


def numbers(values: Iterable[float], decimals: Decimals) -> list[TableCell]:
    return [number(value, decimals) for value in values]


def summary_decimals(errors: Any, estimates: Any) -> Decimals:
    """One more than a paper's table has, and powers of ten where billions would not fit the line."""
    decimals = decimals_for(errors, estimates)
    if decimals is None or np.max(np.abs(estimates) + 2 * errors) >= 1e9:
        return None
    return decimals + bool(np.min(errors) < 1000)


def effect_grid(title: str, frame: pd.DataFrame, alpha: float, letter: str, decimals: Decimals) -> Grid:
    columns = {
        "estimate": numbers(frame["estimate"], decimals),
        "std err": numbers(frame["std_error"], decimals),
        letter: [number(value, 2 if abs(value) < 1e5 else None) for value in frame["statistic"]],
        f"P>|{letter}|": numbers(frame["p_value"], 3),
        f"[{alpha / 2:g}": numbers(frame["conf_low"], decimals),
        f"{1 - alpha / 2:g}]": numbers(frame["conf_high"], decimals),
    }
    return number_grid(title, frame.index, columns)


def assemble(grids: Sequence[Grid], warnings: Sequence[Notice], notes: Sequence[Notice | str]) -> SummaryReport:
    lines = []
    for heading, messages in (("Warnings:", warnings), ("Notes:", notes)):
        lines += [heading, *(f"- {message}" for message in messages)] if messages else []
    return SummaryReport(grids, lines)


def row_labels(index: pd.Index) -> list[str]:
    return [": ".join(map(str, label)) if isinstance(label, tuple) else label for label in index]
