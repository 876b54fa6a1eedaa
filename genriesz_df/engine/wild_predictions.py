"""Predictions far outside the outcome's range, as a learner gives at a held-out row with an outlying covariate."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .. import messages
from ..core.blocks import Blocks, Span
from ..core.matrices import Array
from ..core.notices import Notice
from ..functionals import Target
from .options import Options
from .predicted import Predicted

WILD = 1.0  # widths of the outcome's range, beyond either end


def review_predictions(blocks: Blocks[Predicted], target: Target, options: Options) -> Iterator[Notice]:
    """`blocks` hold one response. Learnt weights are bounded, so they do not show such a row."""
    if options.outcome is None or not options.outcome.is_flexible:
        return
    span = blocks.sum(lambda block: Span.of(block.rows.outcome[target.with_outcome(block.rows)]))
    width = span.high - span.low
    if not width > 0:
        return
    beyond = np.concatenate([_beyond(block, target, span) for block in blocks.collect()]) / width
    if beyond.max() > WILD:
        yield messages.wild_predictions(int(np.count_nonzero(beyond > WILD)), float(beyond.max()))


def _beyond(block: Predicted, target: Target, span: Span) -> Array:
    """For each row, the farthest that a prediction which enters the estimate lies outside the span."""
    rows = block.rows
    used: list[tuple[Array, Array | bool]] = [(block.prediction.gamma, rows.side < target.weighted_sides)]
    if target.arms:
        used += [(gamma, rows.share != 0) for gamma in block.prediction.gamma_at]
    distances = [np.maximum(gamma - span.high, span.low - gamma) * is_used for gamma, is_used in used]
    return np.max(distances, axis=0)
