"""A dose-response curve, or effects along the quantiles, as a line within its interval and its joint band."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...record.record import Record
from .canvas import GUIDE, Canvas, colour_of, joined

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AXES = {"Dose response": "at", "QTE": "q", "QTT": "q", "QTC": "q"}
_PLACED = re.compile(r"(?P<effect>.*?)\[(?:at|q)=(?P<place>[-+.\de]+)\](?:\[(?P<group>.*)\])?", re.DOTALL)


def are_curves(records: Sequence[Record]) -> bool:
    """Whether all run along the same kind of axis, at more than one place."""
    axes = {AXES.get(record.description.estimand) for record in records}
    found = [_PLACED.fullmatch(name) for record in records for name in record.reported.names]
    return len(axes) == 1 and None not in axes and all(found) and len({one["place"] for one in found if one}) > 1


def can_have_band(record: Record) -> bool:
    """The bootstrap needs the rows, one split and one way of clustering."""
    assert record.covariance is not None
    return record.row_map is not None and len(record.headline) == 1 and len(record.covariance.clusterings) < 2


def draw_curves(
    series: Sequence[tuple[tuple[str, ...], Record, pd.DataFrame]],
    level: str,
    ax: Axes | None,
    labels: Any,
    legend: bool | str,
) -> Axes:
    """Each of the `series` has the names that tell it from the others, and a table with the columns of `tidy`."""
    canvas = Canvas(ax, 3.6, labels, legend)
    lanes = []
    for names, _, table in series:
        parts = table.index.to_series().str.extract(_PLACED).fillna("")
        table = table.assign(effect=parts["effect"], group=parts["group"], place=parts["place"].astype(float))
        has_arms = table["effect"].nunique() > 1
        for (effect, group), own in table.groupby(["effect", "group"], sort=False):
            lanes.append((joined(*map(canvas.label, (*names, effect * has_arms, group))), own.sort_values("place")))
    for style, (name, table) in enumerate(lanes):
        line = table["place"].to_numpy(), table["estimate"].to_numpy()
        canvas.marks(*line, name, style, linestyle="-", markersize=3, gid=f"estimate {style}")
    for style, (_, table) in enumerate(lanes):
        _draw_ranges(canvas, table, style, level, is_alone=len(lanes) == 1)
    descriptions = [record.description for _, record, _ in series]
    outcomes = {description.outcome for description in descriptions}
    outcome = canvas.label(outcomes.pop()) if len(outcomes) == 1 else "outcome"
    if AXES[descriptions[0].estimand] == "q":
        canvas.ax.axhline(0, **GUIDE)
        return canvas.finish("Quantile", f"Effect on {outcome}")
    doses = {effect for _, table in lanes for effect in table["effect"]}
    return canvas.finish(canvas.label(doses.pop()) if len(doses) == 1 else "Dose", f"Mean {outcome}")


def _draw_ranges(canvas: Canvas, table: pd.DataFrame, style: int, level: str, is_alone: bool) -> None:
    """Tints, not transparency, which EPS lacks. Where curves may cross, lines show the ends that a tint would hide."""
    from matplotlib.colors import to_rgb

    places = table["place"].to_numpy()
    colour = colour_of(style)
    ranges = [("conf", "interval", 0.72, "--"), ("band", "joint band", 0.88, ":")]
    for column, what, paleness, dashes in ranges[: 1 + ("band_low" in table)]:
        ends = table[[f"{column}_low", f"{column}_high"]].to_numpy()
        gid = f"{what.split()[-1]} {style}"
        if is_alone:
            tint = tuple(paleness + (1 - paleness) * np.array(to_rgb(colour)))
            artist = canvas.ax.fill_between(places, *ends.T, color=tint, linewidth=0, zorder=1 - paleness, gid=gid)
        else:
            artist = canvas.ax.plot(places, ends, color=colour, linewidth=0.7, linestyle=dashes, gid=gid)[0]
        canvas.listed(artist, "" if style else f"{level} {what}")
