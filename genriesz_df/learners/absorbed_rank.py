"""Which features a model can use beside absorbed levels: those that vary, independently, within them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..core.matrices import Array
from ..samples.rows import Rows
from .layouts import Layout
from .rank import Rank, RankFinder
from .training import Training


def absorbed_rank(
    training: Training,
    layout: Layout,
    demands: tuple[tuple[int, ...], ...],
    weight: Callable[[Rows], Array],
    candidates: Array,
    penalised: bool,
) -> Rank:
    """The levels stand in for the first intercept.

    The rank is that of the features less their levels' means, plus one. A feature that is constant within levels is
    then a copy of the intercept, and the usual search serves.
    """
    bordered = training.gram(layout)
    schur, means = bordered.absorbed()
    schur[0] = schur[:, 0] = 0
    within = replace(layout, levels=0, level_means=means)
    gram = schur + bordered.diagonal.sum() / layout.level_scale**2
    rank = RankFinder(training, within, demands, layout.side, weight, gram).rank(candidates, penalised)
    fitted = layout if rank.layout.replaced is None else replace(rank.layout, levels=layout.levels)
    unidentified = rank.unidentified
    if unidentified.size:  # the same directions, in the features as written and the levels
        constant = unidentified.sum(axis=0)
        unidentified[0] = 0
        unidentified = np.vstack([unidentified, constant / layout.level_scale - means @ unidentified])
    columns = np.concatenate([rank.columns[rank.columns > 0], len(layout.source) + np.arange(layout.levels)])
    return replace(rank, layout=fitted, columns=columns, unidentified=unidentified)
