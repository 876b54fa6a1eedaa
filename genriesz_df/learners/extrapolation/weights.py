"""Weights that balance exactly where they can, and elsewhere as closely as is stable."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...core.blocks import Span
from ...core.errors import ConvergenceError
from ...core.matrices import Array
from ...data.samples.rows import Rows
from ...generators import Loss
from ...generators.builtin import WeightRange
from ...solvers.newton import Unbounded
from ..base import RieszLearner
from ..infeasibility import Infeasible, from_direction
from ..layouts import BalanceEquation, Layout
from ..problems import Shrinkage
from ..rank import Rank
from ..training import Training
from ..weights.balancing import BalanceProgram, Balancing, IndexModel
from ..weights.logit import LogitPropensity
from .completion import CompletedLayout, completed, copy_numbers, idle_columns, spread_within_terms

RIDGES = 10 ** np.arange(2.0, -5.1, -0.5)
KEPT_SIZE = 0.5  # of the effective size that the weights have without the relaxed terms
LEAST_SIZE = 20  # effective rows, below which exact balance on the other terms is not stable either
LOGIT_SIZE = 100
ONE_AT_A_TIME = 8  # terms are relaxed singly this many times, and then all that a failure names


def relaxed(learner: RieszLearner) -> RieszLearner:
    """The same weights wherever they exist. The other learners never fail for lack of overlap."""
    if isinstance(learner, Balancing):
        return RelaxedBalancing(learner.generator, learner.basis, learner.shrinkage, learner.max_smd)
    if isinstance(learner, LogitPropensity):
        return RelaxedLogit(learner.basis, learner.shrinkage)
    return learner


@dataclass(frozen=True)
class _PartlyExact(BalanceProgram):
    """The ridge penalty is on the features marked in `is_relaxed` alone."""

    is_relaxed: Array

    def strength(self, columns: Array, lam: float | Array) -> Array:
        return super().strength(columns, lam) * self.is_relaxed[columns]


class RelaxedBalancing(Balancing):
    """A category that an arm lacks counts as a mix of the others. A term that is still out of reach gets a ridge."""

    extrapolates = True

    def fit_layout(self, training: Training, layout: Layout, weight_range: WeightRange | None) -> IndexModel:
        try:
            return super().fit_layout(training, layout, weight_range)
        except Infeasible as failure:
            if failure.bounded:
                raise
        except ConvergenceError:
            pass  # as at the very edge of reach; any other cause fails again
        loss = self.generator._loss(weight_range)
        points = sum(training.points_of(layout), ())
        rank = BalanceProgram.of(training, layout, points, loss, self.generator).rank(training, penalised=False)
        copy = copy_numbers(layout)
        within_span = completed(training, rank, spread_within_terms(training, layout) * (copy[:, None] == copy))[0]
        model = _Relaxation(training, within_span, loss, points).closest()
        return replace(model, report=replace(model.report, dropped=idle_columns(training, within_span, rank)))

    @property
    def balances_exactly(self) -> bool:
        return False


@dataclass(frozen=True)
class _Relaxation:
    training: Training
    layout: CompletedLayout
    loss: Loss
    points: tuple[int, ...]

    def closest(self) -> IndexModel:
        is_exact, model = self._exact_part()
        if is_exact.all():
            return model
        least = KEPT_SIZE * effective_sizes(self.training, model)
        return _least_stable_ridge(self.training, lambda lam: self._fit(self.layout, ~is_exact, lam), least)

    def _exact_part(self) -> tuple[Array, IndexModel]:
        """The features that can be balanced exactly, and the weights that balance those alone."""
        training = self.training
        source = self.layout.source
        terms = np.array(training.columns.terms.terms)[source]
        least = np.minimum(LEAST_SIZE, KEPT_SIZE * effective_sizes(training, None))
        is_exact = np.ones(len(source), dtype=bool)
        attempts = 0
        # With a column for every row, no residual is left to measure the noise.
        while source[is_exact].any() and is_exact.sum() < training.count(self.layout.side):
            layout = self.layout.only(is_exact)
            try:
                model = self._fit(layout, np.zeros(len(layout.source), dtype=bool), 0.0)
            except Unbounded as failure:
                named = from_direction(layout, training, failure.direction, 0, self.loss.bounds[0]).terms
            except ConvergenceError:
                break
            else:
                if np.all(effective_sizes(training, model) >= least):
                    return is_exact, model
                break
            attempts += 1
            at_fault = is_exact & np.isin(terms, named[:1] if attempts <= ONE_AT_A_TIME else named)
            if not at_fault.any():
                break
            is_exact &= ~at_fault
        intercepts = source == 0
        return intercepts, self._fit(self.layout.only(intercepts), np.zeros(intercepts.sum(), dtype=bool), 0.0)

    def _fit(self, layout: Layout, is_relaxed: Array, lam: float) -> IndexModel:
        training = self.training
        program = _PartlyExact("balancing weights", layout, self.loss, (self.points,), is_relaxed)
        solution, report = program.solve(training, Rank(layout, np.arange(len(layout.source))), Shrinkage(lam))
        equation = None
        if solution.root is not None:
            equation = BalanceEquation(layout, solution.root, self.points, training.target_moments(layout, self.points))

        def by_side(rows: Rows) -> tuple[Span, ...]:
            index = layout.observed(rows) @ solution.coefficients
            return tuple(Span.of(index[rows.of_side(side)]) for side in range(training.target.sides))

        is_joint = layout.side is None and np.isfinite(self.loss.bounds[0])
        spans = tuple(training.blocks.sum(by_side)) if is_joint else (solution.span,)
        return IndexModel(layout, self.loss, solution.coefficients, spans, report, equation)


class RelaxedLogit(LogitPropensity):
    """A ridge keeps the log odds finite where the arms are separated."""

    extrapolates = True

    def _fit_arm(self, training: Training, layout: Layout) -> IndexModel:
        try:
            return super()._fit_arm(training, layout)
        except (Infeasible, ConvergenceError):
            least = np.minimum(LOGIT_SIZE, KEPT_SIZE * effective_sizes(training, None))

        def fit(lam: float) -> IndexModel:
            return LogitPropensity(self.basis, Shrinkage(lam))._fit_arm(training, layout)

        return _least_stable_ridge(training, fit, least)


def _least_stable_ridge(training: Training, fit: Callable[[float], IndexModel], least: Array) -> IndexModel:
    """By bisection, the fit with the smallest λ at which each arm keeps the `least` effective size."""
    best = None
    stable = 0
    unstable = len(RIDGES)
    while unstable - stable > 1:
        middle = (stable + unstable) // 2
        try:
            model = fit(float(RIDGES[middle]))
        except (Unbounded, Infeasible, ConvergenceError):
            model = None
        if model is not None and np.all(effective_sizes(training, model) >= least):
            best = model
            stable = middle
        else:
            unstable = middle
    return best or fit(float(RIDGES[0]))


def effective_sizes(training: Training, model: IndexModel | None) -> Array:
    """For each arm, under the sampling weights times the model's. An arm that it does not weight keeps the former."""
    sides = training.target.sides

    def sums(rows: Rows) -> tuple[Array, Array]:
        weight = rows.weight.astype(float)
        if model is not None:
            weight[rows.of_side(model.layout.side)] *= model.loss.slope(
                model.layout.observed(rows) @ model.coefficients
            )
        return np.bincount(rows.side, weight, sides), np.bincount(rows.side, weight**2, sides)

    total, squares = training.blocks.sum(sums)
    return np.asarray(total**2 / squares)
