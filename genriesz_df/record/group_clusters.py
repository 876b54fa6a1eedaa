"""Whether a group of `by=` has far fewer clusters than the whole sample, whose degrees of freedom it takes."""

from __future__ import annotations

from collections.abc import Iterator

from scipy import special

from ..inference.survey import design_of
from ..notices.base import Notice
from ..notices.uncertainty import FewClustersInGroups
from .record import Record
from .support import ClusterSupport

WIDER = 1.05  # than the 95% interval that is reported, if a group counted its own clusters


def review_group_clusters(record: Record) -> Iterator[Notice]:
    covariance = record.covariance
    assert covariance is not None
    if not record.groups or covariance.name not in ("CRV1", "CRV3") or design_of(covariance) is not None:
        return
    reported = special.stdtrit(covariance.degrees_of_freedom, 0.975)
    for way in covariance.clusterings:
        counts: dict[str, int] = {}
        for fit in record.fits:  # a staggered design has many in each group
            counts[fit.group] = max(counts.get(fit.group, 2), ClusterSupport.of(fit, way.codes).total)
        thin = {group: count for group, count in counts.items() if special.stdtrit(count - 1, 0.975) > WIDER * reported}
        if thin:
            thinnest = min(thin, key=thin.__getitem__)
            is_one_way = len(covariance.clusterings) == 1
            yield FewClustersInGroups(way.name, way.count, thin[thinnest], len(thin), len(counts), is_one_way)
