"""The interval for each size of a violation of parallel trends."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ...record.trend_bounds import TrendBounds
from .canvas import GUIDE, Canvas, colour_of, offsets, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AXIS = {"relative": "M: later violation, as a multiple of the largest earlier one", "smooth": "M: change of slope"}
_MOST_TICKS = 9


def plot_trends(
    analysis: TrendBounds,
    *,
    ax: Axes | None = None,
    labels: Mapping[str, str] | None = None,
    legend: bool | str = True,
) -> Axes:
    """The interval under parallel trends stands on the left, with its estimate. `labels` maps names to text."""
    canvas = Canvas(ax, 3.6, labels, legend)
    axes = canvas.ax
    bounds = np.array(analysis.M)
    span = np.ptp(bounds) or bounds.max() or 1.0
    spacing = np.diff(np.sort(bounds)).min(initial=span)
    parallel = bounds.min() - span / 5
    paths = analysis._paths
    shifts = 0.6 * min(spacing, span / 5) * offsets(len(paths), 1.0)
    for style, (path, shift) in enumerate(zip(paths, shifts)):
        original = analysis.original.loc[path.name]
        robust = analysis._intervals.xs(path.name)
        places = np.append(parallel, bounds) + shift
        ends = [np.append(original[end], robust[end]) for end in ("conf_low", "conf_high")]
        axes.vlines(places, *ends, color=colour_of(style), linewidth=1.1, zorder=2, gid=f"interval {style}")
        canvas.marks(np.tile(places, 2), np.concatenate(ends), "", style, marker="_")
        name = canvas.label(path.group) if path.group else ""
        canvas.marks(places[:1], [original["estimate"]], name, style, filled=style % 2 == 0, gid=f"estimate {style}")
    for style, (path, breakdown) in enumerate(zip(paths, analysis._breakdowns)):
        if breakdown > 0 and bounds.min() <= breakdown <= bounds.max():
            name = f"Breakdown{f', {canvas.label(path.group)}' if path.group else ''}: M = {breakdown:.3g}"
            canvas.listed(axes.axvline(breakdown, color=colour_of(style), linestyle=":", linewidth=1), name)
    axes.axhline(0, **GUIDE)
    ticks = _ticks(bounds)
    axes.set_xticks([parallel, *ticks], ["Parallel\ntrends", *(f"{tick:.4g}" for tick in ticks)])
    axes.set_xlim(parallel - span / 10, bounds.max() + span / 10)
    effect = paths[0].name.removesuffix(f"[{paths[0].group}]")
    axes.set_title(plain(f"{100 * (1 - analysis.alpha):g}% intervals for {canvas.label(effect)}"), fontsize="medium")
    return canvas.finish(_AXIS[analysis.kind], f"Effect on {canvas.label(analysis._outcome)}")


def _ticks(bounds: np.ndarray) -> np.ndarray:
    """At each M, if their labels have room."""
    from matplotlib.ticker import MaxNLocator

    if len(bounds) == 1 or np.diff(np.sort(bounds)).min() >= np.ptp(bounds) / _MOST_TICKS:
        return bounds
    ticks = np.asarray(MaxNLocator(6).tick_values(bounds.min(), bounds.max()))
    return ticks[(bounds.min() <= ticks) & (ticks <= bounds.max() * (1 + 1e-9))]
