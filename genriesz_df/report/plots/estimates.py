"""Estimates with their intervals: a row for each effect, or an event study."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ...core.errors import GRRError, choose
from ...inference.log_scale import no_effect
from ...record.changes import aggregated, with_estimator
from ...record.holders import OutcomeFamily
from ...record.joint_tests import bootstrap
from ...record.record import Record
from .canvas import GUIDE, Canvas, colour_of, joined, offsets
from .choices import chosen, named_records

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class _Series:
    """Effects that share a marker. `table` has the columns of `tidy`, and those of a joint band if there is one."""

    name: str
    estimator: str
    record: Record
    table: pd.DataFrame


def plot_estimates(
    results: Any,
    *,
    ax: Axes | None = None,
    alpha: float = 0.05,
    kind: Literal["auto", "event", "effects"] = "auto",
    window: Sequence[float] | None = None,
    estimators: str | Sequence[str] | None = None,
    keep: str | Sequence[str] | None = None,
    band: bool = False,
    reps: int = 1999,
    seed: int = 0,
    labels: Mapping[str, str] | None = None,
    legend: bool | str = True,
) -> Axes:
    """Estimates with 1 − `alpha` intervals, for one result or a list, dict or `ResultSet` of them.

    A staggered design gives its event study, within `window`; kind='effects' gives a row for each effect instead.
    `estimators` is 'all' or some names, in place of the headline. `keep` picks and orders the effects. `band` adds
    the joint band of `bootstrap(reps, seed)`. `labels` maps any name to the text to print.
    """
    named = named_records(results)
    if any(record.covariance is None for record in named.values()):
        raise GRRError("grr.balance has no outcome, so there are no estimates to plot. Use plot_balance().")
    shape = choose("kind", kind, ("auto", "event", "effects"))
    by_event = shape == "event" or (shape == "auto" and all(map(_is_by_period, named.values())))
    if by_event:
        named = {name: _event_study(record, window) for name, record in named.items()}
    elif window is not None:
        raise GRRError("window= limits an event study, and this plot is not one. Use keep= to pick effects.")
    series = [
        _Series(name, estimator, own, own.inference().tidy(alpha))
        for name, record in named.items()
        for estimator, own in _by_estimator(record, estimators).items()
    ]
    if band:
        series = _with_bands(series, isinstance(results, OutcomeFamily), reps, seed, alpha)
    effects = chosen("keep", keep, (effect for one in series for effect in one.table.index))
    series = [replace(one, table=one.table.assign(shown=one.table.index.isin(effects))) for one in series]
    series = [one for one in series if one.table["shown"].any()]
    level = f"{100 * (1 - alpha):g}%"
    canvas = _events(series, ax, labels, legend) if by_event else _rows(series, effects, ax, labels, legend)
    if band:
        from matplotlib.lines import Line2D

        canvas.listed(Line2D([], [], solid_capstyle="butt", **_band_look(canvas, 0)), f"{level} joint band")
    outcomes = {one.record.description.outcome for one in series}
    what = f"Effect on {canvas.label(outcomes.pop())}" if len(outcomes) == 1 else "Effect"
    if len(scales := {scale for one in series for scale in one.record.scales}) == 1 and any(scales):
        what += ", as a ratio" if "ratio" in scales else ", in percent"
    title = f"{what} ({level} interval)"
    return canvas.finish("Time since treatment", title) if by_event else canvas.finish(title)


def _is_by_period(record: Record) -> bool:
    aggregation = record.aggregation
    return (
        record.timing is not None and record.derivation is None and (aggregation is None or aggregation.kind == "event")
    )


def _event_study(record: Record, window: Sequence[float] | None) -> Record:
    if record.timing is None:
        raise GRRError("An event study needs grr.did on a long panel with more than two periods. Use kind='effects'.")
    record.require_own_effects("An event study")
    earlier = record.aggregation
    if window is None and earlier is not None and earlier.kind == "event":
        return record
    return aggregated(record, "event", window)


def _by_estimator(record: Record, estimators: str | Sequence[str] | None) -> dict[str, Record]:
    if estimators is None:
        return {"": record}
    names = [estimators] if isinstance(estimators, str) else list(estimators)
    if not names:
        raise GRRError("estimators= is empty. Use 'all', or names such as ['rw', 'arw'].")
    if names == ["all"]:  # a borrowed interval would pass for the estimator's own
        splits = record.reported.by_estimator
        names = [name for name in splits if splits[name][0].parts is not None or name == record.estimator]
    return {own.estimator: own for own in (with_estimator(record, name) for name in names)}


def _with_bands(series: list[_Series], across_outcomes: bool, reps: int, seed: int, alpha: float) -> list[_Series]:
    """A band covers one result's effects, or those of all the outcomes of a `ResultSet`."""
    families: dict[Any, list[int]] = {}
    for place, one in enumerate(series):
        families.setdefault(one.estimator if across_outcomes else place, []).append(place)
    banded = list(series)
    for places in families.values():
        frame = bootstrap([series[place].record for place in places], reps, seed, alpha)
        first = 0
        for place in places:
            table = series[place].table
            own = frame.iloc[first : first + len(table)]
            banded[place] = replace(
                series[place], table=table.assign(band_low=own["band_low"], band_high=own["band_high"])
            )
            first += len(table)
    return banded


def _rows(series: list[_Series], effects: list[str], ax: Axes | None, labels: Any, legend: bool | str) -> Canvas:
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
    for null in {no_effect(scale) for one in series for scale in one.record.scales}:
        canvas.ax.axvline(null, **GUIDE)
    for style, ((lane, table), offset) in enumerate(zip(merged.items(), offsets(len(merged)))):
        places = pd.Index(rows).get_indexer(table.index) + offset
        _draw(canvas, table, places, joined(*map(canvas.label, lane)), style, upright=False)
    return canvas


def _events(series: list[_Series], ax: Axes | None, labels: Any, legend: bool | str) -> Canvas:
    canvas = Canvas(ax, 3.6, labels, legend)
    lanes: list[tuple[str, pd.DataFrame, float | None]] = []
    for one in series:
        assert one.record.aggregate is not None
        cells = one.record.aggregate.cells
        table = one.table.assign(event=[cell.event for cell in cells], group=[cell.group for cell in cells])
        for group, own in table[table["shown"]].groupby("group", sort=False):
            name = joined(*map(canvas.label, (one.name, one.estimator, group)))
            lanes.append((name, own, _reference_event(one.record, own["event"])))
    references = [reference for _, _, reference in lanes if reference is not None]
    times = np.unique(np.concatenate([references, *(table["event"] for _, table, _ in lanes)]))
    spacing = np.diff(times).min() if len(times) > 1 else 1.0
    canvas.marker_size = float(np.clip(200 / (len(times) * len(lanes)), 3, 5.5))
    shifts = 0.6 * spacing * offsets(len(lanes), 1.0)
    for style, ((name, table, _), shift) in enumerate(zip(lanes, shifts)):
        _draw(canvas, table, table["event"].to_numpy() + shift, name, style, upright=True)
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


def _reference_event(record: Record, events: pd.Series) -> float | None:
    """The period that every effect is measured from, if there is one such and it lies in the window."""
    timing = record.timing
    aggregation = record.aggregation
    assert timing is not None and aggregation is not None
    low, high = aggregation.window or (-np.inf, np.inf)
    reference = timing.reference_event
    return reference if reference is not None and low <= reference <= high and (events != reference).all() else None


def _draw(canvas: Canvas, table: pd.DataFrame, places: Any, name: str, style: int, upright: bool) -> None:
    lines = canvas.ax.vlines if upright else canvas.ax.hlines
    if "band_low" in table:
        lines(
            places, table["band_low"], table["band_high"], gid=f"band {style}", zorder=1.5, **_band_look(canvas, style)
        )
    ends = table["conf_low"], table["conf_high"]
    lines(places, *ends, color=colour_of(style), linewidth=1.1, zorder=2, gid=f"interval {style}")
    values = table["estimate"].to_numpy()
    x, y = (places, values) if upright else (values, places)
    canvas.marks(x, y, name, style, filled=style % 2 == 0, gid=f"estimate {style}")


def _band_look(canvas: Canvas, style: int) -> dict[str, Any]:
    """A pale tint, not transparency, which EPS lacks."""
    from matplotlib.colors import to_rgb

    return {"color": tuple(0.75 + 0.25 * np.array(to_rgb(colour_of(style)))), "linewidth": canvas.marker_size}
