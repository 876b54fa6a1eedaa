"""From a direction in which no weights can balance, to the terms and rows at fault."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.blocks import Span
from ..core.errors import OverlapError
from ..core.matrices import Array, dense
from ..samples.rows import Rows
from .layouts import Layout
from .programs import Program
from .rank import exposure
from .training import Training

MOST_TERMS = 6


@dataclass(frozen=True)
class Remedy:
    """A way out, in words. With a `learner`, it is offered only if that learner is seen to work."""

    advice: str
    learner: Any = None


class Infeasible(OverlapError):
    """An overlap failure as a learner sees it. `rows` holds positions; the engine words it for the user.

    `remedies` holds lists of alternatives, of each of which the first that works is offered.
    """

    side: int | None = None
    iterations = 0
    collinear = False
    lacks_levels = False  # seen at a glance, in a category with many levels
    too_wide = False  # more columns than rows
    bounded = False  # the generator's own floor or ceiling is at fault
    has_floor = False  # the weights are inverse propensities, and so at least 1
    fixes_arm = False  # the terms give away the arm, so no outcome model can tell its effect from theirs
    separation: tuple[Layout, Array] | None = None  # a direction in which the target lies beyond the rows
    remedies: Sequence[Sequence[Remedy]] = ()


def infeasible(training: Training, layout: Layout, terms: list[str], rows: Array | None, **facts: object) -> Infeasible:
    failure = Infeasible(f"No weights on {training.label(layout.side)} can balance {', '.join(terms)}.", terms, rows)
    vars(failure).update({"side": layout.side, **facts})
    return failure


def terms_along(training: Training, layout: Layout, size: Array) -> list[str]:
    """The terms whose features weigh most, intercepts aside."""
    labels = training.columns.of(layout.for_outcome).terms
    size = np.where(layout.source == 0, 0.0, np.abs(size[: len(layout.source)]))
    ranked = [feature for feature in np.argsort(-size, kind="stable") if size[feature] > 0.2 * size.max()]
    return list(dict.fromkeys(labels[layout.source[feature]] for feature in ranked))[:MOST_TERMS]


def from_collinearity(program: Program, training: Training, directions: Array) -> Infeasible:
    rows = None
    if not training.blocks.lazy:
        blocks = training.blocks.collect()
        moves = np.concatenate([exposure(program.layout, program.demands, block, directions) for block in blocks])
        is_exposed = (moves > 1e-9 * moves.max(axis=0)).any(axis=1)
        rows = np.concatenate([block.position for block in blocks])[is_exposed]
    terms = terms_along(training, program.layout, np.abs(directions).max(axis=1))
    columns = np.count_nonzero(~training.columns.terms.reference[program.layout.source])
    too_wide = columns > training.count(program.layout.side)
    return infeasible(training, program.layout, terms, rows, collinear=True, too_wide=too_wide)


def from_direction(layout: Layout, training: Training, direction: Array, iterations: int, floor: float) -> Infeasible:
    """For one arm, the rows at fault are the target's that lie beyond all of the arm's."""
    if layout.side is None or training.blocks.lazy:
        terms = terms_along(training, layout, direction)
        return infeasible(training, layout, terms, None, iterations=iterations, separation=(layout, direction))
    alone = np.zeros(0) if layout.levels else _out_of_reach(layout, training, floor)
    if alone.any():
        direction = alone * (np.abs(alone) == np.abs(alone).max())
    edge = training.blocks.sum(lambda rows: Span.of(layout.observed(rows) @ direction)).high

    def beyond(rows: Rows) -> Array:
        index = layout.features(rows.points[layout.side or 0].inputs) @ direction
        return rows.position[(index > edge + 1e-9 * (1 + abs(edge))) & (np.asarray(rows.share) != 0)]

    rows = np.concatenate(training.blocks.map(beyond).collect())
    terms = terms_along(training, layout, np.sign(alone) if alone.any() else direction)
    named = rows if len(rows) else None
    return infeasible(training, layout, terms, named, iterations=iterations, separation=(layout, direction))


def _out_of_reach(layout: Layout, training: Training, floor: float) -> Array:
    """For each feature, by how much the mean that the weights must reach lies outside the arm's range."""
    assert layout.side is not None
    points, floor = (layout.side,), floor if np.isfinite(floor) else 0.0
    blocks = [rows for rows in training.blocks.collect() if layout.observed(rows).shape[0]]
    supplied = sum(layout.observed(rows).T @ rows.weight[rows.of_side(layout.side)] for rows in blocks)
    needed = training.blocks.sum(lambda rows: layout.demand(rows, points)) - floor * supplied
    mean = needed / needed[0]
    low = np.min([dense(layout.observed(rows).min(axis=0)).ravel() for rows in blocks], axis=0)
    high = np.max([dense(layout.observed(rows).max(axis=0)).ravel() for rows in blocks], axis=0)
    excess = mean - np.clip(mean, low, high)
    return np.where(np.abs(excess) > 1e-8, excess, 0.0)
