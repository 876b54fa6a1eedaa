"""Gradient boosting of shallow trees on binned columns, for steps and their interactions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...core.matrices import Array
from .ridge import Cases, Predictor

LEARNING_RATE = 0.2
MAX_TREES = 250
PATIENCE = 6
LEAF_PRIOR = 5.0  # rows' worth of shrinkage toward zero in each leaf
MIN_LEAF = 4.5  # in rows of average weight, and between whole numbers so that rounding decides nothing
CUT_PLACE = 0.500137  # between two values, and off the midpoint where a third may lie


@dataclass(frozen=True)
class Tree:
    """For each level, every node's column and cut; then the leaves' values."""

    levels: tuple[tuple[Array, Array], ...]
    values: Array

    def __call__(self, columns: Array) -> Array:
        rows, node = np.arange(len(columns)), np.zeros(len(columns), dtype=np.intp)
        for column, cut in self.levels:
            node = 2 * node + (columns[rows, column[node]] > cut[node])
        return self.values[node]


def _cuts(values: Array, bins: int) -> Array:
    ordered = np.sort(values)
    rises = np.flatnonzero(np.diff(ordered) > 1e-9)
    if len(rises) >= bins:
        wanted = np.searchsorted(rises, np.arange(1, bins) * len(values) // bins)
        rises = rises[np.unique(np.minimum(wanted, len(rises) - 1))]
    return ordered[rises] + CUT_PLACE * (ordered[rises + 1] - ordered[rises])


class Booster:
    """Grows one tree after another on the residuals of some rows."""

    def __init__(self, cases: Cases) -> None:
        size, width = cases.columns.shape
        self.depth = 3 if size < 1500 else 4 if size < 15_000 else 5
        cuts = [_cuts(values, int(np.clip(size // 12, 16, 255))) for values in cases.columns.T]
        # All columns' bins lie end to end, and each column's last bin has no cut after it.
        self.cuts = np.concatenate([np.append(one, np.inf) for one in cuts])
        self.owner = np.repeat(np.arange(width), [len(one) + 1 for one in cuts])
        first = np.searchsorted(self.owner, np.arange(width))
        self.bins = np.array([np.searchsorted(one, values) for one, values in zip(cuts, cases.columns.T)])
        self.bins += first[:, None]
        self.weight = cases.share * cases.effective_size
        self.repeated_weight = np.tile(self.weight, width)
        self.residual = cases.outcome.copy()
        self.trees: list[Tree] = []

    def _sides(self, cells: Array, values: Array, nodes: int) -> tuple[Array, Array]:
        """For each node and cut, the sums to its left and to its right."""
        running = np.bincount(cells, values, nodes * len(self.cuts)).reshape(nodes, -1).cumsum(axis=1)
        total = running[:, -1:] / len(self.bins)
        left = running - total * self.owner
        return left, total - left

    def grow(self) -> Tree:
        rows, weighted = np.arange(len(self.weight)), self.weight * self.residual
        repeated, node, levels = np.tile(weighted, len(self.bins)), np.zeros_like(rows), []
        for level in range(self.depth):
            cells = (self.bins + node * len(self.cuts)).ravel()
            left, right = self._sides(cells, repeated, 2**level)
            left_size, right_size = self._sides(cells, self.repeated_weight, 2**level)
            gain = left**2 / (left_size + LEAF_PRIOR) + right**2 / (right_size + LEAF_PRIOR)
            gain *= np.minimum(left_size, right_size) > MIN_LEAF
            most = gain.max(axis=1)
            best = np.argmax(gain >= most[:, None] * (1 - 1e-8), axis=1)  # the first of equals, whatever the rounding
            best[most == 0] = len(self.cuts) - 1
            levels.append((self.owner[best], self.cuts[best]))
            node = 2 * node + (self.bins[self.owner[best][node], rows] > best[node])
        leaves = 2**self.depth
        values = np.bincount(node, weighted, leaves) / (np.bincount(node, self.weight, leaves) + LEAF_PRIOR)
        self.residual -= LEARNING_RATE * values[node]
        self.trees.append(Tree(tuple(levels), LEARNING_RATE * values))
        return self.trees[-1]


def boosted(splits: Sequence[tuple[Cases, Cases]]) -> list[Predictor]:
    """A sum of trees for each split's training rows. All stop together, where their held-out error is least."""
    boosters, residuals = [Booster(train) for train, _ in splits], [test.outcome.copy() for _, test in splits]

    def error() -> float:
        return sum(float(test.weight @ residual**2) for (_, test), residual in zip(splits, residuals))

    best, least = 0, error()
    for count in range(1, MAX_TREES + 1):
        for booster, (_, test), residual in zip(boosters, splits, residuals):
            residual -= booster.grow()(test.columns)
        if error() < least * (1 - 1e-3):
            best, least = count, error()
        if count - best >= PATIENCE:
            break
    return [partial(_sum_of_trees, booster.trees[:best]) for booster in boosters]


def _sum_of_trees(trees: list[Tree], columns: Array, arm: Array) -> Array:
    return sum((tree(columns) for tree in trees), np.zeros(len(columns)))
