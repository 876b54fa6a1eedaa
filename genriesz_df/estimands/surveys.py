"""`survey_strata=`: the design that a call's columns describe."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..core.matrices import Array
from ..frames.reader import Reader
from ..frames.row_map import RowMap
from ..inference.survey import Strata, SurveyDesign, nested


def read_strata(reader: Reader, name: str) -> Strata:
    labels = reader.labels(name)
    return Strata(name.rstrip("="), labels.codes.astype(np.intp), tuple(map(str, labels.categories)))


def within_strata(reader: Reader, cluster: str, strata: str) -> str:
    """The name of a column that tells apart the clusters which have one label in several strata."""
    codes = nested(reader.labels(strata).codes.astype(np.intp) + 1, reader.labels(cluster).codes)
    return reader.adopt(f"{cluster}=", np.where(codes < 0, np.nan, codes))


def survey_design(
    reader: Reader, strata: Strata, row_map: RowMap, clusters: Mapping[str, Array], used: Array
) -> SurveyDesign:
    """`clusters` are by position. A panel's are read again by row, so that units which it left out still count."""
    by_row = [codes if row_map.owner is None else reader.labels(name).codes for name, codes in clusters.items()]
    return SurveyDesign.of(strata, by_row[0] if by_row else None, row_map.owner, used)
