"""The rows that a model is fitted on, and the sums that several models share."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..bases import Basis
from ..core.blocks import Blocks, take
from ..core.matrices import Array, Matrix, gram, squared
from ..data.samples.moments import Moments, Scaling
from ..data.samples.rows import Rows, fold_numbers, split_at, with_folds
from ..functionals import Target
from ..record.fit import RareEvents
from ..solvers.newton import Limits
from .features import Columns, FeatureUses
from .layouts import Layout, layouts_for, plain_layout

# A small weighted sample of rows that are costly to read, on which Newton's method finds most of its way. A row's
# chance grows with its distance from its own side's means. So a category that is rare in an arm is kept whole, and the
# order of the rows does not matter. The sketch only spares passes: every fit is judged on all the rows.


ROWS_PER_COLUMN = 400  # on each side
LEAST_ROWS = 30_000
MOST_CELLS = 3e7  # of all the sketches in a process, as where many groups are fitted at once
OTHER_CELLS = 8  # that a row takes beside its columns


class _Room:
    """The cells that sketches may still take."""

    def __init__(self) -> None:
        self.cells = MOST_CELLS
        self._lock = threading.Lock()

    @contextmanager
    def share_of(self, wanted: float) -> Iterator[float]:
        """The part of the `wanted` cells that is granted. Half of what is free is left for others."""
        with self._lock:
            granted = min(wanted, self.cells // 2)
            self.cells -= granted
        try:
            yield granted / wanted
        finally:
            with self._lock:
                self.cells += granted


_ROOM = _Room()


@dataclass
class Sketch:
    """Its `blocks` are there only while the models are fitted, and never travel to the workers."""

    blocks: list[Rows] = field(default_factory=list)

    def __reduce__(self) -> tuple[Any, ...]:
        return Sketch, ()

    @contextmanager
    def rates(self, moments: Moments, stored_width: int) -> Iterator[Array | None]:
        """The share of each side's rows to draw, or None where there is no room for enough."""
        width = moments.mean.shape[1]
        rows = np.minimum(moments.count, max(LEAST_ROWS, ROWS_PER_COLUMN * width))
        with _ROOM.share_of(int(rows.sum()) * (stored_width + OTHER_CELLS)) as granted:
            is_useful = width > 1 and granted * rows.max() >= min(rows.max(), 30 * width)
            try:
                yield granted * rows / np.maximum(moments.count, 1) if is_useful else None
            finally:
                self.blocks = []

    def draw(self, blocks: Blocks[Rows], rates: Array, moments: Moments, scaling: Scaling) -> None:
        """`moments` are in the columns' own units, and the blocks have the `scaling`."""
        weight = np.where(moments.weight > 0, moments.weight, 1)
        mean = (moments.mean - scaling.shift) / scaling.scale
        variance = moments.scatter / weight[:, None] / scaling.scale**2
        varies = variance > 1e-14
        precision = np.divide(1, variance * varies.sum(axis=1, keepdims=True), out=np.zeros_like(mean), where=varies)
        per_weight = np.where(rates < 1, rates * moments.count / weight, np.inf)
        self.blocks = blocks.sum(partial(_drawn, per_weight, mean, precision))


def _drawn(per_weight: Array, mean: Array, precision: Array, rows: Rows) -> list[Rows]:
    chance = np.empty(len(rows))
    for side, (rate, centre, own_precision) in enumerate(zip(per_weight, mean, precision)):
        own = rows.of_side(side)
        terms = rows.observed.terms[own]
        distance = squared(terms) @ own_precision - terms @ (2 * centre * own_precision) + centre**2 @ own_precision
        chance[own] = np.minimum(1, rate * rows.weight[own] * (1 + np.maximum(distance, 0)) / 2)
    kept = np.flatnonzero(np.random.default_rng((len(rows), int(rows.position[0]))).random(len(rows)) < chance)
    if not len(kept):
        return []
    drawn = take(replace(rows, points=()), kept)
    return [replace(drawn, weight=drawn.weight / chance[kept])]


INNER_FOLDS = 3

TargetMoments = dict[tuple[Layout, tuple[int, ...]], Array]


@dataclass
class Starts:
    """The coefficients that a call's fits have `found`, in order; and those `known` from it under other weights."""

    known: dict[Hashable, list[Array]] = field(default_factory=dict)
    found: dict[Hashable, list[Array]] = field(default_factory=dict)

    def next_of(self, model: Hashable) -> Array | None:
        done = len(self.found.setdefault(model, []))
        return next(iter(self.known.get(model, [])[done:]), None)


@dataclass(frozen=True)
class Training:
    """`moments` are those of the formula's columns on the whole sample, in their own units, whatever `blocks` hold.

    m has `points` evaluation points. Where the influence will not need estimating equations, a learner may save their
    cost. `counts` and `weights` are by side. The dictionaries hold what the responses share.
    """

    blocks: Blocks[Rows]
    columns: Columns
    target: Target
    points: int
    moments: Moments
    counts: Array
    weights: Array
    uses: FeatureUses = field(default_factory=FeatureUses)
    limits: Limits = field(default_factory=Limits)
    seed: int = 0
    needs_equations: bool = True
    tuning_splits_clusters: bool = False  # whole held-out clusters would make their own fixed effects look useless
    strata: dict[str, int] = field(default_factory=dict)  # the levels of each column of the rows' `strata`
    known_moments: TargetMoments = field(default_factory=dict)
    _grams: dict[object, Array] = field(default_factory=dict)
    _layouts: dict[tuple[bool, bool], list[Layout]] = field(default_factory=dict)
    sketch: Sketch = field(default_factory=Sketch)
    side_shares: Array | None = None  # τ by side, if m takes the rows' columns as they are
    rare_events: tuple[tuple[RareEvents, ...], ...] = ()  # of each response
    starts: Starts | None = None
    stored_width: int = 1  # the entries that a row of the formula's columns holds

    def on(self, blocks: Blocks[Rows], columns: Columns | None = None, seed: int | None = None) -> Training:
        """The same task on other rows, or other features."""
        sides = self.target.sides
        counts, weights = blocks.sum(
            lambda rows: (np.bincount(rows.side, minlength=sides), np.bincount(rows.side, rows.weight, sides))
        )
        return replace(
            self,
            blocks=blocks,
            columns=columns or self.columns,
            counts=counts,
            weights=weights,
            seed=self.seed if seed is None else seed,
            known_moments={},
            _grams={},
            _layouts={},
            sketch=Sketch(),
            side_shares=None,
        )

    @contextmanager
    def read_ahead(self) -> Iterator[None]:
        """Around the fits. Where a pass is costly, a single one finds the sums that they all begin with."""
        if not self.blocks.lazy:
            yield
            return
        of_weights = self.layouts(for_outcome=False)
        layouts = of_weights + (self.layouts(for_outcome=True) if self.uses.has_outcome_model else [])
        tasks: list[Callable[[], object]] = [
            *(partial(self.gram, layout) for layout in {self._gram_key(one): one for one in layouts}.values()),
            *(partial(self.target_moments, layout, sum(self.points_of(layout), ())) for layout in of_weights),
        ]
        with self.sketch.rates(self.moments, self.stored_width) as rates:
            if rates is not None and not self.columns.levels and "terms" in self.columns.scalings:
                tasks.append(partial(self.sketch.draw, self.blocks, rates, self.moments, self.columns.scaling(False)))
            self.blocks.together(tasks)
            yield

    def for_response(self, place: int) -> Training:
        return replace(self, blocks=self.blocks.unthreaded.map(lambda rows: rows.with_response(place)))

    @cached_property
    def total(self) -> float:
        return float(self.weights.sum())

    def count(self, side: int | None) -> int:
        return int(self.counts.sum() if side is None else self.counts[side])

    def share(self, side: int | None) -> float:
        return 1.0 if side is None else float(self.weights[side]) / self.total

    def label(self, side: int | None) -> str:
        return self.target.side_label(side) if self.target.arms and side is not None else "all"

    def basis(self, layout: Layout) -> Basis | None:
        return self.uses.outcome_basis if layout.for_outcome else self.uses.basis

    def layouts(self, for_outcome: bool) -> list[Layout]:
        """One for each arm, or one for all. Two models with the same features get the same objects."""
        if (for_outcome, False) not in self._layouts:
            columns = self.columns
            found = layouts_for(
                self.target, columns.of(for_outcome), columns.treatment, for_outcome, columns.shares_levels
            )
            self._layouts[for_outcome, False] = (
                [self._with_levels(found[0])] if found[0].side is None else self.arm_layouts(for_outcome)
            )
        return self._layouts[for_outcome, False]

    def arm_layouts(self, for_outcome: bool) -> list[Layout]:
        """The columns as they are, on each arm's rows."""
        own = self._has_own_matrix(for_outcome)
        if (own, True) not in self._layouts:
            self._layouts[own, True] = [
                self._with_levels(plain_layout(self.columns.of(own), arm, own))
                for arm in range(self.target.weighted_sides)
            ]
        return self._layouts[own, True]

    def _with_levels(self, layout: Layout) -> Layout:
        """Their columns are scaled to about unit variance, so that one tolerance serves all features."""
        levels = self.columns.levels
        return replace(layout, levels=levels, level_scale=levels**0.5) if levels else layout

    def points_of(self, layout: Layout) -> tuple[tuple[int, ...], ...]:
        """For each quantity that the layout serves, the points at which m evaluates it."""
        points = tuple(quantity.points for quantity in self.target.quantities(self.points))
        return points if layout.side is None else (points[layout.side],)

    def target_moments(self, layout: Layout, points: tuple[int, ...]) -> Array:
        """The mean of m(W, φ)."""
        if (layout, points) in self.known_moments:
            return self.known_moments[layout, points]
        by_side = self._grams.get(self._gram_key(layout))
        if self.side_shares is not None and by_side is not None and self._gram_key(layout) is not layout:
            self.known_moments[layout, points] = len(points) * self.side_shares @ by_side[:, 0]
        else:
            self.known_moments[layout, points] = (
                self.blocks.sum(lambda rows: layout.target_moments(rows, points)) / self.total
            )
        return self.known_moments[layout, points]

    def gram(self, layout: Layout) -> Matrix:
        """The mean of φφ' over all rows, with those outside the layout's side counted as zero."""

        def of_block(rows: Rows, one: Layout) -> Array:
            return gram(one.observed(rows), rows.weight[rows.of_side(one.side)])

        key = self._gram_key(layout)
        if key is layout:
            if key not in self._grams:
                self._grams[key] = self.blocks.sum(lambda rows: of_block(rows, layout)) / self.total
            return self._grams[key]
        if key not in self._grams:
            by_side = [replace(layout, side=side) for side in range(self.target.sides)]
            sums = self.blocks.sum(lambda rows: tuple(of_block(rows, one) for one in by_side))
            self._grams[key] = np.array(sums) / self.total
        return self._grams[key].sum(axis=0) if layout.side is None else self._grams[key][layout.side]

    def _gram_key(self, layout: Layout) -> object:
        """Plain layouts of the same matrix share one pass, for all the sides."""
        return self._has_own_matrix(layout.for_outcome) if layout.is_plain else layout

    def _has_own_matrix(self, for_outcome: bool) -> bool:
        return for_outcome and self.columns.outcome_terms is not self.columns.terms

    @cached_property
    def inner_splits(self) -> list[tuple[Training, Blocks[Rows]]]:
        """Splits of these rows for tuning, less any whose training part lacks a side."""
        blocks = with_folds(self.blocks, INNER_FOLDS, (self.seed, 1))
        numbers = fold_numbers(blocks)
        pairs = [split_at(blocks, fold) for fold in numbers] if len(numbers) > 1 else []
        splits = [(self.on(train), test) for train, test in pairs]
        return [(train, test) for train, test in splits if np.array_equal(train.counts > 0, self.counts > 0)]
