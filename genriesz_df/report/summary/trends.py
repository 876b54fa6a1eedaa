"""The summary of an event study's sensitivity to its trends."""

from __future__ import annotations

import numpy as np

from ...core.errors import listed
from ...record.event_paths import EventPath
from ...record.trend_bounds import TrendBounds
from .grids import assemble, fact_grid, number_grid, numbers, summary_decimals
from .summary_report import SummaryReport

_RESTRICTIONS = {
    "relative": "In each period after the reference, the gap in untreated trends may move by M times its largest move "
    "before. The intervals are Rambachan and Roth's for relative magnitudes, by their hybrid test.",
    "smooth": "The slope of the gap in untreated trends may change by M a period, in the outcome's units; M = 0 "
    "carries a linear trend forward. The intervals are Rambachan and Roth's of fixed length.",
}


def summarise_trends(analysis: TrendBounds) -> SummaryReport:
    original = analysis.original
    decimals = summary_decimals(original["std_error"], original["estimate"])
    ends = {"conf_low": f"[{analysis.alpha / 2:g}", "conf_high": f"{1 - analysis.alpha / 2:g}]"}
    labels = ["Parallel trends", *(f"M = {bound:g}" for bound in analysis.M)]
    grids = []
    for path in analysis._paths:
        robust = analysis._intervals.xs(path.name)
        columns = {
            heading: numbers([original.loc[path.name, end], *robust[end]], decimals) for end, heading in ends.items()
        }
        grids.append(number_grid(f"{path.name} on {analysis._outcome}, kind={analysis.kind!r}", labels, columns))
        facts = {
            "Estimate": numbers([path.slopes.estimate], decimals)[0].text,
            "Breakdown M": _breakdown(analysis._breakdowns[path.name]),
            "Mean of event times": _span(path.averaged) if len(path.averaged) > 1 else "",
            "Earlier event times": _span(path.events[: path.slopes.before]),
            "Reference event time": f"{path.reference:g}",
            "One period": _period(path),
        }
        grids.append(fact_grid("", facts))
    notes = [_RESTRICTIONS[analysis.kind], "The breakdown value is the smallest M whose interval holds zero."]
    if degrees := dict.fromkeys(f"{path.degrees:g}" for path in analysis._paths if np.isfinite(path.degrees)):
        notes.append(
            f"Standard errors are widened by the ratio of Student's t, with {listed(degrees, quote=False)} degrees "
            "of freedom, to the normal."
        )
    return assemble(grids, analysis._cautions, notes)


def _breakdown(value: float) -> str:
    if value == 0:
        return "0: the interval already holds zero"
    return f"{value:.4g}" if np.isfinite(value) else "none: no interval holds zero"


def _span(times: tuple[float, ...]) -> str:
    if len(times) > 4:
        return f"{len(times)}, from {times[0]:g} to {times[-1]:g}"
    return ", ".join(f"{time:g}" for time in times)


def _period(path: EventPath) -> str:
    """Only where it is not plain."""
    steps = np.diff(np.unique([*path.events, path.reference]))
    if np.allclose(steps, 1):
        return ""
    return f"{path.period:g} of event time" + (
        "" if np.allclose(steps, path.period) else "; longer steps count as more"
    )
