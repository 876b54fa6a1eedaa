"""Room for a legend inside the user's axes, where matplotlib's best place would still cover estimates."""

from __future__ import annotations

from typing import Any

import numpy as np

_MARGIN = 1.25  # the figure's layout may yet shrink the axes
_MOST = 0.6  # of the axes' height


def clear_legend(ax: Any) -> None:
    """Pin the legend to a free corner. If there is none, extend the axis until the top is free."""
    legend = ax.get_legend()
    ax.get_ylim()  # settles the automatic limits, which the transform needs
    size = legend.get_window_extent().size / ax.bbox.size * _MARGIN + 0.02
    ends = [segment for lines in ax.collections for segment in getattr(lines, "get_segments", list)() if len(segment)]
    if not ends:
        return
    boxes = (ax.transData + ax.transAxes.inverted()).transform(np.concatenate(ends)).reshape(-1, 2, 2)
    left, bottom = boxes.min(axis=1).T
    right, top = boxes.max(axis=1).T
    beside = {"left": left < size[0], "right": right > 1 - size[0]}
    level = {"upper": top > 1 - size[1], "lower": bottom < size[1]}
    corners = [f"{high} {side}" for high in level for side in beside if not (level[high] & beside[side]).any()]
    if not corners:
        side = min(beside, key=lambda name: top[beside[name]].max())
        corners = [f"upper {side}"]
        stretch = top[beside[side]].max() / (1 - min(size[1], _MOST))
        ax.set_ylim(ax.get_ylim()[0], (ax.transAxes + ax.transData.inverted()).transform((0, stretch))[1])
    legend._loc = legend.codes[corners[0]]  # set_loc needs matplotlib 3.8
