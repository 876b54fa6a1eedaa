"""Gradient boosting of shallow trees on binned columns, for the many small steps that other members leave."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ...core.matrices import Array
from ...core.threads import pulse
from .ridge import Cases, Predictor

# Columns cut into bins, so that one sparse product sums anything over every bin of every column.


CUT_PLACE = 0.500137  # between two values, and off the midpoint where a third may lie
MIN_LEAF = 4.5  # in rows of average weight, and between whole numbers so that rounding decides nothing


def quantile_cuts(values: Array, most: int) -> Array:
    """The cuts of a standardised column into `most` bins or fewer, which keep tied values together."""
    ordered = np.sort(values)
    rises = np.flatnonzero(np.diff(ordered) > 1e-9)
    if len(rises) >= most:
        wanted = np.searchsorted(rises, np.arange(1, most) * len(values) // most)
        rises = rises[np.unique(np.minimum(wanted, len(rises) - 1))]
    return ordered[rises] + CUT_PLACE * (ordered[rises + 1] - ordered[rises])


class Bins:
    """All columns' bins lie end to end. Each ends at its entry of `cuts`, which is infinite for a column's last."""

    def __init__(self, by_column: Array, most: int) -> None:
        cuts = [quantile_cuts(values, most) for values in by_column]
        self.cuts = np.concatenate([np.append(one, np.inf) for one in cuts])
        self.owner = np.repeat(np.arange(len(cuts)), [len(one) + 1 for one in cuts])
        self.first = np.searchsorted(self.owner, np.arange(len(cuts)))
        self.last = np.append(self.first[1:], len(self.cuts)) - 1
        self.is_binary = self.last - self.first < 2
        self.is_coarse = self.last - self.first > most // 2  # so that a bin may hold several values
        self.of_row = np.array([np.searchsorted(one, values) for one, values in zip(cuts, by_column)])
        self.of_row += self.first[:, None]
        counts = np.bincount(self.of_row.ravel(), minlength=len(self.cuts))
        self.means = np.bincount(self.of_row.ravel(), by_column.ravel(), len(self.cuts)) / counts
        # A column's fullest bin is the total less its others, which spares most of a dummy's rows.
        self._fullest = np.lexsort((-counts, self.owner))[self.first]
        is_listed = self._fullest != self.of_row.T
        starts = np.append(0, np.cumsum(is_listed.sum(axis=1)))
        listed = self.of_row.T[is_listed]
        self._members = sparse.csc_array((np.ones(len(listed)), listed, starts), (len(self.cuts), len(is_listed)))

    def sums(self, values: Array) -> Array:
        """For each row of `values`, which has an entry for each case, its sum in each bin."""
        sums = np.ascontiguousarray((self._members @ values.T).T)
        sums[:, self._fullest] = values.sum(axis=1)[:, None] - np.add.reduceat(sums, self.first, axis=1)
        return sums

    def above(self, sums: Array) -> tuple[Array, Array]:
        """For each bin, the sum over its column's later bins; and each column's total."""
        running = sums.cumsum(axis=-1)
        ends = running[..., self.last]
        totals = ends.copy()
        totals[..., 1:] -= ends[..., :-1]
        return ends[..., self.owner] - running, totals


LEARNING_RATE = 0.2
MAX_TREES = 250
PATIENCE = 4
LEAF_PRIOR = 5.0  # rows' worth of shrinkage toward zero in each leaf


@dataclass(frozen=True)
class Tree:
    """For each level, every node's column and cut; then the leaves' values."""

    levels: tuple[tuple[Array, Array], ...]
    values: Array

    def __call__(self, columns: Array) -> Array:
        rows = np.arange(len(columns))
        node = np.zeros(len(columns), dtype=np.intp)
        for column, cut in self.levels:
            node = 2 * node + (columns[rows, column[node]] > cut[node])
        return self.values[node]


class Booster:
    """Grows one tree after another on the residuals of some rows."""

    def __init__(self, cases: Cases) -> None:
        size = len(cases)
        self.depth = 3 if size < 1500 else 4 if size < 15_000 else 5
        self.bins = Bins(np.ascontiguousarray(cases.columns.T), int(np.clip(size // 12, 16, 255)))
        self.weight = cases.share * cases.effective_size
        self.residual = cases.outcome.copy()
        self.trees: list[Tree] = []

    def grow(self) -> Tree:
        bins = self.bins
        rows = np.arange(len(self.weight))
        weighted = self.weight * self.residual
        node = np.zeros_like(rows)
        levels = []
        sums = bins.sums(np.array([weighted, self.weight]))[None]
        for level in range(self.depth):
            if level:
                sums = self._of_children(sums, node, weighted)
            best = self._best_cuts(sums)
            levels.append((bins.owner[best], bins.cuts[best]))
            node = 2 * node + (bins.of_row[bins.owner[best][node], rows] > best[node])
        leaves = 2**self.depth
        values = np.bincount(node, weighted, leaves) / (np.bincount(node, self.weight, leaves) + LEAF_PRIOR)
        self.residual -= LEARNING_RATE * values[node]
        self.trees.append(Tree(tuple(levels), LEARNING_RATE * values))
        return self.trees[-1]

    def _of_children(self, parents: Array, node: Array, weighted: Array) -> Array:
        """Sums by node, quantity and bin. A left child's are its parent's less the right child's."""
        rows = np.flatnonzero(node % 2)
        values = np.zeros((len(node), len(parents), 2))
        values[rows, node[rows] // 2] = np.column_stack([weighted[rows], self.weight[rows]])
        right = self.bins.sums(values.reshape(len(node), -1).T).reshape(parents.shape)
        return np.stack([parents - right, right], axis=1).reshape(-1, *parents.shape[1:])

    def _best_cuts(self, sums: Array) -> Array:
        above, total = self.bins.above(sums)
        below = total[..., :1] - above
        gain = sum(side[:, 0] ** 2 / (side[:, 1] + LEAF_PRIOR) for side in (below, above))
        gain = gain * (np.minimum(below[:, 1], above[:, 1]) > MIN_LEAF)
        most = gain.max(axis=1)
        best = np.argmax(gain >= most[:, None] * (1 - 1e-8), axis=1)  # the first of equals, whatever the rounding
        return np.where(most > 0, best, len(self.bins.cuts) - 1)


def boosted(splits: Sequence[tuple[Cases, Cases]]) -> list[Predictor]:
    """A sum of trees for each split's training rows, or none at all. All stop where their held-out error is least."""
    boosters = [Booster(train) for train, _ in splits]
    residuals = [test.outcome.copy() for _, test in splits]

    def error() -> float:
        return sum(float(test.weight @ residual**2) for (_, test), residual in zip(splits, residuals))

    best = 0
    least = error()
    for count in range(1, MAX_TREES + 1):
        pulse()
        for booster, (_, test), residual in zip(boosters, splits, residuals):
            residual -= booster.grow()(test.columns)
        if error() < least * (1 - 1e-3):
            best = count
            least = error()
        if count - best >= PATIENCE:
            break
    return [partial(_sum_of_trees, booster.trees[:best]) for booster in boosters if best]


def _sum_of_trees(trees: list[Tree], columns: Array, arm: Array) -> Array:
    return sum((tree(columns) for tree in trees), np.zeros(len(columns)))
