"""The places along a curve's axis, and the fits at them as one source of influence."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from ...core.blocks import Blocks, Deferred
from ...core.errors import GRRError
from ...core.matrices import Array
from ...inference.effects import Effects, Estimates, InfluenceFunction, Key, Part, ScoreBlock

# The places along a curve's axis, as the user gives them and as the effects' names show them.


MOST_PLACES = 200

MOST_REPEATS = 20  # of the lightest value, among which whole counts are looked for


def read_places(keyword: str, given: Any, example: str) -> Array:
    places = given if isinstance(given, list) else [given]
    is_numeric = all(isinstance(place, Real) and not isinstance(place, bool) for place in places)
    if not places or not is_numeric or not np.isfinite(np.array(places, dtype=float)).all():
        raise GRRError(f"{keyword}= takes one finite number or several, such as {keyword}={example}.")
    if len(places) > MOST_PLACES:
        raise GRRError(f"{keyword}= has {len(places):,} values, and the limit is {MOST_PLACES}. Use a coarser grid.")
    # To the digits of their names, so that np.arange's 0.30000000000000004 is 0.3.
    rounded = np.array([float(_written(float(place))) for place in places])
    if len(set(rounded)) < len(rounded):
        raise GRRError(f"{keyword}= holds the same value twice. Give each once.")
    return rounded


def key_at(term: str, keyword: str, place: float) -> Key:
    return Key(term, f"{keyword}={_written(place)}", float(place))


def _written(place: float) -> str:
    return f"{place + 0.0:.12g}"


def weighted_quantiles(values: Array, weight: Array, shares: Sequence[float], nearest: bool = False) -> Array:
    """numpy's, of the fewest repeated rows that have these weights, so that their scale does not matter."""
    distinct, place = np.unique(values, return_inverse=True)
    mass = np.bincount(place, weight)
    multiples = (mass / mass.min() * times for times in range(1, MOST_REPEATS + 1))
    whole = (own.round() for own in multiples if np.abs(own - own.round()).max() < 1e-6)
    ends = np.cumsum(next(whole, mass / mass.mean() * 1e6))
    rank = np.array(shares) * (ends[-1] - 1)
    rank = rank.round() if nearest else rank
    below, above = (
        distinct[ends.searchsorted(own, side="right")]
        for own in (np.floor(rank), np.minimum(np.ceil(rank), ends[-1] - 1))
    )
    return np.asarray(below + (above - below) * (rank % 1))


# Many fits on the same blocks of rows as one source of influence, whose covariance is then a sum over blocks.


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
    inflation = float(np.mean([own.fold_inflation for own in sources]))
    of_first_alone: dict[str, Any] = {"donors": (), "rare_events": None, "weighted_like": None}
    source = replace(sources[0], blocks=Deferred(partial(_blocks, sources)), fold_inflation=inflation, **of_first_alone)
    return replace(effects, loadings=(Part(source, np.arange(len(effects.names)), loading),))


def _blocks(sources: Sequence[InfluenceFunction]) -> Blocks[ScoreBlock]:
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
