"""A penalised convex problem, and the linear algebra of its steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular

from ..core.blocks import Blocks, Span, concatenate
from ..core.matrices import (
    Array,
    Bordered,
    BorderedRoot,
    Matrix,
    column_sums,
    dense,
    gram,
    rough_gram,
    scale_rows,
    times,
)
from ..core.threads import pulse
from ..generators import Loss

# Linear algebra on positive semi-definite matrices that may be singular.


COLLINEAR = 1e-12  # 1 − R² below which a Gram matrix cannot tell a column from those before it
WEAK = 1e-8  # 1 − R² below which a Gram matrix has lost half its digits
SINGULAR = 1e-13
PANEL = 64


def solve_definite(matrix: Array, right: Array) -> Array:
    """A Cholesky solve. A singular matrix is damped, which changes a Newton step but not the optimum."""
    if not len(right):
        return right
    damping = 0.0
    for _ in range(12):
        damped = matrix + damping * np.eye(len(matrix)) if damping else matrix
        factor, failed = lapack.dpotrf(damped.T, lower=True, clean=False)
        if not failed and (factor.diagonal() ** 2 > 1e-15 * matrix.diagonal()).all():
            return lapack.dpotrs(factor, right, lower=True)[0]
        damping = damping * 100 if damping else 1e-12 * max(matrix.diagonal().max(), 1e-6)
    return np.full_like(right, np.nan)


def inverse_root(matrix: Array) -> Array:
    """L with L L' the inverse of `matrix`, or a generalised inverse if it has none."""
    scale = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    scaled = matrix / np.outer(scale, scale)
    factor, failed = lapack.dpotrf(scaled.T, lower=True, clean=True)
    if not failed and factor.diagonal().min() ** 2 > SINGULAR:
        return lapack.dtrtri(factor, lower=True)[0].T / scale[:, None]
    values, vectors = np.linalg.eigh(scaled)
    kept = values > SINGULAR * max(values[-1], 1.0)
    return vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]


def independent_columns(gram: Array, least: float = COLLINEAR) -> Array:
    """Which columns add to the span of those before them, by more than `least` of their sum of squares."""
    threshold = np.maximum(least * gram.diagonal(), 1e-24)
    factor, failed = lapack.dpotrf(gram.T, lower=True, clean=False)
    if not failed and (factor.diagonal() ** 2 > 1e3 * threshold).all():
        return np.ones(len(gram), dtype=bool)
    kept = np.zeros(len(gram), dtype=bool)
    factor = np.zeros_like(gram)
    for start in range(0, len(gram), PANEL):
        stop = min(start + PANEL, len(gram))
        panel = gram[start:, start:stop] - factor[start:, :start] @ factor[start:stop, :start].T
        for column in range(start, stop):
            rest = (
                panel[column - start :, column - start] - factor[column:, start:column] @ factor[column, start:column]
            )
            if rest[0] > threshold[column] and not _is_rounding(gram, factor, kept, column, rest[0], least):
                kept[column] = True
                factor[column:, column] = rest / np.sqrt(rest[0])
    return kept


def _is_rounding(gram: Array, factor: Array, kept: Array, column: int, pivot: float, least: float) -> bool:
    """A column made of others with large coefficients inherits their rounding error as its pivot."""
    if pivot > 1e6 * least * gram[column, column] or not kept.any():
        return False
    coefficients = solve_triangular(factor[np.ix_(kept, kept)], factor[column, kept], lower=True, trans="T")
    return bool(pivot < 1e-2 * least * (coefficients**2 @ gram.diagonal()[kept]))


# The penalty Σ λ_j |β_j|^q / q, and the minimiser of a quadratic model plus that penalty.


INNER_STEPS = 60


@dataclass(frozen=True)
class Penalty:
    """`strength` is λ for each column, and zero for an intercept."""

    strength: Array
    order: float = 2.0

    @cached_property
    def is_none(self) -> bool:
        return not self.strength.any()

    @property
    def is_quadratic(self) -> bool:
        return self.order == 2 or self.is_none

    def value(self, beta: Array) -> float:
        return 0.0 if self.is_none else float(self.strength @ np.abs(beta) ** self.order) / self.order

    def curvature(self, beta: Array) -> Array:
        """The second derivative, which is infinite where the penalty pins a coefficient at zero."""
        if self.is_quadratic:
            return self.strength
        if self.order == 1:
            return np.where((beta == 0) & (self.strength > 0), np.inf, 0.0)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            curvature = self.strength * (self.order - 1) * np.abs(beta) ** (self.order - 2)
        return np.where(self.strength > 0, np.where(curvature > 1e14, np.inf, curvature), 0.0)

    def recession(self, direction: Array) -> float:
        """The penalty's slope far out along `direction`."""
        slope = 0.0 if self.is_none else float(self.strength @ np.abs(direction))
        return slope if self.order == 1 or slope == 0 else np.inf

    def violation(self, beta: Array, gradient: Array) -> float:
        """The largest breach of the optimality conditions."""
        if self.is_quadratic:
            return float(np.abs(gradient if self.is_none else gradient + self.strength * beta).max())
        return float(np.abs(beta - shrink(beta - gradient, self.strength, self.order)).max())

    def newton_step(self, beta: Array, gradient: Array, hessian: Array) -> Array:
        if self.is_none:
            return -solve_definite(hessian, gradient)
        if self.is_quadratic:
            return -solve_definite(hessian + np.diag(self.strength), gradient + self.strength * beta)
        damped = hessian + 1e-11 * max(hessian.diagonal().max(), 1e-3) * np.eye(len(beta))
        minimiser = _lasso if self.order == 1 else _bridge
        return minimiser(self, beta, gradient, damped) - beta


def shrink(values: Array, strength: Array, order: float) -> Array:
    """The proximal map: the x with x + λ sign(x) |x|^(q−1) = value."""
    if order == 1:
        return np.sign(values) * np.maximum(np.abs(values) - strength, 0)
    moved = (strength > 0) & (values != 0)
    goal, log_strength = np.log(np.abs(values[moved])), np.log(strength[moved])
    # In log x the equation is convex, so Newton's method from above cannot overshoot.
    log_x = np.minimum(goal, (goal - log_strength) / (order - 1))
    for _ in range(INNER_STEPS):
        total = np.logaddexp(log_x, log_strength + (order - 1) * log_x)
        share = np.exp(log_x - total)
        log_x = log_x - (total - goal) / (share + (order - 1) * (1 - share))
        if np.all(total - goal < 1e-12):
            break
    shrunk = values.copy()
    shrunk[moved] = np.sign(values[moved]) * np.exp(log_x)
    return shrunk


def _lasso(penalty: Penalty, start: Array, gradient: Array, hessian: Array) -> Array:
    """An active-set method: solve exactly for given signs, and mend the signs until they hold."""
    beta, strength = start.copy(), penalty.strength
    signs = np.sign(beta)
    free = strength == 0
    for _ in range(INNER_STEPS + 10 * len(beta)):
        pulse()
        active = np.flatnonzero(free | (signs != 0))
        slope = gradient + hessian @ (beta - start)
        step = -solve_definite(hessian[np.ix_(active, active)], (slope + strength * signs)[active])
        shrinking = ~free[active] & (step * signs[active] < 0)
        reach = np.full(len(active), np.inf)
        reach[shrinking] = -beta[active][shrinking] / step[shrinking]
        length = min(1.0, reach.min(initial=np.inf))
        beta[active] += length * step
        crossed = active[reach <= length]
        beta[crossed] = signs[crossed] = 0
        if len(crossed):
            continue
        slope = gradient + hessian @ (beta - start)
        breach = np.where(free | (signs != 0), 0.0, np.abs(slope) - strength)
        if not breach.max() > 1e-13:
            break
        entering = breach > 0.5 * breach.max()
        signs[entering] = -np.sign(slope[entering])
    return beta


def _bridge(penalty: Penalty, start: Array, gradient: Array, hessian: Array) -> Array:
    """Newton's method in u = β + penalty′(β)/h, which is smooth where penalty″ is infinite."""
    scale = hessian.diagonal()
    strength = penalty.strength / scale

    def model(beta: Array) -> float:
        step = beta - start
        return float(step @ (gradient + 0.5 * hessian @ step)) + penalty.value(beta)

    beta = start
    u = beta + strength * np.sign(beta) * np.abs(beta) ** (penalty.order - 1)
    u = np.where(np.abs(beta) > 1e-100, u, np.clip(-gradient / scale, -strength, strength))
    beta = shrink(u, strength, penalty.order)
    for _ in range(INNER_STEPS):
        pulse()
        residual = gradient + hessian @ (beta - start) + scale * (u - beta)
        if np.abs(residual).max() < 1e-13:
            break
        follows = 1 / (1 + penalty.curvature(beta) / scale)  # dβ/du
        step = -np.linalg.solve(hessian * follows + np.diag(scale * (1 - follows)), residual)
        ceiling = model(beta) + 1e-15 * (1 + penalty.value(beta))
        for _ in range(INNER_STEPS):
            trial = shrink(u + step, strength, penalty.order)
            if model(trial) <= ceiling:
                break
            step = step / 2
        u, beta = u + step, trial
    return beta


# Newton's step and the Hessian's root, with unpenalised levels solved out.


def absorbed_step(penalty: Penalty, beta: Array, gradient: Array, hessian: Bordered) -> Array:
    """The other coefficients take the step of the reduced problem, under any penalty, and the levels follow."""
    width = len(hessian.core)
    schur, means = hessian.absorbed()
    of_levels = gradient[width:]
    step = np.zeros(0)
    if width:
        reduced = Penalty(penalty.strength[:width], penalty.order)
        step = reduced.newton_step(beta[:width], gradient[:width] - means.T @ of_levels, schur)
    return np.concatenate([step, -hessian.inverse_diagonal * of_levels - means @ step])


def absorbed_root(hessian: Bordered, curvature: Array, columns: Array, features: int) -> BorderedRoot:
    """For all the `features`, of which `columns` are in play. `curvature` is the penalty's on those."""
    width = len(hessian.core)
    others = features - len(hessian.diagonal)
    schur, means = hessian.absorbed()
    active = np.flatnonzero(np.isfinite(curvature[:width]))
    within = np.zeros((others, 0))
    if len(active):
        root = inverse_root(schur[np.ix_(active, active)] + np.diag(curvature[active]))
        within = np.zeros((others, root.shape[1]))
        within[columns[active]] = root
    placed = sparse.csr_matrix((np.ones(width), (np.arange(width), columns[:width])), (width, others))
    spread = np.ascontiguousarray(means @ placed) if isinstance(means, np.ndarray) else means @ placed
    return BorderedRoot(within, spread, np.sqrt(hessian.inverse_diagonal))


# The smooth part of the objective, evaluated by block sums.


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
        asked = float(self.target[self.columns] @ state.beta) - penalty.recession(state.beta)
        (floor, ceiling), (total, positive) = self.loss.bounds, state.index_sums
        if np.isinf(floor):
            reachable = UNKNOWN_MASS * max(state.span.high, -state.span.low)
        else:
            best = UNKNOWN_MASS * max(state.span.high, 0) if self.mass is None else self.mass * state.span.high
            reachable = floor * total + (min(best, (ceiling - floor) * positive) if np.isfinite(ceiling) else best)
        return asked > reachable and asked - reachable > 1e-8 * (1 + np.abs(state.beta).max())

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
