"""Inverse propensities, or odds, from a logit fitted by maximum likelihood."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ...bases import Basis
from ...core.blocks import Span
from ...core.matrices import Array, gram
from ...data.samples.rows import Rows
from ...generators import UKL
from ...generators.builtin import Exponential, Logistic
from ...record.fit import ModelReport
from ...solvers.newton import Solution, embedded_root
from ..auto import AutoBasis
from ..base import RieszLearner
from ..infeasibility import Infeasible, from_direction
from ..layouts import Layout, LogitEquation, plain_layout
from ..problems import Likelihood, Shrinkage
from ..training import Training
from .balancing import (
    SHRINK_BOTH_MODELS,
    BalanceProgram,
    IndexModel,
    IndexWeights,
    constant_model,
    identified_rank,
    with_chosen_features,
)

LOGIT_PROPENSITY = "logit propensity"


@dataclass(frozen=True)
class LogitPropensity(RieszLearner):
    """Each arm gets a binary logit of its own, and its weights are normalised to the target's total."""

    basis: Basis | None = None
    shrinkage: Shrinkage = field(default_factory=Shrinkage)

    is_flexible = False
    needs_arms = True
    label = "logit"
    description = LOGIT_PROPENSITY
    keyword = "riesz_method='logit'"

    def fit(self, training: Training) -> IndexWeights:
        fits = [partial(self._fit_arm, training, layout) for layout in training.arm_layouts(False)]
        try:
            return IndexWeights(tuple(training.blocks.together(fits)))
        except Infeasible as failure:
            if (self.basis is not None or failure.too_wide) and self.shrinkage.lam == 0:
                failure.remedies = [[SHRINK_BOTH_MODELS]]
            raise

    def _fit_arm(self, training: Training, layout: Layout) -> IndexModel:
        arm = layout.side
        assert arm is not None
        members = training.target.members
        others = [side for side in members if side != arm]
        if not training.counts[others].any():
            return constant_model(training, arm)
        sides = (arm, *others)
        loss = Exponential(1.0 if arm in members else 0.0)
        balance = BalanceProgram.of(training, layout, (arm,), loss, UKL())
        if isinstance(self.basis, AutoBasis):  # the features are chosen by balance, and λ by the likelihood
            training = with_chosen_features(balance, training, self.shrinkage)[0]
        identified_rank(balance, training, self.shrinkage)
        fitted, solution, report = fit_logit(training, arm, sides, self.shrinkage)
        layout = replace(fitted, side=arm)
        if solution.escaping[1]:
            raise from_direction(layout, training, solution.coefficients, solution.iterations, 0.0)

        def sums(rows: Rows) -> tuple[float, Span, Array | None]:
            features = layout.observed(rows)
            weight = rows.weight[rows.of_side(arm)] / training.total
            index = features @ solution.coefficients
            _, slope, curvature = loss.derivatives(index)
            hessian = None if solution.root is None else gram(features, weight * curvature)
            return float(weight @ slope), Span.of(index), hessian

        mass, span, hessian = training.blocks.sum(sums)
        equation = None
        if solution.root is not None:
            ridge = report.lam if self.shrinkage.order == 2 else 0.0
            used = np.flatnonzero(solution.root.any(axis=1))
            curvature = np.where(used > 0, ridge, 0.0)
            is_dummy = training.columns.terms.dummy[used] & (self.basis is None)
            # Leverage is that of the α′-weighted regression on the arm, on the columns that the logit used.
            root_with = partial(embedded_root, hessian[np.ix_(used, used)] / mass, columns=used, features=layout.width)
            equation = LogitEquation(
                layout=layout,
                root=root_with(curvature),
                coefficients=solution.coefficients,
                likelihood_root=solution.root,
                sides=sides,
                category_root=root_with(curvature * ~is_dummy) if ridge and is_dummy.any() else None,
            )
        return IndexModel(layout, loss, solution.coefficients, (span,), report, equation, 1 / mass)

    @property
    def is_tuned(self) -> bool:
        return self.shrinkage.lam is None

    @property
    def is_penalised(self) -> bool:
        return self.shrinkage.lam != 0


def fit_logit(
    training: Training, arm: int, sides: tuple[int, ...], shrinkage: Shrinkage
) -> tuple[Layout, Solution, ModelReport]:
    """The log odds of being in another of `sides` rather than in `arm`, on the features of the layout returned."""
    program = Likelihood(
        name=LOGIT_PROPENSITY,
        layout=plain_layout(training.columns.terms, None),
        loss=Logistic(),
        point_sets=((arm,),),
        response=lambda rows: (rows.side != arm).astype(float),
        mean=1 - training.weights[arm] / training.weights[list(sides)].sum(),
        sides=None if len(sides) == training.target.sides else sides,
    )
    rank = program.rank(training, penalised=shrinkage.lam != 0)
    solution, report = program.solve(training, rank, shrinkage)
    return rank.layout, solution, replace(report, arm=training.label(arm))
