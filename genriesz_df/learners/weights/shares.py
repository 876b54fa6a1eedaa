"""Weights that balance no covariate: each stratum's share of the population, or no weights at all."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...generators import SQ
from ...record.record import LEVEL_SHARES
from ..base import FittedFunction, RieszLearner
from ..layouts import constant_layout
from ..training import Training
from .balancing import Balancing, IndexWeights

# Weights that only keep each level's share of the population, for levels too small to balance covariates as well.


class LevelShares(RieszLearner):
    """Every generator gives the same weights, which are equal within each arm and level."""

    is_flexible = False
    needs_arms = True
    absorbs_levels = True
    keeps_only_shares = True
    label = LEVEL_SHARES
    description = "each level's share of the population"

    def fit(self, training: Training) -> IndexWeights:
        levels = training.arm_layouts(for_outcome=False)[0]
        layouts = [
            replace(constant_layout(arm), levels=levels.levels, level_scale=levels.level_scale)
            for arm in range(training.target.sides)
        ]
        return IndexWeights(tuple(Balancing(SQ()).fit_layout(training, layout, None) for layout in layouts))


# No weights at all, for regression adjustment where none can balance.


class Unweighted(RieszLearner):
    """Each side's rows count equally, so that the balance after is the balance before."""

    is_flexible = False
    absorbs_levels = True
    weighs = False

    def fit(self, training: Training) -> FittedFunction:
        size = training.total / np.where(training.weights > 0, training.weights, np.inf)
        return FittedFunction(lambda inputs: np.broadcast_to(size[inputs.side], inputs.terms.shape[0]))
