"""Both nuisances, fitted on some rows and evaluated on others."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.blocks import Blocks, take
from ..core.matrices import Array, Matrix
from ..functionals import Target
from ..generators import Loss
from ..notices.log import Log
from ..samples.rows import Rows
from ..learners.auto import AutoBasis, AutoRegressor, with_chosen_features
from ..learners.layouts import Layout, layouts_for, plain_layout
from ..learners.outcomes.glm import Regression, fit_outcome, fit_stack
from ..learners.programs import Report
from ..learners.weights.program import Representer, fit_representer
from ..learners.training import Training


@dataclass(frozen=True)
class Predicted:
    """A block with its nuisances: ω = |α| (α itself if it has no known sign) and γ, observed and at each point.

    `terms` holds the formula's columns, whatever features `rows` holds.
    """

    rows: Rows
    terms: Matrix
    omega: Array
    omega_slope: Array | None
    omega_at: tuple[Array, ...]
    gamma: Array
    gamma_at: tuple[Array, ...]
    clipped: Array  # 1 where the row's own index was clipped, plus 2 where a counterfactual's was


def sign_of(target: Target, side: Array | int) -> Array | float:
    return 2.0 * side - 1 if target.signed and not target.arms else 1.0


@dataclass(frozen=True)
class Nuisances:
    """One model for each arm, or one for all. With none, that nuisance is zero."""

    representers: tuple[Representer, ...]
    regressions: tuple[Regression, ...]

    @classmethod
    def fit(cls, training: Training, points: int, loss: Loss, bounds: Array | None, log: Log) -> Nuisances:
        target, columns, settings = training.target, training.columns, training.settings
        demands = tuple(quantity.points for quantity in target.quantities(points))

        def demands_of(layout: Layout) -> tuple[tuple[int, ...], ...]:
            return demands if layout.side is None else (demands[layout.side],)

        layouts: list[Layout] = []  # matching fills in its weights afterwards
        if settings.riesz_method == "bregman":
            layouts = layouts_for(target, columns.terms, columns.treatment, for_outcome=False)
        elif settings.riesz_method == "logit":
            layouts = [plain_layout(columns.terms, arm) for arm in range(target.sides)]

        def representer(layout: Layout) -> Representer:
            asked, chooses = sum(demands_of(layout), ()), isinstance(settings.basis, AutoBasis)
            chosen = with_chosen_features(training, layout, asked, loss) if chooses else training
            return fit_representer(chosen, layout, asked, loss, bounds)

        representers = tuple(map(representer, layouts))
        if settings.outcome_model is None:
            return cls(representers, ())
        if isinstance(settings.outcome_model, AutoRegressor):
            return cls(representers, (fit_stack(training, settings.outcome_model),))
        layouts = layouts_for(target, columns.outcome_terms, columns.treatment, for_outcome=True)
        return cls(representers, tuple(fit_outcome(training, one, demands_of(one), log) for one in layouts))

    @property
    def reports(self) -> tuple[Report, ...]:
        return tuple(model.report for model in self.representers) + tuple(model.report for model in self.regressions)

    def predict(self, rows: Rows, terms: Matrix) -> Predicted:
        omega, slope, gamma = np.zeros((3, len(rows)))
        omega_at, gamma_at = [omega] * len(rows.points), [gamma] * len(rows.points)
        clipped = np.zeros(len(rows), dtype=np.int8)
        for model in self.representers:
            layout, own = model.layout, rows.of_side(model.layout.side)
            index = layout.observed(rows) @ model.coefficients
            _, omega[own], slope[own] = model.loss.derivatives(held := model.clip(index, rows.side[own]))
            omega[own] *= model.scale
            slope[own] *= model.scale
            clipped[own] |= np.abs(held - index) > 1e-9
            for number in _points_of(rows, layout.side):
                point = rows.points[number]
                index = layout.features(point.inputs) @ model.coefficients
                omega_at[number] = model.scale * model.loss.slope(held := model.clip(index, point.inputs.side))
                clipped |= 2 * ((np.abs(held - index) > 1e-9) & (rows.share * point.coefficient != 0)).astype(np.int8)
        for regression in self.regressions:
            own, numbers = rows.of_side(regression.side), _points_of(rows, regression.side)
            for number in numbers:
                gamma_at[number] = regression.predict(rows.points[number].inputs)
            if regression.side is not None:
                gamma[own] = gamma_at[numbers[0]][own]
            else:
                gamma[own] = regression.predict(take(rows.observed, own))
        return Predicted(rows, terms, omega, slope, tuple(omega_at), gamma, tuple(gamma_at), clipped)


def _points_of(rows: Rows, side: int | None) -> list[int]:
    return list(range(len(rows.points))) if side is None else [side]


def normalised(blocks: Blocks[Predicted], target: Target) -> Blocks[Predicted]:
    """Held-out weights, scaled so that each side's add up to what m asks of that side's indicator."""

    def sums(block: Predicted) -> tuple[Array, Array]:
        rows, asked = block.rows, np.zeros(target.sides)
        for point in rows.points:
            side = np.broadcast_to(point.inputs.side, len(rows))
            asked += np.bincount(
                side, rows.weight * rows.share * point.coefficient * sign_of(target, side), target.sides
            )
        return asked, np.bincount(rows.side, rows.weight * block.omega, target.sides)

    asked, given = blocks.sum(sums)
    factor = np.divide(asked, given, out=np.ones(target.sides), where=(asked > 0) & (given > 0))

    def rescale(block: Predicted) -> Predicted:
        at_points = tuple(omega * factor[point.inputs.side] for omega, point in zip(block.omega_at, block.rows.points))
        return replace(block, omega=block.omega * factor[block.rows.side], omega_slope=None, omega_at=at_points)

    return blocks.map(rescale)
