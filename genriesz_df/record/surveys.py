"""A survey's strata under other standard errors, and what to say of its design and of an outside target's."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .. import messages
from ..core.notices import Notice
from ..inference.covariance import Clustering, Covariance
from ..inference.survey import SurveyDesign, design_of, stratified
from .record import Record, own_positions, used_positions

FEW_TARGET_UNITS = 10


def within_same_strata(record: Record, cov_type: str, clusterings: tuple[Clustering, ...]) -> Covariance:
    old = record.covariance
    design = design_of(old)
    row_map = record.row_map
    assert old is not None and design is not None and design.strata is not None and row_map is not None
    if clusterings is not old.clusterings:
        codes = clusterings[0].codes if clusterings else None
        if codes is not None and row_map.owner is not None:
            codes = row_map.spread(codes, -1)
        design = SurveyDesign.of(design.strata, codes, row_map.owner, own_positions(record.fits, row_map))
    return stratified(cov_type, old.size, clusterings, design)


def review_design(record: Record) -> Iterator[Notice]:
    covariance = record.covariance
    design = design_of(covariance)
    if design is not None and design.lone:
        yield messages.lone_units(design.name, design.lone)
    if record.fits[0].target.unobserved != "sample" or record.fits[0].target.is_census:
        return
    row_map = record.row_map
    assert covariance is not None and row_map is not None
    rows = np.flatnonzero(used_positions(record.fits, row_map.size) & ~own_positions(record.fits, row_map))
    if (fewest := min(int(fit.counts[-1]) for fit in record.fits)) < FEW_TARGET_UNITS:
        yield messages.few_target_units(fewest, "row")
    for way in covariance.clusterings:
        assert way.codes is not None
        count = len(np.unique(way.codes[rows]))
        if count == len(rows) and not np.isin(way.codes[rows], way.codes[: len(row_map.index)]).any():
            yield messages.target_not_clustered(way.name)
        elif count < FEW_TARGET_UNITS <= fewest:
            yield messages.few_target_units(count, "cluster")
