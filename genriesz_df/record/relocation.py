"""A fit on some of a frame's rows, set on the positions of the whole frame."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from ..core.blocks import Blocks
from ..core.deferred import Deferred
from ..core.errors import DataError
from ..core.matrices import Array
from ..core.notices import Log
from ..frames.reader import Column, Reader
from ..frames.row_map import RowMap
from ..inference.covariance import Clustering
from ..inference.effects import Effects
from ..inference.scores import ScoreBlock, Scores
from ..inference.survey import design_of
from .fit import Fit
from .record import Record, used_positions
from .subgroups import has_small_levels


def on_whole_frame(record: Record, frame: pd.DataFrame) -> Record:
    """Rows are found by their index. Only the reported effects are moved, as `effects`."""
    row_map = record.rows_in_memory("grr.combine")
    if row_map.index.equals(frame.index):
        row_map.verified(frame, "")
        return record
    if record.is_panel:
        raise DataError("A long panel must be fitted on all of data=. For parts of it, fit once with by=.")
    if design_of(record.covariance) is not None:
        raise DataError(
            "A survey must be fitted on all of data=, in its order, since every sampling unit counts in the variance. "
            "For parts of it, use by=, or a weight of zero for the other rows."
        )
    if not (frame.index.is_unique and row_map.index.is_unique and row_map.index.isin(frame.index).all()):
        raise DataError(
            "Its rows cannot be found in data= by their index. Give the whole frame a unique index, and keep it in the "
            "parts that you fit."
        )
    if has_small_levels(record):
        raise DataError("Its categories have levels so small that it must be fitted on all of data=. Use by=.")
    places = frame.index.get_indexer(row_map.index)
    row_map.verified(frame.iloc[places].set_axis(row_map.index), "")
    reader = Reader(frame, {}, Log())
    covariance = record.covariance
    assert covariance is not None
    used = used_positions(record.fits, row_map.size)
    clusterings = tuple(_clustering(way, reader, places, used) for way in covariance.clusterings)

    @cache
    def moved_scores(source: Scores) -> Scores:
        return replace(source, blocks=Deferred(partial(_score_blocks, source, places)), signal=None, strata=None)

    def moved(effects: Effects) -> Effects:
        if effects.parts is None:
            return effects
        return replace(
            effects, loadings=tuple(replace(part, source=moved_scores(part.source)) for part in effects.parts)
        )

    effects = record.reported.map(moved)
    return replace(
        record,
        effects=effects,
        derivation=record.derivation and replace(record.derivation, effects=effects),
        fits=tuple(replace(_fit(fit, places), scores=fit.scores and moved_scores(fit.scores)) for fit in record.fits),
        row_map=RowMap.of(reader, map(Column, row_map.checksums)),
        covariance=replace(covariance, size=len(frame), clusterings=clusterings),
    )


def _moved(places: Array, block: Any) -> Any:
    return replace(block, position=places[block.position], cluster=None)


def _score_blocks(source: Scores, places: Array) -> Blocks[ScoreBlock]:
    return source.blocks.value.map(lambda block: replace(_moved(places, block), strata=None))


def _fit(fit: Fit, places: Array) -> Fit:
    assert fit.rows is not None and fit.predictions is not None
    return replace(
        fit,
        rows=fit.rows.map(partial(_moved, places)),
        predictions=fit.predictions.map(lambda block: replace(block, rows=_moved(places, block.rows))),
        folds=tuple((places[positions], folds) for positions, folds in fit.folds),
    )


def _clustering(way: Clustering, reader: Reader, places: Array, used: Array) -> Clustering:
    """Parts number their clusters each in its own way, so the column is read again."""
    assert way.codes is not None
    if way.name in reader.names:
        codes = reader.labels(way.name).codes.astype(np.intp)
        found = codes[places[used]]
        if found.min() >= 0 and np.array_equal(pd.factorize(found)[0], pd.factorize(way.codes[used])[0]):
            return Clustering(way.name, codes, way.count, outside=way.outside)
    raise DataError(
        f"Its clusters are not those of a column {way.name!r} of data=, so they cannot be matched across parts. Fit "
        "with cluster= the name of a column."
    )
