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

from ...core.blocks import Blocks, Span, take
from ...core.errors import ConvergenceError
from ...core.matrices import Array, dense
from ...samples.rows import Rows
from ..base import RieszLearner
from ..infeasibility import Infeasible
from ..layouts import Layout
from ..training import Training
from ..weights.balancing import Balancing
from ..weights.logit import LogitPropensity

MOST_ROUNDS = 30
MOST_CELLS = 400
MOST_ENTRIES = 5e7


@dataclass(frozen=True)
class Reach:
    """`rows` holds the positions of those out of some arm's reach, and `share` is their part of the target.

    Unless it `is_complete`, the other rows cannot be balanced either, so there may be more.
    """

    rows: Array
    share: float
    terms: tuple[str, ...]
    is_complete: bool


def out_of_reach(learner: RieszLearner, training: Training, limit: float) -> Reach:
    """The search stops once the share is above `limit`."""
    reach = Reach(np.zeros(0, dtype=np.intp), 0.0, (), is_complete=True)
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
        if not len(named):
            break
        rows = np.union1d(reach.rows, named)
        reach = replace(reach, rows=rows, share=_share(whole, rows))
        blocks = [take(block, ~np.isin(block.position, named)) for block in rest.blocks.collect()]
        if reach.share > 1 - 1e-9:
            return reach
        rest = rest.on(Blocks([block for block in blocks if len(block)], whole.blocks.jobs))
        if not rest.counts.all():
            break
    return replace(reach, is_complete=False)


def _share(training: Training, positions: Array) -> float:
    mass = training.blocks.sum(lambda rows: float((rows.weight * rows.share) @ np.isin(rows.position, positions)))
    return float(mass / training.total)


def _named_rows(failure: Infeasible, training: Training) -> Array:
    named = np.zeros(0, dtype=np.intp) if failure.rows is None else np.asarray(failure.rows)
    if failure.separation is None or training.blocks.lazy:
        return named
    layout, direction = failure.separation
    if layout.side is None:
        return _beyond_another_arm(training, layout, direction)
    # On many columns most rows lie outside the hull, so a loose direction also names some that do no harm.
    labels = np.array(training.columns.terms.terms)[layout.source]
    for count in range(1, len(failure.terms) + 1):
        features = np.flatnonzero(np.isin(labels, failure.terms[:count]) | (layout.source == 0))
        sharp = _beyond_on_cells(training, layout, features)
        if sharp is None:
            break
        if len(sharp):
            return sharp
    return named


def _beyond_on_cells(training: Training, layout: Layout, features: Array) -> Array | None:
    """The rows beyond the plane that best separates the other arms' target from the arm, on some features alone.

    None where these take too many values. The linear program is the dual of that for the least mass to set aside.
    """
    assert layout.side is not None
    if training.count(None) * len(features) > MOST_ENTRIES:
        return None
    blocks = training.blocks.collect()
    values = np.vstack([dense(layout.features(rows.points[layout.side].inputs)[:, features]) for rows in blocks])
    # A generic combination of the features tells the cells apart, and sorts far faster than their rows.
    key = (values * np.random.default_rng(0).random(len(features))).sum(axis=1)
    _, first, cell = np.unique(key, return_index=True, return_inverse=True)
    if len(first) > MOST_CELLS:
        return None
    is_own = np.concatenate([rows.side for rows in blocks]) == layout.side
    mass = np.concatenate([rows.weight * rows.share for rows in blocks]) * ~is_own
    cell_mass = np.bincount(cell, mass) / training.total
    wanted = values[first[cell_mass > 0]]
    own = values[first[np.bincount(cell, is_own) > 0]]
    # Each wanted cell counts by its index, up to 1, and none of the arm's may have a positive one.
    solved = linprog(
        c=np.concatenate([np.zeros(len(features)), -cell_mass[cell_mass > 0] * len(cell)]),
        A_ub=sparse.bmat([[-wanted, sparse.identity(len(wanted))], [own, None]]),
        b_ub=np.zeros(len(wanted) + len(own)),
        bounds=[(None, None)] * len(features) + [(None, 1)] * len(wanted),
    )
    if not solved.success:
        return None
    is_beyond = (values @ solved.x[: len(features)] > 1e-6) & (mass > 0) & (solved.fun < -1e-6)
    return np.asarray(np.concatenate([rows.position for rows in blocks])[is_beyond])


def _beyond_another_arm(training: Training, layout: Layout, direction: Array) -> Array:
    """Where the arms are weighted together, the rows that would lie beyond all of an arm's if they were in it."""
    sides = range(training.target.sides)

    def spans(rows: Rows) -> tuple[Span, ...]:
        index = layout.observed(rows) @ direction
        return tuple(Span.of(index[rows.of_side(side)]) for side in sides)

    edges = [span.high + 1e-9 * (1 + abs(span.high)) for span in training.blocks.sum(spans)]

    def beyond(rows: Rows) -> Array:
        outside = [layout.features(point.inputs) @ direction > edge for point, edge in zip(rows.points, edges)]
        return rows.position[np.any(outside, axis=0)]

    return np.concatenate(training.blocks.map(beyond).collect())
