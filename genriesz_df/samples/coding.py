"""Arms and responses that an estimand works out from columns of its own, in memory or in each Dask partition."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.blocks import Span
from ..core.matrices import Array
from ..core.notices import Log
from .partition_reading import Coding
from .partitioned import PartitionedSample
from .sample import Sample
from .selection import Selection


def source_of(sample: Sample, selection: Selection) -> Selection:
    """What the sample's positions are rows of: its own `selection`, or that of a Dask frame's pilot.

    The pilot has every label of the selection's `expressions`, and a log of its own.
    """
    if not isinstance(sample, PartitionedSample):
        return selection
    return Selection(sample.survey.reader(sample.pilot, {}, Log()), sample.model, sample.roles)


def coded(sample: Sample, source: Selection, coding: Coding) -> Sample:
    """`coding` must judge each row by that row's own values."""
    own = coding(source, sample)
    return replace(own, coding=coding) if isinstance(own, PartitionedSample) else own


def ends_of_response(sample: Sample, place: int) -> Array:
    """Values that are all the same only if the response's are. A Dask frame is read only if its pilot's are."""
    values = sample.responses[:, place]
    if not sample.lazy or np.ptp(values) > 0:
        return values
    span = sample.sum(lambda part: Span.of(part.responses[:, place]))
    return np.array([span.low, span.high])
