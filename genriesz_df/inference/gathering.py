"""The scores of several sources, added up by position, in memory that grows only with what the sources hold."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import sparse

from ..core.matrices import Array, Matrix
from .effects import Part
from .scores import Scores
from .totals import DENSE_SHARE

Scored = Callable[[Scores], list[tuple[Array, Array]]]  # a source's blocks, as positions and their scores


def families(parts: Sequence[Part]) -> Iterator[tuple[Array, list[Part]]]:
    """Each set of effects that have the same sources, such as one group's, with parts that number them from zero."""
    touches: dict[int, list[tuple[int, int]]] = {}
    for place, part in enumerate(parts):
        for column, effect in enumerate(part.effects.tolist()):
            touches.setdefault(effect, []).append((place, column))
    by_sources: dict[tuple[int, ...], list[int]] = {}
    for effect, own in touches.items():
        by_sources.setdefault(tuple(place for place, _ in own), []).append(effect)
    for places, effects in by_sources.items():
        numbers = np.arange(len(effects))
        columns = np.array([[column for _, column in touches[effect]] for effect in effects]).T
        own_parts = [Part(parts[at].source, numbers, parts[at].loading[:, own]) for at, own in zip(places, columns)]
        yield np.array(effects), own_parts


def in_any_order(parts: Sequence[Part], scored: Scored, size: int) -> tuple[Array, Array]:
    """The positions that a family uses, and its scores. One source's rows need no sorting."""
    if len(parts) > 1:
        return by_position(parts, len(parts[0].effects), scored, size)
    blocks = scored(parts[0].source)
    positions = np.concatenate([position for position, _ in blocks])
    return positions, np.concatenate([values @ parts[0].loading for _, values in blocks])


def by_position(parts: Sequence[Part], width: int, scored: Scored, size: int) -> tuple[Array, Array]:
    """The positions that the parts use, in order, and a dense column of scores for each of `width` effects."""
    positions, row_of = _used([position for part in parts for position, _ in scored(part.source)], size)
    scores = np.zeros((len(positions), width), order="F")
    # Responses that share their rows are added up first, since scattering to positions is the slow step.
    pending: dict[int, tuple[Array, dict[int, Array]]] = {}

    def scatter() -> None:
        for position, columns in pending.values():
            rows = row_of(position)
            for effect, column in columns.items():
                scores[:, effect][rows] += column
        pending.clear()

    for part in parts:
        blocks = scored(part.source)
        if any(id(position) not in pending for position, _ in blocks):
            scatter()
        for position, values in blocks:
            columns = pending.setdefault(id(position), (position, {}))[1]
            for effect, column in zip(part.effects, (values @ part.loading).T):
                columns[effect] = columns[effect] + column if effect in columns else column
    scatter()
    return positions, scores


def compactly(parts: Sequence[Part], width: int, scored: Scored, size: int) -> tuple[Array, Matrix]:
    """As `by_position`, but sparse if most effects use few of the positions."""
    rows = np.zeros(width)
    for part in parts:
        rows[part.effects] += sum(len(position) for position, _ in scored(part.source))
    if not parts or np.minimum(rows, size).sum() >= DENSE_SHARE * size * width:
        return by_position(parts, width, scored, size)
    columns = [(np.zeros(0, dtype=np.intp), np.zeros(0))] * width
    for effects, family in families(parts):
        position, scores = in_any_order(family, scored, size)
        for effect, column in zip(effects, scores.T):
            columns[effect] = position, column
    own_positions, entries = zip(*columns)
    positions, row_of = _used(own_positions, size)
    starts = np.cumsum([0, *map(len, entries)])
    by_column = (np.concatenate(entries), row_of(np.concatenate(own_positions)), starts)
    return positions, sparse.csc_matrix(by_column, shape=(len(positions), width)).tocsr()


def _used(many: Sequence[Array], size: int) -> tuple[Array, Callable[[Array], Array]]:
    """The positions that occur, and the way to a position's place among them."""
    distinct = list({id(own): own for own in many}.values())
    if distinct and sum(map(len, distinct)) * 32 < size:  # so few that a sort costs less than a mark for each position
        positions = np.unique(np.concatenate(distinct))
        return positions, positions.searchsorted
    is_used = np.zeros(size, dtype=bool)
    for own in distinct:
        is_used[own] = True
    if is_used.all():
        return np.arange(size), lambda position: position
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1).take
