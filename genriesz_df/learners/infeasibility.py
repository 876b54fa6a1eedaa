"""From a direction in which no weights can balance, to the terms and rows at fault."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from ..core.blocks import Blocks, Largest, Span
from ..core.errors import OverlapError
from ..core.matrices import Array, dense
from ..data.samples.rows import Rows
from .layouts import Layout
from .problems import PenalisedProblem
from .rank import exposure
from .training import Training

MOST_TERMS = 6
MANY_COLUMNS = 300

Marks = Callable[[Rows], Array]  # some rows of any block, each by its own values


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
    find_marks: Callable[[], Marks] | None = None  # in place of `rows`, on a Dask frame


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


def from_collinearity(program: PenalisedProblem, training: Training, directions: Array) -> Infeasible:
    moves = partial(exposure, program.layout, program.point_sets, directions=directions)

    def exposed() -> Marks:
        largest = training.blocks.sum(lambda rows: Largest(moves(rows).max(axis=0, initial=0))).values
        return lambda rows: (moves(rows) > 1e-9 * largest).any(axis=1)

    terms = terms_along(training, program.layout, np.abs(directions).max(axis=1))
    columns = np.count_nonzero(~training.columns.terms.reference[program.layout.source])
    too_wide = columns > training.count(program.layout.side)
    return _at_fault(
        infeasible(training, program.layout, terms, None, collinear=True, too_wide=too_wide), training, exposed
    )


def check_not_too_wide(layout: Layout, training: Training) -> None:
    """Where an arm has fewer rows than its many columns, the rows tell far sooner what lies outside their span."""
    arm = layout.side
    columns = np.count_nonzero(~training.columns.terms.reference[layout.source])
    is_sparse = training.stored_width < len(training.columns.terms.names)
    if (
        arm is None
        or layout.levels
        or training.blocks.lazy
        or is_sparse
        or columns <= max(MANY_COLUMNS, training.count(arm))
    ):
        return
    blocks = training.blocks.collect()
    own = np.vstack([dense(layout.observed(rows)) for rows in blocks])
    span = scipy.linalg.qr(own.T, mode="economic")[0]  # or more than that, if the rows are collinear
    size = np.zeros(layout.width)
    outside = []
    for rows in blocks:
        features = dense(layout.features(rows.points[arm].inputs))
        left = features - features @ span @ span.T
        is_outside = (np.abs(left).max(axis=1) > 1e-4 * np.abs(features).max(axis=1)) & (
            np.asarray(rows.target_weight) != 0
        )
        size += np.abs(left[is_outside]).sum(axis=0)
        outside.append(rows.position[is_outside])
    if size.any():
        terms = terms_along(training, layout, size)
        raise infeasible(training, layout, terms, np.concatenate(outside), collinear=True, too_wide=True)


def from_direction(layout: Layout, training: Training, direction: Array, iterations: int, floor: float) -> Infeasible:
    """For one arm, the rows at fault are the target's that lie beyond all of the arm's."""
    if layout.side is None:
        terms = terms_along(training, layout, direction)
        return infeasible(training, layout, terms, None, iterations=iterations, separation=(layout, direction))
    alone = np.zeros(0) if layout.levels else _out_of_reach(layout, training, floor)
    if alone.any():
        direction = alone * (np.abs(alone) == np.abs(alone).max())

    def beyond() -> Marks:
        edge = training.blocks.sum(lambda rows: Span.of(layout.observed(rows) @ direction)).high

        def marks(rows: Rows) -> Array:
            index = layout.features(rows.points[layout.side or 0].inputs) @ direction
            return np.asarray((index > edge + 1e-9 * (1 + abs(edge))) & (np.asarray(rows.target_weight) != 0))

        return marks

    terms = terms_along(training, layout, np.sign(alone) if alone.any() else direction)
    failure = infeasible(training, layout, terms, None, iterations=iterations, separation=(layout, direction))
    return _at_fault(failure, training, beyond)


def positions_of(marks: Marks, blocks: Blocks[Rows]) -> Array:
    return np.concatenate(blocks.map(lambda rows: rows.position[marks(rows)]).collect())


def _at_fault(failure: Infeasible, training: Training, find_marks: Callable[[], Marks]) -> Infeasible:
    """Rows in memory are named at once. Others have no positions, and wait for whoever needs their marks."""
    if training.blocks.lazy:
        failure.find_marks = find_marks
    elif len(rows := positions_of(find_marks(), training.blocks)):
        failure.rows = rows
    return failure


def _out_of_reach(layout: Layout, training: Training, floor: float) -> Array:
    """For each feature, by how much the mean that the weights must reach lies outside the arm's range."""
    assert layout.side is not None
    points = (layout.side,)
    floor = floor if np.isfinite(floor) else 0.0

    def sums(rows: Rows) -> tuple[Array, Largest | None]:
        features = layout.observed(rows)
        needed = layout.target_moments(rows, points) - floor * (features.T @ rows.weight[rows.of_side(layout.side)])
        if not features.shape[0]:
            return needed, None
        return needed, Largest(np.array([-dense(features.min(axis=0)).ravel(), dense(features.max(axis=0)).ravel()]))

    needed, ends = training.blocks.sum(sums)
    mean = needed / needed[0]
    excess = mean - np.clip(mean, -ends.values[0], ends.values[1])
    return np.where(np.abs(excess) > 1e-8, excess, 0.0)
