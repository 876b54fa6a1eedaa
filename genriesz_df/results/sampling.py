"""The checks that a choice of standard errors calls for, and a change of that choice after the fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import DataError, GRRError, counted, warn
from ..frames.reader import Reader
from ..inference.clusters import check_count, check_support, check_within_folds
from ..inference.covariance import Clustering, Sampling
from ..notices.log import Log
from ..studies.options import MATCHING_HAS_NO_CLUSTERS, read_covariance
from ..studies.staggered import absorb_cells
from .per_row import used_positions
from .record import Record


def review_sampling(record: Record, sampling: Sampling, log: Log) -> None:
    for clustering in sampling.clusterings:
        check_count(clustering, log)
    logs: dict[str, Log] = {}
    staggered = record.study.timing is not None
    for piece in record.study.pieces:
        # A cohort's cells share its units, so a warning names the cohort once.
        name = ", ".join(filter(None, (piece.label.rpartition(", time=")[0], piece.group)))
        own = logs.setdefault(name, Log())
        try:
            check_support(piece.fit, piece.cell.moments.count, sampling.clusterings, staggered, own)
        except DataError as error:
            raise DataError(f"In {piece.title}: {error}" if piece.title else str(error)) from None
    if staggered:
        absorb_cells(log, logs)
    else:
        log.absorb(logs)


def with_new_sampling(record: Record, old: Sampling, cov_type: str | None, cluster: Any, data: Any) -> Sampling:
    if cluster is None:
        kept = () if str(cov_type).upper().startswith("HC") else old.clusterings
        cov_type = read_covariance(cov_type or old.cov_type, [way.name for way in kept] or None)[0]
        return Sampling(cov_type, old.size, kept, regroups=old.regroups or not old.clusterings)
    cov_type, ways = read_covariance(cov_type, cluster)
    if record.row_map is None:
        raise GRRError("A result on a Dask frame does not support a new cluster=. Pass cluster= to the estimator.")
    if record.description.generator.startswith("matching"):
        raise GRRError(MATCHING_HAS_NO_CLUSTERS)
    # Whether a Series can be aligned depends on the data: a polars frame has no index.
    reordered = any(isinstance(way, pd.Series) and not way.index.equals(record.row_map.index) for way in ways)
    needs_data = data is not None or reordered or any(isinstance(way, str) for way in ways)
    frame = (
        record.row_map.verified(data, "to read the cluster") if needs_data else pd.DataFrame(index=record.row_map.index)
    )
    reader = Reader(frame, {}, Log())
    clusterings = tuple(
        _clustering(record, reader, reader.name_of("cluster" + "2" * n, way)) for n, way in enumerate(ways)
    )
    for message in reader.log.warnings:
        warn(message)
    for piece in record.study.pieces:
        for fit in piece.cell.fits:
            check_within_folds(fit, clusterings[0])
    return Sampling(cov_type, old.size, clusterings, regroups=True)


def _clustering(record: Record, reader: Reader, name: str) -> Clustering:
    assert record.row_map is not None
    used, owner = used_positions(record), record.row_map.owner
    codes = by_row = reader.labels(name).codes.astype(np.intp)
    missing = np.count_nonzero(by_row[record.row_map.spread(used, False)] < 0)
    if missing:
        raise DataError(
            f"The cluster {name.rstrip('=')!r} is missing on {counted(missing, 'row')} of the fit, so this needs a "
            "refit. Pass cluster= to the estimator, which drops and counts those rows."
        )
    if owner is not None:
        codes, rows = np.full(len(used), -1), np.flatnonzero(owner >= 0)
        codes[owner[rows]] = by_row[rows]
        if (codes[owner[rows]] != by_row[rows]).any():
            raise DataError(f"The cluster {name!r} changes over time within a unit. In a panel it must be constant.")
    return Clustering(name.rstrip("="), codes, len(np.unique(codes[used])))
