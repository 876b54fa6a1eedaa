"""Many fits on the same blocks of rows as one source of influence, whose covariance is then a sum over blocks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...core.blocks import Blocks
from ...core.deferred import Deferred
from ...core.matrices import Array
from ...inference.effects import Effects, Estimates, Part
from ...inference.scores import ScoreBlock, Scores


def side_by_side(many: Sequence[Estimates]) -> Estimates:
    """As `Estimates.stack`, for stages of one sample."""
    return Estimates.stack(many).map(_on_one_source)


def _on_one_source(effects: Effects) -> Effects:
    parts = effects.parts
    if parts is None or len(parts) < 2:
        return effects
    starts = np.cumsum([0, *(len(part.loading) for part in parts)])
    loading = np.zeros((starts[-1], len(effects.names)))
    for part, start in zip(parts, starts):
        loading[start : start + len(part.loading), part.effects] = part.loading
    sources = [part.source for part in parts]
    source = replace(sources[0], blocks=Deferred(partial(_blocks, sources)))
    return replace(effects, loadings=(Part(source, np.arange(len(effects.names)), loading),))


def _blocks(sources: Sequence[Scores]) -> Blocks[ScoreBlock]:
    return Blocks.zipped([source.blocks.value for source in sources]).deferred_map(_joined)


def _joined(blocks: Sequence[ScoreBlock]) -> ScoreBlock:
    def joined(name: str) -> Array | None:
        parts = [getattr(block, name) for block in blocks]
        return None if parts[0] is None else np.vstack([part.T for part in parts]).T  # each column stays contiguous

    width = blocks[0].influence.shape[1]
    terms = [
        replace(term, quantity=term.quantity + place * width)
        for place, block in enumerate(blocks)
        for term in block.terms
    ]
    return replace(
        blocks[0],
        influence=np.asarray(joined("influence")),
        plug_in=joined("plug_in"),
        recentring=joined("recentring"),
        terms=tuple(terms),
    )
