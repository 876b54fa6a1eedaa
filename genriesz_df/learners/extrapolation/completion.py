"""Features for the rows that lie outside the span of an arm's own, such as those of a category that it lacks."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from ...core.matrices import Array, Matrix, dense
from ...data.samples.rows import Inputs
from ...solvers.problem import solve_definite
from ..layouts import Layout, plain_layout
from ..rank import Rank, feature_names
from ..training import Training

NO_MOVE = 1e-7  # along a direction whose largest entry is 1, on standardised columns
NO_COST = 1e-10


@dataclass(frozen=True, eq=False)
class CompletedLayout(Layout):
    """The `kept` features of `base`. A row that moves along the `null` directions gets `loadings` for each move.

    No row of the model's own does, so its fit is unchanged.
    """

    base: Layout
    kept: Array
    null: Array
    loadings: Array

    def moves(self, features: Matrix) -> Array:
        moves = dense(features @ self.null)
        return np.where(np.abs(moves) > NO_MOVE, moves, 0.0)

    def written(self, inputs: Inputs) -> Matrix:
        features = self.base.features(inputs)
        kept = features[:, self.kept]
        if not self.null.size:
            return kept
        if isinstance(kept, np.ndarray):
            return kept + self.moves(features) @ self.loadings
        return (kept + sparse.csr_matrix(self.moves(features)) @ sparse.csr_matrix(self.loadings)).tocsr()

    def only(self, chosen: Array) -> CompletedLayout:
        return replace(self, source=self.source[chosen], kept=self.kept[chosen], loadings=self.loadings[:, chosen])


def completed(training: Training, rank: Rank, cost: Array) -> tuple[CompletedLayout, Array]:
    """Of the coefficients β that fit the model's rows alike, the layout takes those with the least β' `cost` β.

    Also returns the directions that this leaves open.
    """
    base = rank.layout
    gram = training.gram(base)
    null = np.zeros((len(gram), len(rank.dropped)))
    if len(rank.dropped):
        null[rank.columns] = -solve_definite(
            gram[np.ix_(rank.columns, rank.columns)], gram[np.ix_(rank.columns, rank.dropped)]
        )
        null[rank.dropped, np.arange(len(rank.dropped))] = 1
        null /= np.abs(null).max(axis=0)
        null[np.abs(null) < 1e-11] = 0
    as_written = base.as_written(np.eye(len(gram)))
    pull = (as_written @ null).T @ cost @ as_written
    values, vectors = np.linalg.eigh(pull @ null)
    costs = values > NO_COST
    loadings = -(vectors[:, costs] / values[costs]) @ vectors[:, costs].T @ pull[:, rank.columns]
    layout = CompletedLayout(base.for_outcome, base.side, base.source[rank.columns], base, rank.columns, null, loadings)
    return layout, null @ vectors[:, ~costs]


def spread_within_terms(training: Training, layout: Layout) -> Array:
    """The covariance of the columns behind each pair of features, and zero for columns of different terms.

    As a cost it does not depend on units, or on which level of a category is the reference.
    """
    info = training.columns.of(layout.for_outcome)
    gram = training.gram(plain_layout(info, None, layout.for_outcome))
    term = pd.factorize(np.array(info.terms))[0]
    spread = (gram - np.outer(gram[0], gram[0]) / gram[0, 0]) * (term[:, None] == term)
    return spread[np.ix_(layout.source, layout.source)]


def copy_numbers(layout: Layout) -> Array:
    """For each feature, how many before it are made of the same column. In a layout of all arms, that is its arm."""
    return pd.Series(layout.source).groupby(layout.source).cumcount().to_numpy()


def idle_columns(training: Training, layout: CompletedLayout, rank: Rank) -> tuple[str, ...]:
    """The dropped columns that are of no use on any row, as those that the layout fills in are."""
    is_used = training.blocks.sum(
        lambda rows: sum(np.abs(layout.moves(layout.base.features(one.inputs))).sum(axis=0) for one in rows.points)
    )
    return feature_names(training, layout.base, rank.dropped[is_used == 0])
