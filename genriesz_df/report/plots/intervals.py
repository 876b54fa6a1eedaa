"""Points with their intervals, and a joint band behind those."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .canvas import Canvas, colour_of


def draw_intervals(canvas: Canvas, table: pd.DataFrame, places: Any, name: str, style: int, upright: bool) -> None:
    canvas.has_intervals = True
    lines = canvas.ax.vlines if upright else canvas.ax.hlines
    if "band_low" in table:
        lines(
            places, table["band_low"], table["band_high"], gid=f"band {style}", zorder=1.5, **band_look(canvas, style)
        )
    ends = table["conf_low"], table["conf_high"]
    lines(places, *ends, color=colour_of(style), linewidth=1.1, zorder=2, gid=f"interval {style}")
    values = table["estimate"].to_numpy()
    x, y = (places, values) if upright else (values, places)
    canvas.marks(x, y, name, style, filled=style % 2 == 0, gid=f"estimate {style}")


def band_look(canvas: Canvas, style: int) -> dict[str, Any]:
    """A pale tint, not transparency, which EPS lacks."""
    from matplotlib.colors import to_rgb

    return {"color": tuple(0.75 + 0.25 * np.array(to_rgb(colour_of(style)))), "linewidth": canvas.marker_size}
