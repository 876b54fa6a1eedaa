"""A grid as a booktabs table."""

from __future__ import annotations

import re

from ...core.errors import GRRError
from .grid import Grid, Row, TableCell, placed
from .latex_text import Escaper

ENVIRONMENTS = ("table", "tabular", "longtable")
_IN_NUMBERS = str.maketrans({"%": r"\%", "{": r"\{", "}": r"\}", "<": r"$\langle$", ">": r"$\rangle$"})


def _content(cell: TableCell, escape: Escaper) -> str:
    if cell.value is None:
        return re.sub(r"(?<== )-(?=\d)", "$-$", escape(cell.text))  # as in event = -2
    text = re.sub(r"(?<!e)-", "$-$", cell.text.translate(_IN_NUMBERS))
    text = re.sub(r"e\+?(-?)0*(\d+)", r"$\\times10^{\1\2}$", text)
    if not cell.stars:
        return text
    # Stars take no width, so that the digits stay above their standard error.
    raised = f"$^{{{cell.stars}}}$" if set(cell.stars) == {"*"} else rf"\textsuperscript{{{escape(cell.stars)}}}"
    return rf"{text}\rlap{{{raised}}}"


def _header(grid: Grid, escape: Escaper) -> list[str]:
    lines = [r"\toprule"]
    for row in grid.header:
        cells = [escape(cell.text) for cell in row]
        if len(row) < grid.columns:
            cells[1:] = [rf"\multicolumn{{{cell.span}}}{{c}}{{{text}}}" for cell, text in zip(row[1:], cells[1:])]
        ruled = [(start + 1, start + cell.span) for start, cell in placed(row) if grid.is_ruled(row, cell)]
        lines += [" & ".join(cells) + r" \\", " ".join(rf"\cmidrule(lr){{{first}-{last}}}" for first, last in ruled)]
    return [line for line in lines if line] + [r"\midrule"] * bool(grid.header)


def _body(grid: Grid, escape: Escaper, breaks: bool = False) -> list[str]:
    """Where pages may break, they do not after a heading, or between an estimate and its error."""

    def line(row: Row, following: Row | None) -> str:
        keeps_together = breaks and following is not None and not following[0].text
        return " & ".join(_content(cell, escape) for cell in row) + r" \\" + "*" * keeps_together

    lines = []
    for place, panel in enumerate(grid.panels):
        lines += [r"\midrule"] if place else []
        if panel.heading:
            lines.append(
                rf"\multicolumn{{{grid.columns}}}{{l}}{{\textit{{{escape(panel.heading)}}}}} \\" + "*" * breaks
            )
        lines += [line(row, following) for row, following in zip(panel.rows, [*panel.rows[1:], None])]
    return lines


def _columns(grid: Grid) -> str:
    return "l" + grid.align[0] * (grid.columns - 1)


def _gaps(grid: Grid) -> str:
    """Stars hang into the gap after their column, which is widened for them."""
    rows = list(grid.flat_body())
    # Three in the last column would stick out past the rules, where the page has room to prevent that.
    width = 1.3 if grid.columns <= 6 and any(len(row[-1].stars) > 2 for row in rows) else 1
    return rf"\setlength{{\tabcolsep}}{{{width}em}}" * any(cell.stars for row in rows for cell in row)


def tabular(grid: Grid, escape: Escaper, columns: str = "", width: str = "") -> str:
    name, size = ("tabular*", f"{{{width}}}") if width else ("tabular", "")
    opening = rf"\begin{{{name}}}{size}{{{columns or _columns(grid)}}}"
    return "\n".join([opening, *_header(grid, escape), *_body(grid, escape), r"\bottomrule", rf"\end{{{name}}}"])


def _notes(grid: Grid, escape: Escaper, width: str) -> str:
    text = "\\par\n".join(map(escape, grid.notes))
    return rf"\parbox[t]{{{width}}}{{\footnotesize\raggedright {text}}}"


def _boxed(grid: Grid, escape: Escaper) -> list[str]:
    """The tabular, shrunk to the line if graphicx is loaded, over notes of its own width."""
    lines = [
        r"\sbox0{%",
        tabular(grid, escape) + "}",
        r"\ifdim\wd0>\linewidth\ifdefined\resizebox\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi",
        r"\usebox0\par",
    ]
    if grid.notes:
        lines += [r"\smallskip", _notes(grid, escape, r"\ifdim\wd0<.5\linewidth.5\linewidth\else\wd0\fi")]
    return lines


def as_latex(grid: Grid, escape: Escaper, environment: str, label: str | None) -> str:
    if label is not None and not (isinstance(label, str) and re.fullmatch(r"[\w:./+ -]+", label, re.ASCII)):
        raise GRRError(f"label={label!r} is not a LaTeX label. Use letters, digits and : . - _, as in 'tab:main'.")
    if environment == "tabular":
        if label:
            raise GRRError("A bare tabular has no caption to label. Leave out label=, or use environment='table'.")
        return tabular(grid, escape)
    caption = rf"\caption{{{escape(grid.title)}}}" if grid.title or label else ""
    caption += rf"\label{{{label}}}" if label else ""
    if environment == "table":
        lines = [
            r"\begin{table}[htbp]",
            r"\centering" + _gaps(grid),
            caption and caption + r"\smallskip",
            *_boxed(grid, escape),
        ]
        return "\n".join([*filter(None, lines), r"\end{table}"])
    header = _header(grid, escape)
    lines = [r"\begingroup" + _gaps(grid), rf"\begin{{longtable}}{{{_columns(grid)}}}"]
    lines += [caption and caption + r" \\", *header, r"\endfirsthead"]
    lines += [*header, r"\endhead", r"\bottomrule", r"\endfoot", *_body(grid, escape, breaks=True), r"\end{longtable}"]
    lines += [r"\noindent" + _notes(grid, escape, r"\linewidth")] if grid.notes else []
    return "\n".join([*filter(None, lines), r"\endgroup"])
