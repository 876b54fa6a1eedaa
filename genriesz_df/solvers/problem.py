"""The smooth part of the objective, evaluated by block sums."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..core.blocks import Blocks, Span, concatenate
from ..core.matrices import Array, Matrix, column_sums, dense, gram, rough_gram, scale_rows, times
from ..generators import Loss
from .linear import solve_definite
from .penalties import Penalty

UNKNOWN_MASS = 1e6  # weights that average more than this balance nothing in practice


@dataclass(frozen=True)
class Weighted:
    features: Matrix
    weight: Array


@dataclass(frozen=True)
class State:
    """The smooth objective at one β. The Hessian is there only if it was asked for."""

    beta: Array
    value: float
    magnitude: float
    gradient: Array
    hessian: Matrix | None
    span: Span
    index_sums: tuple[float, float]  # of the index, and of its positive part


@dataclass(frozen=True)
class Problem:
    """Σ weight · loss(φ'β) − target'β, in the coefficients of `columns`; the others stay zero.

    `mass` is Σ weight · (slope − floor) at any solution, where an intercept fixes it.
    """

    blocks: Blocks[Weighted]
    loss: Loss
    target: Array
    columns: Array
    rows: int
    gram: Matrix | None = None
    mass: float | None = None
    has_levels: bool = False  # the features end in absorbed levels, and Hessians are `Bordered`
    sketch: Weighted | None = None  # a sample that stands for the blocks, where those are costly to read

    @property
    def is_wide(self) -> bool:
        return len(self.columns) > self.rows and not self.blocks.lazy and not self.has_levels

    def embed(self, beta: Array) -> Array:
        full = np.zeros((len(self.target), *beta.shape[1:]))
        full[self.columns] = beta
        return full

    def restrict(self, matrix: Matrix) -> Matrix:
        if self.has_levels:
            return matrix.restricted(self.columns)
        return matrix if len(self.columns) == len(matrix) else matrix[np.ix_(self.columns, self.columns)]

    def evaluate(self, beta: Array, with_hessian: bool, is_rough: bool = False) -> State:
        """A Hessian that `is_rough` serves for steps, and not for a covariance."""
        full, constant = self.embed(beta), self.loss.constant_curvature
        known = self.gram * constant if self.gram is not None and constant is not None else None
        if known is not None and not beta.any():  # a quadratic at zero needs no pass over the rows
            return State(beta, 0.0, 1.0, -self.target[self.columns], self.restrict(known), Span(0.0, 0.0), (0.0, 0.0))
        product = rough_gram if is_rough else gram
        with np.errstate(over="ignore", invalid="ignore"):
            value, gradient, hessian, span, *sums = self.blocks.sum(
                partial(_block_sums, self.loss, full, product if with_hessian and known is None else None)
            )
            linear = float(self.target @ full)
            gradient = (gradient - self.target)[self.columns]
        hessian = hessian if known is None else known
        return State(
            beta,
            value - linear if np.isfinite(value) and np.isfinite(gradient).all() else np.inf,
            1 + abs(value) + float(np.abs(self.target) @ np.abs(full)),
            gradient,
            None if hessian is None else self.restrict(hessian),
            span,
            (sums[0], sums[1]),
        )

    def proves_unbounded(self, state: State, penalty: Penalty) -> bool:
        """Whether no weights in the loss's range can meet the target in the direction of β."""
        demand = float(self.target[self.columns] @ state.beta) - penalty.recession(state.beta)
        (floor, ceiling), (total, positive) = self.loss.bounds, state.index_sums
        if np.isinf(floor):
            supply = UNKNOWN_MASS * max(state.span.high, -state.span.low)
        else:
            best = UNKNOWN_MASS * max(state.span.high, 0) if self.mass is None else self.mass * state.span.high
            supply = floor * total + (min(best, (ceiling - floor) * positive) if np.isfinite(ceiling) else best)
        return demand - supply > 1e-8 * (1 + np.abs(state.beta).max())

    def thinned(self, every: int) -> Problem:
        """The same problem on every so many rows, whose solution is a good start."""

        def of_block(block: Weighted) -> Weighted:
            features = block.features[::every]
            if isinstance(features, np.ndarray):
                features = np.asfortranarray(features)  # gathered here, on the threads
            return Weighted(features, block.weight[::every] * every)

        return self.on_sample(concatenate(self.blocks.map(of_block).collect()))

    def on_sample(self, sample: Weighted) -> Problem:
        return replace(self, blocks=Blocks([sample]), rows=len(sample.weight), gram=None, mass=None, sketch=None)

    @cached_property
    def _stacked(self) -> Weighted:
        whole = concatenate(self.blocks.collect())
        return Weighted(whole.features[:, self.columns], whole.weight)

    def row_space_step(self, state: State, penalty: Penalty) -> Array:
        """The ridge Newton step by Woodbury's identity, with a matrix of the rows' dimension."""
        features, weight = self._stacked.features, self._stacked.weight
        rooted = scale_rows(features, np.sqrt(weight * self.loss.derivatives(features @ state.beta)[2]))
        gradient = state.gradient + penalty.strength * state.beta
        free = penalty.strength == 0
        inverse = np.divide(1, penalty.strength, out=np.zeros(len(free)), where=~free)
        transposed = rooted.T if isinstance(rooted, np.ndarray) else rooted.T.tocsr()
        kernel = gram(transposed, inverse) + np.eye(rooted.shape[0])
        intercepts = dense(rooted[:, free])
        solved = solve_definite(kernel, np.column_stack([rooted @ (inverse * gradient), intercepts]))
        free_step = solve_definite(intercepts.T @ solved[:, 1:], intercepts.T @ solved[:, 0] - gradient[free])
        step = -inverse * (gradient + transposed @ (solved[:, 1:] @ free_step - solved[:, 0]))
        step[free] = free_step
        return step


def _block_sums(
    loss: Loss, beta: Array, product: Callable[[Matrix, Array], Matrix] | None, block: Weighted
) -> tuple[Any, ...]:
    with np.errstate(over="ignore", invalid="ignore"):
        index = times(block.features, beta)
        value, slope, curvature = loss.derivatives(index)
        total = float(block.weight @ value)
        hessian = None if product is None else product(block.features, block.weight * curvature)
        positive = float(block.weight @ np.maximum(index, 0)) if loss.bounds[1] < np.inf else 0.0
        gradient = column_sums(block.features, block.weight * slope)
        return total, gradient, hessian, Span.of(index), float(block.weight @ index), positive
