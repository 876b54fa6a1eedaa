"""Weights that only keep each level's share of the population, for levels too small to balance covariates as well."""

from __future__ import annotations

from dataclasses import replace

from ...generators import SQ
from ...record.description import LEVEL_SHARES
from ..base import RieszLearner
from ..layouts import constant_layout
from ..training import Training
from .balancing import Balancing
from .index_models import IndexWeights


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
