"""Tests and intervals that cover several effects, or several outcomes, at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from .. import messages
from ..core.errors import GRRError, choose
from ..core.matrices import Array
from ..core.notices import issue
from ..core.threads import bar_after_fit
from ..inference import hypotheses
from ..inference.covariance import Covariance
from ..inference.effects import Effects, Key
from ..inference.hypotheses import sparse_equality_test
from ..inference.intervals import Inference, deferred_covariance, ends, on_scales
from ..inference.resampling import Draws, false_discovery, holm
from ..record.record import Record, used_positions
from .changes import aggregated
from .review import review_joint_test

Adjustment = Literal["holm", "romano_wolf", "fdr_bh", "fdr_by"]

MANY_EFFECTS = 30


def bootstrap(records: Sequence[Record], reps: int, seed: int, alpha: float) -> pd.DataFrame:
    """Pointwise intervals, and a band that covers every record's effects jointly."""
    draws, inference = _draws(records, "bootstrap()", reps, seed)
    values = inference.values
    low, high = ends(inference, draws.pointwise(alpha))
    band_low, band_high = ends(inference, draws.joint(alpha))
    table = {
        "estimate": values,
        "std_error": inference.errors,
        "p_value": draws.p_values(inference),
        "conf_low": low,
        "conf_high": high,
        "band_low": band_low,
        "band_high": band_high,
    }
    return pd.DataFrame(table, index=pd.Index(inference.names, name="term"))


def adjusted_p_values(records: Sequence[Record], method: str, reps: int, seed: int) -> Array:
    method = choose("method", method, get_args(Adjustment))
    if method != "romano_wolf":
        p_values = np.concatenate([record.inference().p_values for record in records])
        return holm(p_values) if method == "holm" else false_discovery(p_values, method)
    draws, inference = _draws(records, "Romano–Wolf", reps, seed)
    return draws.romano_wolf(inference)


def _draws(records: Sequence[Record], purpose: str, reps: int, seed: int) -> tuple[Draws, Inference]:
    """Draws over the rows and clusters that any record uses, and each effect with its own standard error."""
    records[0].require_rows(purpose)
    covariance = _joint_covariance(records)
    splits = [Effects.stack(split) for split in zip(*(record.headline for record in records))]
    variances = np.concatenate([record.inference().errors for record in records]) ** 2
    degrees = np.concatenate([record.inference().degrees for record in records])
    joint = deferred_covariance(splits, covariance)
    inference = Inference(splits[0].names, splits[0].values, variances, joint, degrees.min(), by_effect=degrees)
    scales = [scale for record in records for scale in record.scales]
    with bar_after_fit("Drawing", records[0].asked_progress):
        draws = Draws.of(splits, covariance, degrees, reps, seed)
    return draws, on_scales(inference, scales)


def _joint_covariance(records: Sequence[Record]) -> Covariance:
    covariances = [record.covariance for record in records if record.covariance is not None]
    if len(covariances) == 1:
        return covariances[0]
    size = max(covariance.size for covariance in covariances)
    if not size:  # on Dask, each partition has its own clusters' codes
        return covariances[0]
    clusterings = []
    for ways in zip(*(covariance.clusterings for covariance in covariances)):
        codes = np.full(size, -1)
        for record, way in zip(records, ways):
            used = np.flatnonzero(used_positions(record.fits, size))
            codes[used] = way.codes[used]
        clusterings.append(replace(min(ways, key=lambda way: way.count), codes=codes))
    return replace(covariances[0], size=size, clusterings=tuple(clusterings))


def t_test(record: Record, hypothesis: Any) -> Any:
    assert record.covariance is not None
    return hypotheses.t_test(record.inference(), hypothesis, record.covariance.pools_degrees)


def wald_test(record: Record, hypothesis: Any) -> Any:
    assert record.covariance is not None
    return _with_warning(record, hypotheses.wald_test(record.inference(), hypothesis, record.covariance.pools_degrees))


def _with_warning(record: Record, test: Any) -> Any:
    for notice in review_joint_test(record, test):
        issue(notice)
    return test


def equality_test(record: Record) -> Any:
    if record.derivation is not None and record.derivation.equalities is not None:
        return wald_test(record, record.derivation.equalities)
    names = record.inference().names
    families: dict[Key | None, list[int]] = {}
    for place, key in enumerate(record.reported.keys):
        families.setdefault(key._replace(groups=key.groups[:-1]) if key.groups else None, []).append(place)
    if len(families) == len(names):
        raise GRRError("equality_test() needs several effects to compare. Fit with by=, or with several arms.")
    if len(names) > MANY_EFFECTS and (test := _sparse_equality_test(record, list(families.values()))) is not None:
        return test
    identity = np.eye(len(names))
    contrasts = [identity[place] - identity[first] for first, *others in families.values() for place in others]
    return wald_test(record, np.array(contrasts))


def _sparse_equality_test(record: Record, families: list[list[int]]) -> Any:
    """None where the test needs the whole covariance."""
    assert record.covariance is not None
    if len(record.headline) > 1 or len(record.covariance.clusterings) > 1 or any(record.scales):
        return None
    family = np.empty(sum(map(len, families)), dtype=np.intp)
    for number, places in enumerate(families):
        family[places] = number
    covariance = record.covariance.compact_matrix(record.headline[0])
    test = sparse_equality_test(record.inference(), covariance, family, record.covariance.pools_degrees)
    return None if test is None else _with_warning(record, test)


def pretrend_test(record: Record) -> Any:
    record.require_own_effects("pretrend_test()")
    record.require_support("pretrend_test")
    timing = record.timing
    if timing is None:
        raise GRRError("pretrend_test() needs grr.did on more than two periods of a long panel, or of cross-sections.")
    is_event_study = record.aggregation is not None and record.aggregation.kind == "event"
    events = record if is_event_study else aggregated(replace(record, aggregation=None), "event")
    assert events.aggregate is not None
    earlier = np.array([cell.lead > timing.anticipation for cell in events.aggregate.cells])
    if not earlier.any():
        raise GRRError("There are no effects before treatment to test: that takes two untreated periods.")
    tested = {cell.event for cell, is_earlier in zip(events.aggregate.cells, earlier) if is_earlier}
    if any(cell.event in tested and fit.counts[-1] == 1 for cell, fit in zip(timing.cells, record.fits)):
        issue(messages.lone_cohort_in_test())
    return wald_test(events, np.eye(len(earlier))[earlier])
