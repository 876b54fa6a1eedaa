"""The estimates that share a marker, from our results."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import GRRError
from ...record.changes import aggregated, with_estimator
from ...record.joint_tests import bootstrap
from ...record.record import Record

_PLACES = ("event", "time", "period", "group")


@dataclass(frozen=True)
class Series:
    """`table` has the columns of `tidy`, those of a joint band if there is one, and in a plot over time the places.

    Another package's fit has no `record`. `reference` is the event time that every effect is measured from.
    """

    name: str
    estimator: str
    outcome: str
    table: pd.DataFrame
    record: Record | None = None
    reference: float | None = None

    @property
    def scales(self) -> tuple[str, ...]:
        return ("",) if self.record is None else self.record.scales


def series_of(
    name: str, record: Record, shape: str, estimators: str | Sequence[str] | None, alpha: float
) -> list[Series]:
    series = []
    for estimator, own in _by_estimator(record, estimators).items():
        table = own.inference().tidy(alpha)
        if shape != "effects":
            assert own.aggregate is not None
            cells = own.aggregate.cells
            table = table.assign(**{key: [getattr(cell, key) for cell in cells] for key in _PLACES})
        reference = _reference_event(own) if shape == "event" else None
        series.append(Series(name, estimator, own.description.outcome, table, own, reference))
    return series


def _reference_event(record: Record) -> float | None:
    """If there is one such, and it lies in the window."""
    assert record.timing is not None and record.aggregation is not None
    low, high = record.aggregation.window or (-np.inf, np.inf)
    reference = record.timing.reference_event
    return reference if reference is not None and low <= reference <= high else None


def own_shape(record: Record) -> str:
    kind = "event" if record.aggregation is None else record.aggregation.kind
    return (
        kind if record.timing is not None and record.derivation is None and kind in ("event", "calendar") else "effects"
    )


def over_time(record: Record, kind: str, window: Sequence[float] | None) -> Record:
    if record.timing is None:
        raise GRRError(
            f"{'An event study' if kind == 'event' else 'A plot by period'} needs grr.did on more than two periods of "
            "a long panel, or of cross-sections. Use kind='effects'."
        )
    record.require_own_effects("A plot over time")
    earlier = record.aggregation
    if earlier is None or earlier.kind != kind:
        return aggregated(replace(record, aggregation=None), kind, window)
    return record if window is None else aggregated(record, kind, window)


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


def with_bands(series: list[Series], across_outcomes: bool, reps: int, seed: int, alpha: float) -> list[Series]:
    """A band covers one result's effects, or those of all the outcomes of a `ResultSet`."""
    families: dict[Any, list[int]] = {}
    records = {place: one.record for place, one in enumerate(series) if one.record is not None}
    if not records:
        raise GRRError("band= resamples a result of genriesz_df, and this plot has none. Leave it out.")
    for place in records:
        families.setdefault(series[place].estimator if across_outcomes else place, []).append(place)
    banded = list(series)
    for places in families.values():
        frame = bootstrap([records[place] for place in places], reps, seed, alpha)
        first = 0
        for place in places:
            table = series[place].table
            own = frame.iloc[first : first + len(table)]
            banded[place] = replace(
                series[place], table=table.assign(band_low=own["band_low"], band_high=own["band_high"])
            )
            first += len(table)
    return banded
