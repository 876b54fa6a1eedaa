"""The part of the target that is out of reach.

Those are rows that lie outside the span or the convex hull of an arm's rows. One separating direction names only some
of them, so they are set aside, and the weights fitted again, until the rest of the target can be balanced.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from ...core.blocks import Blocks, Span, concatenate, take
from ...core.errors import ConvergenceError
from ...core.matrices import Array, dense
from ...data.samples.rows import Rows
from ..base import RieszLearner
from ..infeasibility import Infeasible, Marks, positions_of
from ..layouts import Layout
from ..training import Training
from ..weights.balancing import Balancing
from ..weights.logit import LogitPropensity

MOST_ROUNDS = 30
MOST_CELLS = 400
MOST_ENTRIES = 5e7
BEYOND = 1e-6


@dataclass(frozen=True)
class Reach:
    """`rows` counts those out of some arm's reach, which the `marks` find, and `share` is their part of the target.

    Unless it `is_complete`, the other rows cannot be balanced either, so there may be more.
    """

    rows: int
    share: float
    terms: tuple[str, ...]
    is_complete: bool
    marks: tuple[Marks, ...] = ()


def out_of_reach(learner: RieszLearner, training: Training, limit: float) -> Reach:
    """The search stops once the share is above `limit`."""
    reach = Reach(0, 0.0, (), is_complete=True)
    for fit in _separate_fits(learner, training):
        reach = _set_aside(fit, training, reach, limit)
    return reach


def _separate_fits(learner: RieszLearner, training: Training) -> Iterator[Callable[[Training], object]]:
    """One for each arm where they are weighted apart: a row that one cannot reach still serves its own."""
    if isinstance(learner, Balancing):
        weight_range = training.target.weight_range(training.moments.weight)
        for layout in training.layouts(False):
            yield partial(learner.fit_layout, layout=layout, weight_range=weight_range)
    elif isinstance(learner, LogitPropensity):
        for layout in training.arm_layouts(False):
            yield partial(learner._fit_arm, layout=layout)
    else:
        yield learner.fit


def _set_aside(fit: Callable[[Training], object], whole: Training, reach: Reach, limit: float) -> Reach:
    rest = whole
    for _ in range(MOST_ROUNDS):
        if reach.share > limit:
            break
        try:
            fit(rest)
        except Infeasible as failure:
            reach = replace(reach, terms=tuple(dict.fromkeys([*reach.terms, *failure.terms])))
            named = _named_rows(failure, rest)
        except ConvergenceError:
            break
        else:
            return reach
        if named is None:
            break
        reach = _with_rows(reach, named, whole)
        if reach.share > 1 - 1e-9:
            return reach
        before = rest.count(None)
        rest = rest.on(_without(rest.blocks, named))
        if rest.count(None) == before:
            break
        if not rest.counts.all():
            break
    return replace(reach, is_complete=False)


def _with_rows(reach: Reach, named: Marks, whole: Training) -> Reach:
    marks = (*reach.marks, named)

    def sums(rows: Rows) -> tuple[int, float]:
        is_marked = np.logical_or.reduce([one(rows) for one in marks])
        return int(is_marked.sum()), float((rows.weight * rows.target_weight) @ is_marked)

    count, mass = whole.blocks.sum(sums)
    return replace(reach, rows=count, share=mass / whole.total, marks=marks)


def _without(blocks: Blocks[Rows], marks: Marks) -> Blocks[Rows]:
    rest = blocks.map(lambda rows: take(rows, ~marks(rows)))
    return rest if rest.lazy else Blocks([rows for rows in rest.collect() if len(rows)], rest.jobs)


def _named_rows(failure: Infeasible, training: Training) -> Marks | None:
    """In memory, by their positions, which are quicker to test again."""
    marks = None if failure.separation is None else _separated(failure, training)
    if training.blocks.lazy:
        return marks or (failure.find_marks and failure.find_marks())
    positions = failure.rows if marks is None else positions_of(marks, training.blocks)
    return None if positions is None or not len(positions) else lambda rows: np.isin(rows.position, positions)


def _separated(failure: Infeasible, training: Training) -> Marks | None:
    assert failure.separation is not None
    layout, direction = failure.separation
    if layout.side is None:
        return _beyond_another_arm(training, layout, direction)
    # On many columns most rows lie outside the hull, so a loose direction also names some that do no harm.
    labels = np.array(training.columns.terms.terms)[layout.source]
    for count in range(1, len(failure.terms) + 1):
        features = np.flatnonzero(np.isin(labels, failure.terms[:count]) | (layout.source == 0))
        cells = _cells_of(training, layout, features)
        plane = None if cells is None else _separating(cells, training.count(None) / training.total)
        if cells is None or plane is None:
            break
        if np.any((cells.values @ plane > BEYOND) & (cells.mass > 0)):
            return partial(_beyond_plane, layout, features, plane)
    return None


@dataclass(frozen=True)
class _Cells:
    """The distinct `values` of some features at an arm, with the arm's own rows and the others' mass in the target."""

    values: Array
    own_rows: Array
    mass: Array

    def merged(self) -> _Cells:
        """Past the most that are of use, only enough are kept to show it."""
        # A generic combination of the features tells the cells apart, and sorts far faster than their rows.
        factors = np.random.default_rng(0).random(self.values.shape[1])
        key = sum(column * factor for column, factor in zip(self.values.T, factors))
        _, first, cell = np.unique(key, return_index=True, return_inverse=True)
        kept = slice(MOST_CELLS + 1)
        return _Cells(
            self.values[first[kept]], np.bincount(cell, self.own_rows)[kept], np.bincount(cell, self.mass)[kept]
        )

    def __add__(self, other: _Cells) -> _Cells:
        return concatenate([self, other]).merged()


def _at_arm(layout: Layout, features: Array, rows: Rows) -> _Cells:
    """With a cell for each row."""
    is_own = rows.side == layout.side
    values = dense(layout.features(rows.points[layout.side or 0].inputs)[:, features])
    return _Cells(values, is_own, rows.weight * rows.target_weight * ~is_own)


def _cells_of(training: Training, layout: Layout, features: Array) -> _Cells | None:
    """None where the features take too many values."""
    if training.count(None) * len(features) > MOST_ENTRIES:
        return None
    cells: _Cells = training.blocks.sum(lambda rows: _at_arm(layout, features, rows).merged())
    return cells if len(cells.mass) <= MOST_CELLS else None


def _beyond_plane(layout: Layout, features: Array, direction: Array, rows: Rows) -> Array:
    cells = _at_arm(layout, features, rows)
    return np.asarray((cells.values @ direction > BEYOND) & (cells.mass > 0))


def _separating(cells: _Cells, rows_per_weight: float) -> Array | None:
    """The plane that best separates the other arms' target from the arm, and zero if none does.

    The linear program is the dual of that for the least mass to set aside.
    """
    width = cells.values.shape[1]
    wanted = cells.values[cells.mass > 0]
    own = cells.values[cells.own_rows > 0]
    # Each wanted cell counts by its index, up to 1, and none of the arm's may have a positive one.
    solved = linprog(
        c=np.concatenate([np.zeros(width), -cells.mass[cells.mass > 0] * rows_per_weight]),
        A_ub=sparse.bmat([[-wanted, sparse.identity(len(wanted))], [own, None]]),
        b_ub=np.zeros(len(wanted) + len(own)),
        bounds=[(None, None)] * width + [(None, 1)] * len(wanted),
    )
    return np.asarray(solved.x[:width] * (solved.fun < -1e-6)) if solved.success else None


def _beyond_another_arm(training: Training, layout: Layout, direction: Array) -> Marks:
    """Where the arms are weighted together, the rows that would lie beyond all of an arm's if they were in it."""
    sides = range(training.target.sides)

    def spans(rows: Rows) -> tuple[Span, ...]:
        index = layout.observed(rows) @ direction
        return tuple(Span.of(index[rows.of_side(side)]) for side in sides)

    edges = [span.high + 1e-9 * (1 + abs(span.high)) for span in training.blocks.sum(spans)]

    def beyond(rows: Rows) -> Array:
        outside = [layout.features(point.inputs) @ direction > edge for point, edge in zip(rows.points, edges)]
        return np.asarray(np.any(outside, axis=0))

    return beyond
