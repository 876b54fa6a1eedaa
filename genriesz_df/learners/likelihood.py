"""Maximum likelihood with a canonical link, for the outcome models and the logit propensity."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core.matrices import Array, column_sums, gram
from ..samples.rows import Rows
from ..solvers.newton import Solution
from ..solvers.problem import Problem
from .programs import Program
from .training import Training


@dataclass(frozen=True)
class Likelihood(Program):
    """`response` gives a value for each of a block's rows. With `sides`, only their rows count."""

    response: Callable[[Rows], Array]
    mean: float
    sides: tuple[int, ...] | None = None

    def weight(self, rows: Rows) -> Array:
        return super().weight(rows) if self.sides is None else rows.weight * np.isin(rows.side, self.sides)

    def gram(self, training: Training) -> Array:
        if self.sides is None:
            return super().gram(training)
        return training.blocks.sum(lambda rows: gram(self.layout.observed(rows), self.weight(rows))) / training.total

    def target(self, training: Training) -> Array:
        def sums(rows: Rows) -> Array:
            response = self.response(rows)[rows.of_side(self.layout.side)]
            return column_sums(self.layout.observed(rows), self.weight(rows) * response)

        return training.blocks.sum(sums) / training.total

    def held_out_loss(self, rows: Rows, solution: Solution) -> float:
        index = self.layout.observed(rows) @ solution.coefficients
        response = self.response(rows)[rows.of_side(self.layout.side)]
        return float(self.weight(rows) @ (self.loss.derivatives(index)[0] - response * index))

    def start(self, problem: Problem, training: Training) -> tuple[Array, float | None]:
        intercepts = self.layout.source == 0
        if training.columns.treatment is not None:
            intercepts[1:] = False  # the others are the treatment's own columns
        return np.pad(np.where(intercepts, self.loss.index_of(self.mean), 0.0), (0, self.layout.levels)), None
