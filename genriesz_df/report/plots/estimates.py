"""Estimates with their intervals: a row for each effect, an event study, or effects by period."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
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
from .curves import are_curves, can_have_band, draw_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TICK_CHARACTERS = 70  # that fit along an axis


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
    kind: Literal["auto", "event", "calendar", "effects"] = "auto",
    window: Sequence[float] | None = None,
    estimators: str | Sequence[str] | None = None,
    keep: str | Sequence[str] | None = None,
    band: bool | None = None,
    reps: int = 1999,
    seed: int = 0,
    labels: Mapping[str, str] | None = None,
    legend: bool | str = True,
) -> Axes:
    """Estimates with 1 − `alpha` intervals, for one result or a list, dict or `ResultSet` of them.

    A staggered design gives its event study, within `window`; kind='calendar' gives its effects by period, and
    kind='effects' a row for each effect.
    `estimators` is 'all' or some names, in place of the headline. `keep` picks and orders the effects. `band` adds
    the joint band of `bootstrap(reps, seed)`, which a curve has by default. `labels` maps any name to the text
    to print.
    """
    named = named_records(results)
    if any(record.covariance is None for record in named.values()):
        raise GRRError("grr.balance has no outcome, so there are no estimates to plot. Use plot_balance().")
    shape = choose("kind", kind, ("auto", "event", "calendar", "effects"))
    if shape == "auto":
        shapes = set(map(_own_shape, named.values()))
        shape = shapes.pop() if len(shapes) == 1 else "effects"
    if shape != "effects":
        named = {name: _over_time(record, shape, window) for name, record in named.items()}
    elif window is not None:
        raise GRRError("window= limits an event study, and this plot is not one. Use keep= to pick effects.")
    series = [
        _Series(name, estimator, own, own.inference().tidy(alpha))
        for name, record in named.items()
        for estimator, own in _by_estimator(record, estimators).items()
    ]
    is_curve = str(kind).lower() == "auto" and are_curves(list(named.values()))
    if band or (band is None and is_curve and all(map(can_have_band, named.values()))):
        series = _with_bands(series, isinstance(results, OutcomeFamily), reps, seed, alpha)
    effects = chosen("keep", keep, (effect for one in series for effect in one.table.index))
    series = [replace(one, table=one.table.assign(shown=one.table.index.isin(effects))) for one in series]
    series = [one for one in series if one.table["shown"].any()]
    level = f"{100 * (1 - alpha):g}%"
    if is_curve:
        curves = [((one.name, one.estimator), one.record, one.table[one.table["shown"]]) for one in series]
        return draw_curves(curves, level, ax, labels, legend)
    if shape == "effects":
        canvas = _rows(series, effects, ax, labels, legend)
    else:
        canvas = (_events if shape == "event" else _calendar)(series, ax, labels, legend)
    if band:
        from matplotlib.lines import Line2D

        canvas.listed(Line2D([], [], solid_capstyle="butt", **_band_look(canvas, 0)), f"{level} joint band")
    outcomes = {one.record.description.outcome for one in series}
    is_gap = all(one.record.description.estimand == "Decomposition" for one in series)
    what = f"{'Gap in' if is_gap else 'Effect on'} {canvas.label(outcomes.pop())}" if len(outcomes) == 1 else "Effect"
    if len(scales := {scale for one in series for scale in one.record.scales}) == 1 and any(scales):
        what += ", as a ratio" if "ratio" in scales else ", in percent"
    if not any(one.record.description.treatment for one in series):
        what = what.replace("Effect on", "Mean of", 1).replace("Effect", "Mean", 1)
    title = f"{what} ({level} interval)"
    if shape == "effects":
        return canvas.finish(title)
    return canvas.finish("Time since treatment" if shape == "event" else "Period", title)


def _own_shape(record: Record) -> str:
    kind = "event" if record.aggregation is None else record.aggregation.kind
    return (
        kind if record.timing is not None and record.derivation is None and kind in ("event", "calendar") else "effects"
    )


def _over_time(record: Record, kind: str, window: Sequence[float] | None) -> Record:
    if record.timing is None:
        raise GRRError(
            f"{'An event study' if kind == 'event' else 'A plot by period'} needs grr.did on more than two periods of "
            "a long panel, or of cross-sections. Use kind='effects'."
        )
    record.require_own_effects("A plot over time")
    earlier = record.aggregation
    if earlier is None or earlier.kind != kind:
        return aggregated(record, kind, window)
    return record if window is None else aggregated(record, kind, window, earlier.balanced)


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


def _lanes(series: list[_Series], canvas: Canvas) -> Iterator[tuple[str, pd.DataFrame, Record]]:
    """For each series and group, its name and its effects, with their places in time."""
    for one in series:
        assert one.record.aggregate is not None
        cells = one.record.aggregate.cells
        table = one.table.assign(**{key: [getattr(cell, key) for cell in cells] for key in ("event", "time", "period")})
        table["group"] = [cell.group for cell in cells]
        for group, own in table[table["shown"]].groupby("group", sort=False):
            yield joined(*map(canvas.label, (one.name, one.estimator, group))), own, one.record


def _calendar(series: list[_Series], ax: Axes | None, labels: Any, legend: bool | str) -> Canvas:
    """Periods that are numbers lie at their values, and others side by side."""
    canvas = Canvas(ax, 3.6, labels, legend)
    lanes = list(_lanes(series, canvas))
    names = _in_order([table for _, table, _ in lanes])
    numbers = pd.to_numeric(names, errors="coerce").to_numpy(float)
    places = pd.Series(np.arange(len(names)) if np.isnan(numbers).any() else numbers, index=names).sort_values()
    spacing = np.diff(places).min() if len(places) > 1 else 1.0
    canvas.marker_size = float(np.clip(200 / (len(places) * len(lanes)), 3, 5.5))
    for style, ((name, table, _), shift) in enumerate(zip(lanes, 0.6 * spacing * offsets(len(lanes), 1.0))):
        _draw(canvas, table, places[table["time"]].to_numpy() + shift, name, style, upright=True)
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


def _events(series: list[_Series], ax: Axes | None, labels: Any, legend: bool | str) -> Canvas:
    canvas = Canvas(ax, 3.6, labels, legend)
    lanes = [(name, own, _reference_event(record, own["event"])) for name, own, record in _lanes(series, canvas)]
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
