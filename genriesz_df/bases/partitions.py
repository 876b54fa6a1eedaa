"""Sparse indicators of regions of the covariate space."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ..core.checks import check_count
from ..core.errors import require
from ..core.matrices import Array, Matrix, hstack
from ..core.threads import process_kept
from .base import Basis, Examples, FeatureMap, Scaler, distance_scaler, distinct_rows


def _indicators(regions: Array, count: int) -> Matrix:
    rows, each = regions.shape
    return sparse.csr_matrix((np.ones(regions.size), regions.ravel(), np.arange(rows + 1) * each), (rows, count))


def _beyond_dummies(responses: Array, dummies: Array, weight: Array) -> Array:
    """What is left after a ridge fit, so that no tree spends its few splits on what the columns fit already."""
    weighted = dummies.T * (weight / weight.sum())
    ridge = dummies.shape[1] / len(dummies) * np.eye(dummies.shape[1])
    return responses - dummies @ np.linalg.solve(weighted @ dummies + ridge, weighted @ responses)


@dataclass(frozen=True)
class ForestLeaves(Basis):
    """The columns, and the leaves of a random forest that predicts the outcome and the treatment."""

    _supervised = True
    _leaves_bias = True
    _differentiable = False
    n_trees: int = 25
    max_leaves: int = 12
    min_leaf_size: int = 10

    def __post_init__(self) -> None:
        check_count("n_trees", self.n_trees)
        check_count("max_leaves", self.max_leaves, least=2)
        check_count("min_leaf_size", self.min_leaf_size)

    def _fit(self, examples: Examples) -> FeatureMap:
        ensemble = require("sklearn.ensemble", "sklearn", "ForestLeaves")
        scaler = Scaler.fit(examples.columns, examples.weight)
        responses = Scaler.fit(examples.responses, examples.weight)(examples.responses)
        if examples.allows_for_dummies:
            responses = _beyond_dummies(responses, scaler(examples.columns)[:, examples.is_dummy], examples.weight)
        forest = ensemble.RandomForestRegressor(
            self.n_trees,
            max_leaf_nodes=self.max_leaves,
            min_samples_leaf=self.min_leaf_size,
            max_features=0.5,
            random_state=examples.seed,
        )
        with process_kept():
            forest.fit(scaler(examples.columns), responses.squeeze(), examples.weight)
        is_leaf = [tree.tree_.children_left < 0 for tree in forest.estimators_]
        first_node = np.cumsum([0, *map(len, is_leaf[:-1])])
        leaf_number = np.cumsum(np.concatenate(is_leaf)) - 1
        return FeatureMap(partial(_with_leaves, scaler, forest, first_node, leaf_number))


@dataclass(frozen=True)
class Catchment(Basis):
    """The columns, and for each of `n_centers` training rows, whether it is among a row's `neighbors` nearest."""

    _differentiable = False
    n_centers: int = 100
    neighbors: int = 5

    def __post_init__(self) -> None:
        check_count("n_centers", self.n_centers)
        check_count("neighbors", self.neighbors)

    def _fit(self, examples: Examples) -> FeatureMap:
        from scipy.spatial import KDTree

        scaler = distance_scaler(examples)
        centres = distinct_rows(scaler(examples.columns), self.n_centers, np.random.default_rng(examples.seed))
        tree, ranks = KDTree(centres), np.arange(1, min(self.neighbors, len(centres)) + 1)
        return FeatureMap(partial(_with_catchments, scaler, tree, ranks))


def _with_leaves(scaler: Scaler, forest: Any, first_node: Array, leaf_number: Array, rows: Array) -> Matrix:
    scaled = scaler(rows)
    nodes = np.column_stack([tree.tree_.apply(scaled.astype(np.float32, order="C")) for tree in forest])
    return hstack([scaled, _indicators(leaf_number[nodes + first_node], leaf_number[-1] + 1)])


def _with_catchments(scaler: Scaler, tree: Any, ranks: Array, rows: Array) -> Matrix:
    scaled = scaler(rows)
    return hstack([scaled, _indicators(tree.query(scaled, ranks)[1], tree.n)])
