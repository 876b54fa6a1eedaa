"""The rows that a model is fitted on, and the sums that several models share."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..bases import Basis
from ..core.blocks import Blocks
from ..core.matrices import Array, gram
from ..functionals import Target
from ..samples.rows import Rows
from .features import Columns
from .folds import fold_numbers, split_at, with_folds
from .layouts import Layout
from .settings import Settings

INNER_FOLDS = 3


@dataclass(frozen=True)
class Training:
    blocks: Blocks[Rows]
    columns: Columns
    target: Target
    settings: Settings
    seed: int
    counts: Array  # of rows, by side
    weights: Array
    _grams: dict[bool, Array] = field(default_factory=dict)
    _demands: list[tuple[Layout, tuple[int, ...], Array]] = field(default_factory=list)

    @classmethod
    def of(cls, blocks: Blocks[Rows], columns: Columns, target: Target, settings: Settings, seed: int) -> Training:
        sides = target.sides
        counts, weights = blocks.sum(
            lambda rows: (np.bincount(rows.side, minlength=sides), np.bincount(rows.side, rows.weight, sides))
        )
        return cls(blocks, columns, target, settings, seed, counts, weights)

    @property
    def total(self) -> float:
        return float(self.weights.sum())

    def count(self, side: int | None) -> int:
        return int(self.counts.sum() if side is None else self.counts[side])

    def share(self, side: int | None) -> float:
        return 1.0 if side is None else float(self.weights[side]) / self.total

    def label(self, side: int | None) -> str:
        return self.target.arms[side] if self.target.arms and side is not None else "all"

    def basis(self, layout: Layout) -> Basis | None:
        return self.settings.outcome_basis if layout.for_outcome else self.settings.basis

    def demand(self, layout: Layout, points: tuple[int, ...]) -> Array:
        """The mean of m(W, φ)."""
        for known_layout, known_points, demand in self._demands:
            if known_layout is layout and known_points == points:
                return demand
        demand = self.blocks.sum(lambda rows: layout.demand(rows, points)) / self.total
        self._demands.append((layout, points, demand))
        return demand

    def gram(self, layout: Layout) -> Array:
        """The mean of φφ' over all rows, with those outside the layout's side counted as zero."""
        if type(layout) is not Layout or layout.replaced is not None:
            return (
                self.blocks.sum(lambda rows: gram(layout.observed(rows), rows.weight[rows.of_side(layout.side)]))
                / self.total
            )
        own_matrix = layout.for_outcome and self.columns.outcome_terms is not self.columns.terms
        if own_matrix not in self._grams:
            by_side = [replace(layout, side=side) for side in range(self.target.sides)]
            self._grams[own_matrix] = (
                np.array(
                    self.blocks.sum(
                        lambda rows: tuple(
                            gram(one.observed(rows), rows.weight[rows.of_side(one.side)]) for one in by_side
                        )
                    )
                )
                / self.total
            )
        grams = self._grams[own_matrix]
        return grams.sum(axis=0) if layout.side is None else grams[layout.side]

    @cached_property
    def inner_splits(self) -> list[tuple[Training, Blocks[Rows]]]:
        """Splits of these rows for tuning, less any whose training part lacks a side."""
        blocks = with_folds(self.blocks, INNER_FOLDS, (self.seed, 1))
        numbers = fold_numbers(blocks)
        pairs = [split_at(blocks, fold) for fold in numbers] if len(numbers) > 1 else []
        splits = [
            (Training.of(train, self.columns, self.target, self.settings, self.seed), test) for train, test in pairs
        ]
        return [(train, test) for train, test in splits if np.array_equal(train.counts > 0, self.counts > 0)]
