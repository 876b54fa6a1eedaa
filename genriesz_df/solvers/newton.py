"""Damped (proximal) Newton, which returns an optimum or raises."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from ..core.blocks import Span
from ..core.matrices import Array, Matrix
from .problem import Penalty, Problem, State, absorbed_root, absorbed_step, inverse_root, solve_definite

# Orthogonalising again, from the rows, the columns that a Gram matrix has too few digits to tell from the others.


CLEAR = 100  # times its rounding error: a remainder above this is a column of its own
RELIABLE = 1e-6  # of a sum of squares: what a projection must leave of it, or else the rows are read again
MOST_PASSES = 6


@dataclass(frozen=True)
class Measured:
    """One pass over the rows, for some combinations of the columns.

    `products` are those with the columns, and `squares` those among themselves. `noise` is, for each, a size below
    which it is known to be rounding error of the data's own.
    """

    products: Array
    squares: Array
    noise: Array


# Of the columns' numbers and their combinations.
Measure = Callable[[Array, Array], Measured]


@dataclass(frozen=True)
class Remainders:
    """What the other columns leave of each weak one, as a combination of all the columns.

    Those that are `kept` are orthogonal to each other and to the strong columns. The others are zero on every row, up
    to rounding. `size` is the root of each one's sum of squares, and `rounding` the error that it inherits.
    """

    combinations: Array
    kept: Array
    size: Array
    rounding: Array


def remainders(gram: Array, strong: Array, weak: Array, rounding: Array, measure: Measure) -> Remainders:
    """Gram–Schmidt in which no step trusts a difference of nearly equal sums. Exact collinearity takes one pass."""
    strong_gram = gram[np.ix_(strong, strong)]
    combinations = np.zeros((len(gram), len(weak)))
    combinations[weak, np.arange(len(weak))] = 1
    combinations[strong] = -solve_definite(strong_gram, gram[np.ix_(strong, weak)])
    kept = np.zeros(len(weak), dtype=bool)
    dropped = np.zeros(len(weak), dtype=bool)
    size = np.zeros(len(weak))

    def inherited(combination: Array) -> Array:
        return np.sqrt(rounding**2 @ combination**2)

    for _ in range(MOST_PASSES):
        live = np.flatnonzero(~dropped)
        measured = measure(weak[live], combinations[:, live])
        before = measured.squares.diagonal()
        size[live] = np.sqrt(before)
        along_strong = solve_definite(strong_gram, measured.products[strong])
        combinations[np.ix_(strong, live)] -= along_strong
        squares = measured.squares - measured.products[strong].T @ along_strong
        for place in np.argsort(~kept[live], kind="stable"):
            column = live[place]
            left = squares[place, place]
            floor = max(CLEAR * inherited(combinations[:, column]), measured.noise[place]) ** 2
            if not kept[column] and left <= floor:
                dropped[column] = before[place] <= CLEAR**2 * floor
            elif left > RELIABLE * before[place]:
                kept[column] = True
                size[column] = np.sqrt(left)
                shares = squares[place] / left
                shares[place] = 0
                shares[dropped[live]] = 0
                combinations[:, live] -= np.outer(combinations[:, column], shares)
                squares -= np.outer(shares, squares[place])
                squares[:, place] = np.where(shares == 0, squares[:, place], 0)
                squares[place] = squares[:, place]
        if (kept | dropped).all():
            break
    return Remainders(combinations, kept, size, inherited(combinations))


def finest_parts(gram: Array, strong: Array, weak: Array, found: Remainders) -> Array:
    """For each weak column, its least part above rounding along one of the orthogonalised columns, or infinity."""
    factor = cholesky(gram[np.ix_(strong, strong)], lower=True)
    along_strong = solve_triangular(factor, gram[np.ix_(strong, weak)], lower=True)
    own = found.combinations[weak[found.kept]]
    along_kept = np.linalg.solve(own[:, found.kept], own) * found.size[found.kept, None]
    # The Gram matrix gives the first kind to half the digits at worst.
    along_strong[np.abs(along_strong) < 1e-9 * np.sqrt(gram.diagonal()[weak])] = 0
    parts = np.abs(np.vstack([along_strong, along_kept]))
    return np.where(parts > CLEAR * found.rounding, parts, np.inf).min(axis=0, initial=np.inf)


HALVINGS = 70
ARMIJO = 1e-4
ROUNDING = 1e-13
PRECISE = 1e-13  # a gradient that needs no further step
PRECISE_ON_MANY_ROWS = 3e-10
PRECISE_ON_PARTITIONS = 1e-11
COSTLY_HESSIAN = 2e7  # rows × columns², above which a Hessian is reused while it works
PILOT_ROWS_PER_COLUMN = 400
MODEST = 100  # coefficients up to this size lose no digits that matter when the rows are replaced by their Gram matrix
BENDS = 8
MINUTE = 3e-8


@dataclass(frozen=True)
class Limits:
    max_iter: int = 200
    tol: float = 1e-9


@dataclass(frozen=True)
class Solution:
    """`root` is L with L L' the inverse of the penalised Hessian, if it was asked for.

    `span` is the index's range, which a quadratic needs no pass for and leaves empty. `escaping` says whether the
    index still runs to −∞ and to +∞ on some rows, as under separation.
    """

    coefficients: Array
    span: Span
    iterations: int
    violation: float
    escaping: tuple[bool, bool]
    root: Matrix | None
    hessian: Matrix | None = None  # of the columns in play, without the penalty


class SolverFailure(Exception):
    pass


class Unbounded(SolverFailure):
    """The objective falls without end along `direction`."""

    def __init__(self, direction: Array, iterations: int) -> None:
        self.direction, self.iterations = direction, iterations


class Stalled(SolverFailure):
    def __init__(self, violation: float, iterations: int) -> None:
        self.violation, self.iterations = violation, iterations


def minimise(problem: Problem, penalty: Penalty, start: Array, limits: Limits, with_root: bool = False) -> Solution:
    """Minimise from `start`, which has an entry for every feature; `penalty` has one for each column in play."""
    if (solution := _from_gram(problem, penalty, limits, with_root)) is not None:
        return solution
    if problem.sketch is not None:
        # A failure is explained by where the steps led, which should not depend on a sample.
        with contextlib.suppress(SolverFailure):
            return _by_newton(problem, penalty, start, limits, with_root)
        problem = replace(problem, sketch=None)
    return _by_newton(problem, penalty, start, limits, with_root)


def _from_gram(problem: Problem, penalty: Penalty, limits: Limits, with_root: bool) -> Solution | None:
    """A quadratic with a known Hessian needs no pass over the rows, unless it is close to singular."""
    curvature = problem.loss.constant_curvature
    if problem.gram is None or curvature is None or not penalty.is_quadratic or np.isfinite(problem.loss.bounds).any():
        return None
    zero = problem.evaluate(np.zeros(len(problem.columns)), True)
    hessian = zero.hessian
    assert hessian is not None
    step = partial(absorbed_step, penalty) if problem.has_levels else penalty.newton_step
    beta = step(zero.beta, zero.gradient, hessian)
    if not np.abs(beta).max(initial=0) < MODEST:
        return None
    violation = penalty.violation(beta, zero.gradient + hessian @ beta)
    if not violation < min(limits.tol, 10 * PRECISE):
        return None
    root = _root(problem, penalty, replace(zero, beta=beta)) if with_root else None
    iterations = int(penalty.violation(zero.beta, zero.gradient) > limits.tol)
    return Solution(problem.embed(beta), Span(), iterations, violation, (False, False), root, hessian)


def _by_newton(problem: Problem, penalty: Penalty, start: Array, limits: Limits, with_root: bool) -> Solution:
    search = _Search(problem, penalty, limits.tol if with_root else 0.0)
    state = search.first_state(start, limits)
    violation, iterations = search.violation(state), 0
    while violation > limits.tol:
        if problem.proves_unbounded(state, penalty):
            raise Unbounded(problem.embed(state.beta), iterations)
        if iterations == limits.max_iter:
            raise Stalled(violation, iterations)
        moved = search.advance(state, violation)
        if moved is None:
            raise Stalled(violation, iterations)
        state, violation, iterations = moved, search.violation(moved), iterations + 1
    final = search.polish(state, violation, with_root)
    escaping = (final.span.low < state.span.low - 0.2, final.span.high > state.span.high + 0.2)
    root = _root(problem, penalty, final) if with_root else None
    return Solution(
        problem.embed(final.beta), final.span, iterations, search.violation(final), escaping, root, final.hessian
    )


class _Search:
    """The steps of one minimisation, the last Hessian that was computed, and how far the last step cut the gradient.

    A `sample` of the rows tells how the gradient bends away from that Hessian, whose own counterpart is `of_sample`.
    A step that is expected to end below `last_below` takes its Hessian along, which saves a pass over the rows.
    """

    def __init__(self, problem: Problem, penalty: Penalty, last_below: float) -> None:
        self.problem, self.penalty, self.last_below, self.contraction = problem, penalty, last_below, 1.0
        self.in_row_space = problem.is_wide and penalty.order == 2 and bool(penalty.strength.any())
        self.reuses = problem.rows * len(problem.columns) ** 2 > COSTLY_HESSIAN and not problem.blocks.lazy
        self.hessian: Matrix | None = None
        self.sample = None if problem.sketch is None else problem.on_sample(problem.sketch)
        self.of_sample: Matrix | None = None

    def violation(self, state: State) -> float:
        return self.penalty.violation(state.beta, state.gradient)

    def first_state(self, start: Array, limits: Limits) -> State:
        state = self._from_pilot(start, limits) if self.sample is None else self._from_sketch(start, limits)
        if state is None or not np.isfinite(state.value):
            state = self.problem.evaluate(start[self.problem.columns], not self.in_row_space)
        if not np.isfinite(state.value):
            raise Stalled(np.inf, 0)
        return state

    def _from_sketch(self, start: Array, limits: Limits) -> State | None:
        """The sketch's own optimum, unless all the rows show it to be worse than the start."""
        sample = self.sample
        assert sample is not None
        try:
            beta = minimise(sample, self.penalty, start, Limits(min(limits.max_iter, 30), 1e-4)).coefficients
        except SolverFailure:
            self.sample = None
            return None
        state = self.problem.evaluate(beta[sample.columns], True)
        cold = sample.evaluate(start[sample.columns], False)
        gain = cold.value + self.penalty.value(cold.beta) - state.value - self.penalty.value(state.beta)
        return state if gain > -0.1 * cold.magnitude else None

    def _from_pilot(self, start: Array, limits: Limits) -> State | None:
        """On many rows, solve a subsample first, and take one step from there with its Hessian."""
        problem = self.problem
        every = problem.rows // (PILOT_ROWS_PER_COLUMN * len(problem.columns))
        if not self.reuses or every < 4 or problem.has_levels or problem.loss.constant_curvature is not None:
            return None
        thinned = problem.thinned(every)
        try:
            pilot = minimise(thinned, self.penalty, start, Limits(min(limits.max_iter, 15), 1e-3))
        except SolverFailure:
            return None  # the subsample may lack a rare category, which says nothing of the whole
        beta = pilot.coefficients[problem.columns]
        state = problem.evaluate(beta, False)
        if not np.isfinite(state.value):
            return None
        self.sample = thinned
        self.hessian = self.of_sample = thinned.evaluate(beta, True).hessian
        stepped = problem.evaluate(beta + self.step(state), True, is_rough=True)
        improves = stepped.value + self.penalty.value(stepped.beta) < state.value + self.penalty.value(beta)
        self._hold(stepped if improves else problem.evaluate(beta, True))
        return replace(stepped, hessian=None) if improves else state

    def _hold(self, state: State) -> None:
        self.hessian = state.hessian
        if self.sample is not None:
            self.of_sample = self.sample.evaluate(state.beta, True).hessian

    def step(self, state: State) -> Array:
        if self.in_row_space:
            return self.problem.row_space_step(state, self.penalty)
        if state.hessian is not None:
            self._hold(state)
        elif self.hessian is None:
            self._hold(self.problem.evaluate(state.beta, True))
        assert self.hessian is not None
        if self.problem.has_levels:
            return absorbed_step(self.penalty, state.beta, state.gradient, self.hessian)
        step = self.penalty.newton_step(state.beta, state.gradient, self.hessian)
        return step if self.sample is None else self._bent(state, step, self.sample)

    def _bent(self, state: State, straight: Array, sample: Problem) -> Array:
        """Newton's step, with the sample's word for how the gradient bends along it. That saves a pass or two."""
        assert self.hessian is not None and self.of_sample is not None
        here = sample.evaluate(state.beta, False).gradient
        unsampled = self.hessian - self.of_sample
        step = straight
        size = change = np.abs(straight).max()
        # The sample knows the bend only roughly, so more digits are worth their time only where a pass is costly.
        enough = size * (1e-4 * min(1, 100 * size) if self.problem.blocks.lazy else min(1e-2, 10 * size))
        for _ in range(BENDS):
            there = sample.evaluate(state.beta + step, self.problem.blocks.lazy)  # where any work beats a pass
            if not np.isfinite(there.value):
                return straight
            gradient = state.gradient + there.gradient - here + unsampled @ step
            hessian = self.hessian if there.hessian is None else unsampled + there.hessian
            further = self.penalty.newton_step(there.beta, gradient, hessian)
            change = np.abs(further).max()
            step = step + further
            if not enough + 1e-15 < change < 3 * size:
                break
        return step if change < 1e-2 * size + 1e-15 else straight  # which is safer far from an optimum, or without one

    def advance(self, state: State, violation: float) -> State | None:
        stale = state.hessian is None and self.hessian is not None
        moved = self.line_search(state, violation, self.step(state))
        self.contraction = 1.0 if moved is None else self.violation(moved) / violation
        if not self.reuses or self.contraction > 0.1:
            self.hessian = None
        return self.advance(state, violation) if moved is None and stale else moved

    def line_search(self, state: State, violation: float, step: Array) -> State | None:
        if not np.isfinite(step).all():
            return None
        held = self.penalty.value(state.beta)
        if self.penalty.is_quadratic:
            promised = float((state.gradient + self.penalty.strength * state.beta) @ step)
        else:
            promised = float(state.gradient @ step) + self.penalty.value(state.beta + step) - held
        length = 1.0
        for attempt in range(HALVINGS):
            is_last = violation * self.contraction < self.last_below
            eager = attempt == 0 and (is_last or not (self.reuses or self.in_row_space))
            trial = self._moved(state, length * step, eager)
            change = trial.value + self.penalty.value(trial.beta) - state.value - held
            if abs(change) <= ROUNDING * state.magnitude:
                # The objective moves by less than its rounding error, so the gradient judges.
                if self.violation(trial) < violation:
                    return trial
            elif change <= ARMIJO * length * min(promised, 0):
                return trial
            length *= 0.5 if change < 1e3 * state.magnitude else 0.25
        return None

    def _moved(self, state: State, step: Array, with_hessian: bool) -> State:
        """Over a minute step, the sample's change in a costly Hessian is as good as that of all the rows."""
        beta = state.beta + step
        has_hessians = with_hessian and state.hessian is not None
        if not (has_hessians and self.reuses and self.sample is not None and np.abs(step).max(initial=0) < MINUTE):
            return self.problem.evaluate(beta, with_hessian)
        hessian = state.hessian + self.sample.evaluate(beta, True).hessian - self.of_sample  # type: ignore[operator]
        return replace(self.problem.evaluate(beta, False), hessian=hessian)

    def polish(self, state: State, violation: float, with_hessian: bool) -> State:
        """One more step, which takes a converged fit to the precision of the arithmetic."""
        enough = PRECISE_ON_PARTITIONS if self.problem.blocks.lazy else PRECISE
        if self.reuses or self.sample is not None:
            enough = PRECISE_ON_MANY_ROWS
        if violation > (enough if self.contraction < 0.1 else PRECISE):
            step = self.step(state)
            if np.isfinite(step).all():
                trial = self._moved(state, step, with_hessian)
                if np.isfinite(trial.value) and self.violation(trial) < violation:
                    return trial
        if with_hessian and state.hessian is None:
            return replace(state, hessian=self.problem.evaluate(state.beta, True).hessian)
        return state


def _root(problem: Problem, penalty: Penalty, state: State) -> Matrix:
    assert state.hessian is not None
    curvature = penalty.curvature(state.beta)
    if problem.has_levels:
        return absorbed_root(state.hessian, curvature, problem.columns, len(problem.target))
    return embedded_root(state.hessian, curvature, problem.columns, len(problem.target))


def embedded_root(hessian: Matrix, curvature: Array, columns: Array, features: int) -> Array:
    """The root of the Hessian plus a penalty's curvature, with a row for every feature."""
    active = np.isfinite(curvature)
    hessian = hessian if active.all() else hessian[np.ix_(active, active)]
    root = inverse_root(hessian + np.diag(curvature[active]))
    full = np.zeros((features, root.shape[1]))
    full[columns[active]] = root
    return full
