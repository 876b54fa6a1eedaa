"""Each arm's mean outcome in a population of which only the terms' means are known."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..core.matrices import Matrix, vstack
from ..core.notices import Log
from ..formula.encoding import Encoding
from ..formula.margins import column_means
from ..samples.rows import Design, Inputs, Move, Point, Rows
from ..samples.sample import Sample
from .arm_means import ArmMeans


@dataclass(frozen=True)
class KnownMeans(ArmMeans):
    """The target is one row, whose columns are the `means`. That is its mean for any linear function of them."""

    means: Mapping[Any, Any]

    def freeze(self, design: Design, sample: Sample, log: Log) -> Callable[[Sample], list[Move]]:
        column_means(design.encodings, self.means)
        return super().freeze(design, sample, log)

    def completed(self, design: Design, rows: Rows) -> Rows:
        own = self.target.with_outcome(rows)
        if own.stop == len(rows):
            return rows
        by_name = column_means(design.encodings, self.means)

        def with_means(matrix: Matrix, encoding: Encoding) -> Matrix:
            row = np.array([by_name[name] for name in encoding.columns.names])
            if isinstance(matrix, np.ndarray):
                return np.asfortranarray(np.vstack([matrix[own], row]))
            # Zeros are stored too, since only stored entries are centred.
            return vstack([matrix[own], sparse.csr_matrix((row, np.arange(len(row)), [0, len(row)]))])

        terms = outcome_terms = with_means(rows.observed.terms, design.terms)
        if design.outcome_terms is not None:
            outcome_terms = with_means(rows.observed.outcome_terms, design.outcome_terms)
        observed = Inputs(terms, outcome_terms, None, rows.side)
        points = tuple(Point(replace(observed, side=point.inputs.side), point.coefficient) for point in rows.points)
        return replace(rows, observed=observed, points=points)
