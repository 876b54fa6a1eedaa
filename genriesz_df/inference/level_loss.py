"""The variance that absorbed levels take out of the residuals, where they cut across two clusterings."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..core.matrices import Array
from .hats import Hat
from .scores import ScoreBlock

LEAST_KEPT = 0.25


def two_way_inflation(block: ScoreBlock, ways: Sequence[Array]) -> float:
    """The variance over the sandwich's mean, under independent noise. It is 1 for levels inside clusters.

    It is for a regression that all rows share, in which the loadings add up to zero within each level.
    """
    term = next((term for term in block.terms if term.of_weights), None)
    if term is None or block.strata is not None or not isinstance(term.hat, Hat) or term.hat.level is None:
        return 1.0
    level = term.hat.level.astype(np.int64)
    weight = block.weight[term.rows]
    pull = weight * term.loading
    share = weight / np.bincount(level, weight)[level]
    square = np.bincount(level, share**2)[level]

    def lost(*codes: Array) -> float:
        cell = level
        for own in codes:
            cell = pd.factorize(cell * (int(own.max()) + 1) + own[block.position][term.rows])[0]
        total = np.bincount(cell, pull)[cell]
        return float(total @ (pull * (2 * share - square)))

    kept = 1 - (lost(ways[0]) + lost(ways[1]) - lost(*ways)) / (pull @ pull)
    return 1 / max(kept, LEAST_KEPT)
