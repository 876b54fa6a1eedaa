"""The projected effect along one moderator."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...core.errors import GRRError
from ...postestimation.heterogeneity import predictions, projection_of
from ...postestimation.moderators import check_row_wise
from ...record.record import Record
from .canvas import GUIDE, Canvas, chosen, colour_of, offsets

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LINES = ("-", "--", "-.")


def plot_along(
    record: Record,
    *,
    ax: Axes | None = None,
    along: str | None = None,
    alpha: float = 0.05,
    keep: str | Sequence[str] | None = None,
    band: bool = True,
    reps: int = 9999,
    seed: int = 0,
    labels: Mapping[str, str] | None = None,
    legend: bool | str = True,
) -> Axes:
    """The effect at each value of the column `along`, by default the first, averaged over the other moderators."""
    projection = projection_of(record, "plot(along=)")
    check_row_wise(projection)
    if not projection.profiles:
        raise GRRError("There is no moderator to plot along. For the coefficients, use grr.plot_estimates(result).")
    name, *others = chosen("along", next(iter(projection.profiles)) if along is None else along, projection.profiles)
    if others:
        raise GRRError("along= takes one moderator. Draw each on its own axes, with ax=.")
    profile = projection.profiles[name]
    tables = predictions(record, profile.columns, alpha, reps, seed)
    effects = chosen("keep", keep, tables)
    is_discrete = isinstance(profile.values[0], str)
    if is_discrete:
        canvas = Canvas.with_rows(ax, profile.values, len(effects), labels, legend)
        canvas.ax.axvline(0, **GUIDE)
    else:
        canvas = Canvas(ax, 3.6, labels, legend)
        canvas.ax.axhline(0, **GUIDE)
        canvas.ax.set_xlim(profile.values[0], profile.values[-1])
    level = f"{100 * (1 - alpha):g}%"
    for style, (effect, offset) in enumerate(zip(effects, offsets(len(effects)))):
        table = tables[effect]
        title = canvas.label(effect) if len(tables) > 1 else ""
        if is_discrete:
            inner, outer = _levels(canvas, table, np.arange(len(table)) + offset, title, style, band)
        else:
            inner, outer = _curve(canvas, table, profile.values, title, style, band, is_alone=len(effects) == 1)
    canvas.listed(inner, f"{level} interval")
    if band:
        canvas.listed(outer, f"{level} joint band")
    effect_title = f"Effect on {canvas.label(record.description.outcome)}"
    titles = (effect_title, canvas.label(name))
    return canvas.finish(*(titles if is_discrete else titles[::-1]))


def _tint(style: int, lightness: float) -> tuple[float, ...]:
    """Not transparency, which EPS lacks."""
    from matplotlib.colors import to_rgb

    return tuple(lightness + (1 - lightness) * np.array(to_rgb(colour_of(style))))


def _levels(
    canvas: Canvas, table: pd.DataFrame, places: object, title: str, style: int, band: bool
) -> tuple[object, object]:
    ax = canvas.ax
    wide = {"color": _tint(style, 0.75), "linewidth": canvas.marker_size, "zorder": 1.5, "gid": f"band {style}"}
    outer = ax.hlines(places, table["band_low"], table["band_high"], **wide) if band else None
    thin = {"color": colour_of(style), "linewidth": 1.1, "zorder": 2, "gid": f"interval {style}"}
    inner = ax.hlines(places, table["conf_low"], table["conf_high"], **thin)
    canvas.marks(table["estimate"], places, title, style, filled=style % 2 == 0, gid=f"estimate {style}")
    return inner, outer


def _curve(
    canvas: Canvas, table: pd.DataFrame, values: list[float], title: str, style: int, band: bool, is_alone: bool
) -> tuple[object, object]:
    """Several effects' areas would hide each other, so each also has its edges drawn."""
    ax = canvas.ax
    colour = colour_of(style)
    outer = None
    if band:
        look = {"color": _tint(style, 0.88), "linewidth": 0, "zorder": 0.5, "gid": f"band {style}"}
        outer = ax.fill_between(np.array(values), table["band_low"].to_numpy(), table["band_high"].to_numpy(), **look)
        if not is_alone:
            ax.plot(values, table[["band_low", "band_high"]].to_numpy(), color=_tint(style, 0.6), linewidth=0.6)
    dotted = {"color": colour, "linewidth": 0.8, "linestyle": ":", "gid": f"interval {style}"}
    inner, _ = ax.plot(values, table[["conf_low", "conf_high"]].to_numpy(), **dotted)
    (line,) = ax.plot(
        values, table["estimate"], color=colour, linestyle=LINES[style % len(LINES)], gid=f"estimate {style}"
    )
    canvas.listed(line, title)
    return inner, outer
