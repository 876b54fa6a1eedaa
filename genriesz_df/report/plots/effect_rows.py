"""A row for each effect, or for each result."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from ...inference.log_scale import no_effect
from .canvas import GUIDE, Canvas, joined, offsets
from .intervals import draw_intervals
from .series import Series

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_rows(series: list[Series], effects: list[str], ax: Axes | None, labels: Any, legend: bool | str) -> Canvas:
    """A row for each effect; but results of one effect each are rows themselves, and so are one result's estimators."""
    tables = [one.table[one.table["shown"]] for one in series]
    one_each = len(series) > 1 and all(len(table) == 1 for table in tables)
    by_result = one_each and len({one.name for one in series}) > 1
    lanes: dict[tuple[str, str], list[pd.DataFrame]] = {}
    for one, table in zip(series, tables):
        if one_each:
            table = table.set_axis([one.name if by_result else one.estimator])
        lane = ("", one.estimator if by_result else "") if one_each else (one.name, one.estimator)
        lanes.setdefault(lane, []).append(table)
    merged = {lane: pd.concat(parts) for lane, parts in lanes.items()}
    rows = list(dict.fromkeys(row for table in merged.values() for row in table.index)) if one_each else effects
    canvas = Canvas.with_rows(ax, rows, len(merged), labels, legend)
    for null in {no_effect(scale) for one in series for scale in one.scales}:
        canvas.ax.axvline(null, **GUIDE)
    for style, ((lane, table), offset) in enumerate(zip(merged.items(), offsets(len(merged)))):
        places = pd.Index(rows).get_indexer(table.index) + offset
        draw_intervals(canvas, table, places, joined(*map(canvas.label, lane)), style, upright=False)
    return canvas
