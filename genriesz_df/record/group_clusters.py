"""Whether the groups of `by=` have far fewer clusters than the whole sample, whose degrees of freedom they take."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from .. import messages
from ..core.matrices import Array
from ..core.notices import Notice
from ..inference.covariance import Clustering
from ..inference.survey import design_of
from .record import Record
from .support import ClusterSupport

WIDER = 1.05  # than the 95% interval that is reported, if a group counted its own clusters
MOST_SHIFT = 0.3  # of a test's statistic, in its standard deviations. A test at 5% then rejects 9% of the time.


def review_group_clusters(record: Record) -> Iterator[Notice]:
    for way, counts in _clusters_by_group(record):
        assert record.covariance is not None
        reported = special.stdtrit(record.covariance.degrees_of_freedom, 0.975)
        thin = int(np.count_nonzero(special.stdtrit(counts - 1, 0.975) > WIDER * reported))
        if thin:
            is_one_way = len(record.covariance.clusterings) == 1
            yield messages.few_clusters_in_groups(way.name, way.count, int(counts.min()), thin, len(counts), is_one_way)


def review_joint_test(record: Record, test: Any) -> Iterator[Notice]:
    """Noise in each group's variance raises the statistic's mean, by more than the sample's clusters allow for."""
    for way, counts in _clusters_by_group(record):
        assert record.covariance is not None
        allowed = (test.df_num + 1) / max(test.df_denom - 2, 1)
        # With the whole sample's G in its factor, CRV1 is too small by one cluster's share, and CRV3 too large.
        bias = (1 if record.covariance.name == "CRV1" else -1) / counts
        excess = np.mean(2 / np.maximum(counts - 3, 1) + bias) - allowed
        if test.df_num > 1 and excess * np.sqrt(test.df_num / 2) > MOST_SHIFT:
            yield messages.few_clusters_in_joint_test(
                way.name, int(np.median(counts)), len(record.covariance.clusterings) == 1
            )


def _clusters_by_group(record: Record) -> Iterator[tuple[Clustering, Array]]:
    covariance = record.covariance
    assert covariance is not None
    if not record.groups or not record.has_rows or covariance.pools_degrees or design_of(covariance) is not None:
        return
    for way in covariance.clusterings:
        counts: dict[str, int] = {}
        for fit in record.fits:  # a staggered design has many in each group
            counts[fit.group] = max(counts.get(fit.group, 2), ClusterSupport.of(fit, way.codes).total)
        yield way, np.array(list(counts.values()))
