"""What changes in a fit whose target population holds rows without an outcome."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..core.blocks import Blocks
from ..core.matrices import Array
from ..functionals import Target
from ..inference.scores import ScoreBlock
from ..learners.base import Weights
from ..samples.rows import Rows


def of_arms_alone(weights: Weights, rows: Rows, target: Target) -> Weights:
    """A learner may give a weight to any row, but only those with an outcome have one."""
    if not target.unobserved:
        return weights
    return replace(weights, omega=np.where(rows.side < target.weighted_sides, weights.omega, 0.0))


def centred_by_sample(make: Callable[[], Blocks[ScoreBlock]], is_census: bool) -> Blocks[ScoreBlock]:
    """The influence where the data and the target are two samples, neither of whose sizes is random."""
    blocks = make()
    totals, masses = blocks.sum(_sums_by_sample)
    centred = blocks.deferred_map(partial(_centred, totals / masses[:, None]))
    return centred.deferred_map(_of_data_alone) if is_census else centred


def _of_data_alone(block: ScoreBlock) -> ScoreBlock:
    is_data = _sample_of(block)[:, None] == 0
    parts = {name: getattr(block, name) for name in ("influence", "plug_in", "recentring")}
    return replace(block, **{name: part * is_data for name, part in parts.items() if part is not None})


def _sample_of(block: ScoreBlock) -> Array:
    """0 for the data's rows, and 1 for the target's."""
    return (np.asarray(block.target_share) > 0).astype(np.intp)


def _sums_by_sample(block: ScoreBlock) -> tuple[Array, Array]:
    weights = (_sample_of(block) == np.arange(2)[:, None]) * block.weight
    return weights @ block.influence, weights.sum(axis=1)


def _centred(means: Array, block: ScoreBlock) -> ScoreBlock:
    shift = means[_sample_of(block)]
    recentring = None if block.recentring is None else block.recentring + shift
    return replace(block, influence=block.influence - shift, recentring=recentring)
