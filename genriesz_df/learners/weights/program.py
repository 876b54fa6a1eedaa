"""The convex program whose gradient is the imbalance."""

from __future__ import annotations

import numpy as np

from ...core.errors import GRRError
from ...core.levels import Bordered
from ...core.matrices import Array
from ...generators import Generator, Loss
from ...samples.rows import Rows
from ...solvers.linear import solve_definite
from ...solvers.newton import Solution
from ...solvers.problem import Problem
from ..gauge import Gauge
from ..infeasibility import check_not_too_wide, from_collinearity, infeasible
from ..layouts import Layout
from ..programs import Program, Shrinkage
from ..rank import Rank
from ..training import Training
from .index_models import clipped


class BalanceProgram(Program):
    """Generalized Riesz regression: the gradient is the imbalance."""

    @classmethod
    def of(
        cls, training: Training, layout: Layout, points: tuple[int, ...], loss: Loss, generator: Generator
    ) -> BalanceProgram:
        if training.target.is_external:  # a generator's floor and bound are for weights on the data's rows alone
            unit = 1 / training.target.data_share(training.weights)
            return cls("balancing weights", layout, loss, (points,), gauge=Gauge(unit=unit))
        gauge = Gauge() if training.target.arms else Gauge.of(training.demand(layout, points), loss)
        return cls("balancing weights", layout, gauge.loss(loss, generator), (points,), gauge=gauge)

    def target(self, training: Training) -> Array:
        return training.demand(self.layout, self.demands[0]) / self.gauge.unit

    def held_out_loss(self, rows: Rows, solution: Solution) -> float:
        layout = self.layout
        beta = solution.coefficients
        loss = (
            self.weight(rows)
            @ self.loss.derivatives(clipped(self.loss, solution.span, layout.observed(rows) @ beta))[0]
        )
        for point in (rows.points[number] for number in self.demands[0]):
            index = clipped(self.loss, solution.span, layout.features(point.inputs) @ beta)
            loss -= rows.weight @ (rows.share * point.coefficient * layout.sign(point.inputs) * index) / self.gauge.unit
        return float(loss)

    def start(self, problem: Problem, training: Training) -> tuple[Array, float | None]:
        start = np.zeros(len(problem.target))
        floor, ceiling = self.loss.bounds
        if self.loss.constant_curvature:
            return start, None
        if not training.target.arms:
            return self._start_by_projection(problem, training), None
        intercepts = np.flatnonzero(self.layout.source == 0)
        shares = training.weights / training.total if self.layout.side is None else training.share(self.layout.side)
        means = problem.target[intercepts] / shares
        if not np.all((floor < means) & (means < ceiling)):
            raise infeasible(training, self.layout, [], None, bounded=True)
        start[intercepts] = [self.loss.index_of(mean) for mean in means]
        if self.layout.levels and self.layout.side is not None:
            start[len(self.layout.source) :] = (
                self._level_indexes(problem, training) - start[0]
            ) / self.layout.level_scale
        return start, float(np.sum((means - floor) * shares)) if np.isfinite(floor) else None

    def _level_indexes(self, problem: Problem, training: Training) -> Array:
        """About the index at which each level's weights add up to its target, which spares Newton many damped steps."""
        floor, ceiling = self.loss.bounds
        mass = training.gram(self.layout).diagonal / self.layout.level_scale
        means = problem.target[len(self.layout.source) :] / np.where(mass > 0, mass, np.inf)
        excess = np.log(np.clip(means - floor, 1e-9, 0.999 * (ceiling - floor)))
        grid = np.linspace(excess.min(), excess.max(), 40)
        return np.interp(excess, grid, [self.loss.index_of(floor + value) for value in np.exp(grid)])

    def _start_by_projection(self, problem: Problem, training: Training) -> Array:
        """With no intercept for each sign, the coefficients whose index is nearest to a constant."""
        floor, ceiling = self.loss.bounds
        size = self.gauge.size
        level = self.loss.index_of(0.0 if floor < 0 < ceiling else floor + min(size, (ceiling - floor) / 2))
        sums = problem.blocks.sum(lambda block: block.features.T @ block.weight) * size
        gram = self.gram(training)
        others = problem.columns
        if isinstance(gram, Bordered):
            gram = gram.core
            others = np.append(0, problem.columns[: -self.layout.levels])
        for columns in (np.flatnonzero(self.layout.source == 0), others):
            start = np.zeros(len(sums))
            start[columns] = level * solve_definite(gram[np.ix_(columns, columns)], sums[columns])
            if np.isfinite(
                problem.evaluate(
                    (self.layout.onto_levels(start) if self.layout.levels else start)[problem.columns], False
                ).value
            ):
                return start
        raise GRRError(
            "The formula's terms cannot tell the rows of positive sign from those of negative sign, and this "
            "generator needs them to. Add what sign= depends on to the formula, or use generator='ukl' or 'sq'."
        )


def identified_rank(program: Program, training: Training, shrinkage: Shrinkage) -> Rank:
    """Refuse a target that asks for values of the features which the rows do not span."""
    if shrinkage.lam == 0:
        check_not_too_wide(program.layout, training)
    rank = program.rank(training, penalised=shrinkage.lam != 0)
    if rank.unidentified.size:
        raise from_collinearity(program, training, rank.unidentified)
    return rank
