"""Effects against the time since treatment, or against the period."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .canvas import GUIDE, Canvas, joined, offsets
from .intervals import draw_intervals
from .series import Series

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TICK_CHARACTERS = 70  # that fit along an axis


def _lanes(series: list[Series], canvas: Canvas) -> Iterator[tuple[str, pd.DataFrame, Series]]:
    """For each series and group, its name and its effects."""
    for one in series:
        for group, own in one.table[one.table["shown"]].groupby("group", sort=False):
            yield joined(*map(canvas.label, (one.name, one.estimator, group))), own, one


def draw_calendar(series: list[Series], ax: Axes | None, labels: Any, legend: bool | str) -> Canvas:
    """Periods that are numbers lie at their values, and others side by side."""
    canvas = Canvas(ax, 3.6, labels, legend)
    lanes = list(_lanes(series, canvas))
    names = _in_order([table for _, table, _ in lanes])
    numbers = pd.to_numeric(names, errors="coerce").to_numpy(float)
    places = pd.Series(np.arange(len(names)) if np.isnan(numbers).any() else numbers, index=names).sort_values()
    spacing = np.diff(places).min() if len(places) > 1 else 1.0
    canvas.marker_size = float(np.clip(200 / (len(places) * len(lanes)), 3, 5.5))
    for style, ((name, table, _), shift) in enumerate(zip(lanes, 0.6 * spacing * offsets(len(lanes), 1.0))):
        draw_intervals(canvas, table, places[table["time"]].to_numpy() + shift, name, style, upright=True)
    canvas.ax.axhline(0, **GUIDE)
    canvas.ax.set_xlim(places.iloc[0] - 0.6 * spacing, places.iloc[-1] + 0.6 * spacing)
    ticks = places.iloc[:: 1 + len(places) * (max(map(len, names)) + 2) // TICK_CHARACTERS]
    canvas.ax.set_xticks(ticks.to_numpy(), [canvas.label(name) for name in ticks.index])
    return canvas


def _in_order(tables: list[pd.DataFrame]) -> pd.Index:
    """The names of the periods. Results on other data number their periods differently, so names tie them together."""
    places: dict[str, float] = {}
    for table in tables:
        own = dict(zip(table["time"], table["period"]))
        after_all = max(places.values(), default=0) + 1
        shift = next((places[name] - period for name, period in own.items() if name in places), after_all)
        places = {name: period + shift for name, period in own.items()} | places
    return pd.Index(sorted(places, key=places.__getitem__))


def draw_events(series: list[Series], ax: Axes | None, labels: Any, legend: bool | str) -> Canvas:
    canvas = Canvas(ax, 3.6, labels, legend)
    lanes = [(name, own, _reference(one, own["event"])) for name, own, one in _lanes(series, canvas)]
    references = [reference for _, _, reference in lanes if reference is not None]
    times = np.unique(np.concatenate([references, *(table["event"] for _, table, _ in lanes)]))
    spacing = np.diff(times).min() if len(times) > 1 else 1.0
    canvas.marker_size = float(np.clip(200 / (len(times) * len(lanes)), 3, 5.5))
    shifts = 0.6 * spacing * offsets(len(lanes), 1.0)
    for style, ((name, table, _), shift) in enumerate(zip(lanes, shifts)):
        draw_intervals(canvas, table, table["event"].to_numpy() + shift, name, style, upright=True)
    if references:
        places = np.unique(references)
        canvas.marks(places, np.zeros(len(places)), "Reference period", 0, marker="x", markersize=6.5)
    canvas.ax.axhline(0, **GUIDE)
    if times[0] < 0 <= times[-1]:
        canvas.ax.axvline(times[times < 0][-1] / 2, linestyle="--", gid="treatment starts", **GUIDE)
    canvas.ax.set_xlim(times[0] - 0.6 * spacing, times[-1] + 0.6 * spacing)
    if len(times) <= 16 and np.ptp(times) <= 20 * spacing:
        canvas.ax.set_xticks(times)
    else:
        canvas.ax.locator_params(axis="x", integer=bool((times % 1 == 0).all()), steps=[1, 2, 5, 10])
    return canvas


def _reference(one: Series, events: pd.Series) -> float | None:
    return one.reference if (events != one.reference).all() else None
