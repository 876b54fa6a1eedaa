"""A grid as HTML. Styles are inline, since notebooks and mail clients drop style sheets."""

from __future__ import annotations

import html
import re

from .grid import Grid, Row, TableCell

_HEAVY = "2px solid currentColor"
_LIGHT = "1px solid currentColor"
_LONGEST_UNBROKEN = 32
_TABLE = "border-collapse:collapse;border:none;table-layout:auto;font-variant-numeric:tabular-nums;margin:0 0 1em"


def escape(text: str) -> str:
    """MathJax does not look for its delimiters across elements."""
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(text))


def without_mathematics(content: str, style: str = "") -> str:
    return f'<div class="tex2jax_ignore mathjax_ignore" style="overflow-x:auto;{style}">\n{content}\n</div>'


def _content(cell: TableCell) -> str:
    text = escape(cell.text) if cell.value is None else re.sub(r"(?<!e)-", "−", cell.text)
    # Stars take no width, so that the digits stay above their standard error.
    stars = f'<sup style="display:inline-block;width:0;line-height:0">{escape(cell.stars)}</sup>'
    return text + stars if cell.stars else text


def _line(cells: list[str], style: str = "") -> str:
    return f'<tr style="background:none;{style}">{"".join(cells)}</tr>'


def _cell(tag: str, content: str, align: str, style: str = "", attributes: str = "") -> str:
    common = f"text-align:{align};padding:.15em .9em;font-weight:normal;vertical-align:top"
    return f'<{tag}{attributes} style="{common};{style}">{content}</{tag}>'


def _header_row(grid: Grid, row: Row) -> str:
    cells = []
    for cell in row:
        content = escape(cell.text)
        if grid.is_ruled(row, cell):
            content = f'<div style="border-bottom:{_LIGHT};padding-bottom:.15em">{content}</div>'
        align = grid.align if len(row) == grid.columns else "center"
        style = "vertical-align:bottom" + ";white-space:nowrap" * (len(cell.text) <= _LONGEST_UNBROKEN // 2)
        cells.append(_cell("th", content, align, style, f' scope="col" colspan="{cell.span}"'))
    return _line(cells)


def _body_row(grid: Grid, row: Row) -> str:
    is_prose = grid.align == "left"
    unbroken = "white-space:nowrap" * (len(row[0].text) <= _LONGEST_UNBROKEN)
    label = _cell("th", escape(row[0].text), "left", "width:30%;" * is_prose + unbroken, ' scope="row"')
    style = "" if is_prose else "white-space:nowrap" + ";padding:.15em 1.4em" * (grid.align == "center")
    return _line([label, *(_cell("td", _content(cell), grid.align, style) for cell in row[1:])])


def element(grid: Grid, style: str = "") -> str:
    """The table element alone."""
    lines = [f'<table style="{_TABLE};{style}">']
    across = f' colspan="{grid.columns}"'
    if grid.title:
        caption = "caption-side:top;text-align:left;font-weight:bold;color:inherit;padding:.3em 0"
        lines.append(f'<caption style="{caption}">{escape(grid.title)}</caption>')
    if grid.header:
        rows = [_header_row(grid, row) for row in grid.header]
        lines += [f'<thead style="border-top:{_HEAVY};border-bottom:{_LIGHT}">', *rows, "</thead>"]
    for panel in grid.panels:
        top = _HEAVY if panel is grid.panels[0] and not grid.header else _LIGHT
        lines.append(f'<tbody style="border-top:{top};border-bottom:{_HEAVY if panel is grid.panels[-1] else _LIGHT}">')
        if panel.heading:
            lines.append(_line([_cell("th", escape(panel.heading), "left", "font-style:italic", across)]))
        lines += [*(_body_row(grid, row) for row in panel.rows), "</tbody>"]
    if grid.notes:
        # With no width of their own, the notes wrap to the table's.
        notes = f'<div style="width:0;min-width:100%">{"<br>".join(map(escape, grid.notes))}</div>'
        cell = _cell("td", notes, "left", "font-size:85%;padding:.4em 0;white-space:normal;max-width:none", across)
        lines += ["<tfoot>", _line([cell]), "</tfoot>"]
    return "\n".join([*lines, "</table>"])


def as_html(grid: Grid) -> str:
    return without_mathematics(element(grid, "min-width:24em"))


def page(grid: Grid) -> str:
    title = html.escape(grid.title or "Table")
    head = f'<head><meta charset="utf-8"><title>{title}</title></head>'
    return f"<!DOCTYPE html>\n<html>\n{head}\n<body>\n{as_html(grid)}\n</body>\n</html>"
