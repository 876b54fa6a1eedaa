"""Training rows as the plain arrays that an outside learner takes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...core.limits import check_memory
from ...core.matrices import Array, dense, vstack
from ...samples.rows import Inputs, Rows
from ..training import Training


def learner_arguments(training: Training, with_arms: bool) -> Callable[[Inputs], Array]:
    """A learner's X: the treatment first, unless it is fitted within an arm, then the columns in their own units."""
    covariates = np.flatnonzero(~training.columns.outcome_terms.reference)[1:]
    arms = np.arange(1, len(training.target.arms))

    def arguments(inputs: Inputs) -> Array:
        columns = dense(inputs.outcome_terms[:, covariates])
        if with_arms and len(arms):
            return np.hstack([np.broadcast_to(inputs.side, len(columns))[:, None] == arms, columns])
        return columns

    return arguments


def in_order(training: Training, side: int | None, arrays: Callable[[Rows], tuple[Array, ...]]) -> list[Array]:
    """Some arrays of one side's rows, in the data's order, so that block size never matters."""
    width = len(training.columns.outcome_terms.names)
    check_memory(2 * training.count(side) * width, width, "among those that the learner gets as one dense array")
    blocks = training.blocks.collect()
    owns = [training.target.with_outcome(rows) if side is None else rows.of_side(side) for rows in blocks]
    order = np.argsort(np.concatenate([rows.position[own] for rows, own in zip(blocks, owns)]))
    parts = [[array[own] for array in arrays(rows)] for rows, own in zip(blocks, owns)]
    return [vstack(versions)[order] for versions in zip(*parts)]
