"""Whether the default errors of a fit with fixed effects correct enough for a few heavy rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from .. import messages
from ..core.notices import Notice
from ..inference.choices import COVARIANCES
from .fit import Fit
from .record import Record

JACKKNIFE = {"HC2": "HC3", "CRV2": "CRV3"}
LARGE_LEVEL = 10  # rows or clusters of an arm. In smaller levels the jackknife is too large, and proves nothing.
UNEVEN = 1 / 3  # of an arm's rows, as its effective size
LARGEST_RATIO = 1.2


def review_leverage(record: Record) -> Iterator[Notice]:
    covariance = record.covariance
    assert covariance is not None
    if covariance.name not in JACKKNIFE or not record.description.fixed_effects or record.timing is not None:
        return
    clusters = min((way.count for way in covariance.clusterings), default=record.nobs)
    if not any(_is_uneven_in_large_levels(fit, clusters) for fit in record.fits):
        return
    name = JACKKNIFE[covariance.name]
    jackknife = COVARIANCES[name](covariance.size, covariance.clusterings, covariance.of_sample)
    larger = replace(record, covariance=jackknife).inference().errors
    own = record.inference().errors
    if (larger > LARGEST_RATIO * own).any():
        yield messages.heavy_rows_in_large_levels(covariance.name, name, float((larger[own > 0] / own[own > 0]).max()))


def _is_uneven_in_large_levels(fit: Fit, clusters: int) -> bool:
    if fit.scores is None or fit.scores.strata is None:
        return False
    weights = fit.weights.value
    units = min(weights.rows.min(), clusters / len(weights.rows))
    return bool(units >= LARGE_LEVEL * max(fit.scores.strata.counts) and (weights.ess < UNEVEN * weights.rows).any())
