"""Estimates with their intervals: a row for each effect, an event study, or effects by period."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

from ...core.checks import check_alpha
from ...core.errors import GRRError, choose
from ...record.holders import OutcomeFamily
from ...record.record import Record
from ..tables.columns import column_of
from ..tables.fit_column import FitColumn
from ..tables.names import compared
from ..tables.parts import with_part_labels
from .canvas import Canvas
from .choices import chosen, named_fits
from .curves import are_curves, can_have_band, draw_curves
from .effect_rows import draw_rows
from .foreign_series import as_event_study, foreign_series, in_shared_rows
from .intervals import band_look
from .over_time import draw_calendar, draw_events
from .series import Series, over_time, own_shape, series_of, with_bands

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_estimates(
    results: Any,
    *,
    ax: Axes | None = None,
    alpha: float = 0.05,
    kind: Literal["auto", "event", "calendar", "effects"] = "auto",
    window: Sequence[float] | None = None,
    estimators: str | Sequence[str] | None = None,
    keep: str | Sequence[str] | None = None,
    rename: Mapping[str, str] | None = None,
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

    Fits of statsmodels, linearmodels and pyfixest can stand beside ours. Terms are then matched, kept and `rename`d
    as in `grr.table`.
    """
    check_alpha(alpha)
    fits = named_fits(results, alpha)
    if any(isinstance(fit, Record) and fit.covariance is None for fit in fits.values()):
        raise GRRError("grr.balance has no outcome, so there are no estimates to plot. Use plot_balance().")
    shape = _shape(kind, list(fits.values()), window)
    fits = {name: _in_shape(name, fit, shape, window) for name, fit in fits.items()}
    records = [fit for fit in fits.values() if isinstance(fit, Record)]
    are_all_ours = len(records) == len(fits)
    if estimators is not None and not records:
        raise GRRError("estimators= chooses among those of a result of genriesz_df, and this plot has none.")
    series = []
    for name, fit in fits.items():
        series += (
            series_of(name, fit, shape, estimators, alpha) if isinstance(fit, Record) else [foreign_series(name, fit)]
        )
    is_curve = str(kind).lower() == "auto" and are_all_ours and rename is None and are_curves(records)
    if band or (band is None and is_curve and all(map(can_have_band, records))):
        series = with_bands(series, isinstance(results, OutcomeFamily), reps, seed, alpha)
    if are_all_ours and rename is None:
        effects = chosen("keep", keep, (effect for one in series for effect in one.table.index))
    else:
        columns = {name: column_of(fit, alpha) if isinstance(fit, Record) else fit for name, fit in fits.items()}
        series, effects = in_shared_rows(series, columns, keep, rename)
    series = [replace(one, table=one.table.assign(shown=one.table.index.isin(effects))) for one in series]
    series = [one for one in series if one.table["shown"].any()]
    level = f"{100 * (1 - alpha):g}%"
    if is_curve:
        curves = [
            ((one.name, one.estimator), one.record, one.table[one.table["shown"]]) for one in series if one.record
        ]
        return draw_curves(curves, level, ax, labels, legend)
    if shape == "effects":
        canvas = draw_rows(series, effects, ax, with_part_labels(labels, records), legend)
    else:
        canvas = (draw_events if shape == "event" else draw_calendar)(series, ax, labels, legend)
    if band:
        from matplotlib.lines import Line2D

        canvas.listed(Line2D([], [], solid_capstyle="butt", **band_look(canvas, 0)), f"{level} joint band")
    title = f"{_quantity(series, shape, canvas)} ({level} interval)"
    if shape == "effects":
        return canvas.finish(title)
    return canvas.finish("Time since treatment" if shape == "event" else "Period", title)


def _shape(kind: str, fits: Sequence[Record | FitColumn], window: Sequence[float] | None) -> str:
    shape = choose("kind", kind, ("auto", "event", "calendar", "effects"))
    if shape == "auto":
        shapes = {
            own_shape(fit) if isinstance(fit, Record) else "event" if fit.event_times else "effects" for fit in fits
        }
        shape = shapes.pop() if len(shapes) == 1 else "effects"
    if shape == "effects" and window is not None:
        raise GRRError("window= limits an event study, and this plot is not one. Use keep= to pick effects.")
    return shape


def _in_shape(name: str, fit: Record | FitColumn, shape: str, window: Sequence[float] | None) -> Record | FitColumn:
    if shape == "effects":
        return fit
    if isinstance(fit, Record):
        return over_time(fit, shape, window)
    if shape == "calendar":
        raise GRRError("A plot by period takes only results of grr.did. Use kind='effects'.")
    return as_event_study(name, fit, window)


def _quantity(series: Sequence[Series], shape: str, canvas: Canvas) -> str:
    """What the axis of the estimates measures."""
    descriptions = [one.record.description for one in series if one.record is not None]
    outcomes = {compared(one.outcome): one.outcome for one in series}
    outcome = canvas.label(outcomes.popitem()[1]) if len(outcomes) == 1 else ""
    if not descriptions and shape == "effects":
        return f"Coefficient, for {outcome}" if outcome else "Coefficient"
    opening = "Effect on"
    if descriptions and all(one.estimand == "Decomposition" for one in descriptions):
        opening = "Gap in"
    elif descriptions and not any(one.treatment for one in descriptions):
        opening = "Mean of"
    what = f"{opening} {outcome}" if outcome else opening.split()[0]
    if len(scales := {scale for one in series for scale in one.scales}) == 1 and any(scales):
        what += ", as a ratio" if "ratio" in scales else ", in percent"
    return what
