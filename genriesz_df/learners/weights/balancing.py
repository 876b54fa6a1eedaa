"""Generalized Riesz regression: weights of a generator's form that balance the features."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ... import messages
from ...bases import Basis
from ...core.blocks import Span
from ...core.matrices import Array
from ...core.notices import Notice
from ...formula.model import Model
from ...functionals import Target
from ...generators import SQ, UKL, Generator, Loss
from ...generators.builtin import WeightRange
from ...samples.moments import Scaling
from ...samples.rows import Rows
from ...solvers.newton import Solution, Unbounded
from ..auto import AutoBasis
from ..base import OutcomeLearner, RieszLearner
from ..equations import BalanceEquation
from ..infeasibility import Infeasible, Remedy, from_direction
from ..layouts import Layout
from ..programs import Shrinkage
from ..rank import Rank
from ..training import Training
from .chosen_features import with_chosen_features
from .index_models import IndexModel, IndexWeights, constant_model
from .program import BalanceProgram, identified_rank

USEFUL_SMDS = (0.05, 0.1)
_FORMS = {"sq": "linear", "ukl": "entropy", "bkl": "binary KL", "bp": "power", "pu": "bounded", "custom": "custom"}


@dataclass(frozen=True)
class Balancing(RieszLearner):
    """With `max_smd`, each column has an l1 penalty of its own that holds its imbalance within that."""

    generator: Generator
    basis: Basis | None = None
    shrinkage: Shrinkage = field(default_factory=Shrinkage)
    max_smd: float | None = None

    is_flexible = False

    def fit(self, training: Training) -> IndexWeights:
        weight_range = training.target.weight_range(training.moments.weight)
        fits = [partial(self.fit_layout, training, layout, weight_range) for layout in training.layouts(False)]
        try:
            return IndexWeights(tuple(training.blocks.together(fits)))
        except Infeasible as failure:
            failure.has_floor = self._has_floor(training.target)
            failure.remedies = list(self._remedies(failure, training.target))
            raise

    def fit_layout(self, training: Training, layout: Layout, weight_range: WeightRange | None) -> IndexModel:
        if layout.side is not None and layout.side == training.target.unweighted_arm:
            return constant_model(training, layout.side)
        points = sum(training.points_of(layout), ())
        loss = self.generator._loss(weight_range)
        program = BalanceProgram.of(training, layout, points, loss, self.generator)
        shrinkage = self.shrinkage
        if isinstance(self.basis, AutoBasis):
            training, shrinkage = with_chosen_features(program, training, shrinkage)
        bounds = self._allowed_imbalance(training, layout)
        rank = identified_rank(program, training, shrinkage) if bounds is None else _varying(layout, bounds)
        try:
            solution, report = program.solve(training, rank, shrinkage, bounds)
        except Unbounded as failure:
            raise from_direction(rank.layout, training, failure.direction, failure.iterations, loss.bounds[0]) from None
        equation = None
        if solution.root is not None:
            equation = BalanceEquation(
                layout=rank.layout,
                root=solution.root,
                points=points,
                demand=training.demand(rank.layout, points),
                category_root=program.category_root(
                    training, rank, solution, report, 1 if bounds is not None else shrinkage.order
                ),
            )
        spans = _spans(training, rank.layout, loss, solution)
        return IndexModel(rank.layout, program.loss, solution.coefficients, spans, report, equation, program.gauge.unit)

    def _allowed_imbalance(self, training: Training, layout: Layout) -> Array | None:
        """`max_smd` in each feature's own standard deviations, a hair inside so that rounding never exceeds it."""
        if self.max_smd is None:
            return None
        target = training.target
        scale = target.smd_scale(training.moments) / Scaling.fit(training.moments, True).scale
        scale *= target.data_share(training.weights)  # the unit in which the program sees the weights
        # Two arms that each move toward everyone can end twice their bound apart.
        is_shared = training.columns.terms.shared[layout.source] & (not target.unobserved)
        moves_alone = target.unweighted_arm is not None or len(target.arms) == 1 or is_shared
        return self.max_smd * (1 - 1e-7) * scale[layout.source] * np.where(moves_alone, 1.0, 0.5)

    def _has_floor(self, target: Target) -> bool:
        return not isinstance(self.generator, SQ) and self.generator.floor is None and target.is_everyone

    def _remedies(self, failure: Infeasible, target: Target) -> Iterator[list[Remedy]]:
        has_domain = getattr(self.generator, "domain", None) is not None
        if failure.bounded:
            looser = "a wider domain=" if has_domain else "a lower floor= or a higher upper="
            yield [Remedy(f"{looser} in the generator, or generator='ukl'.")]
            return
        if self.basis is None:
            yield [
                Remedy(
                    f"max_smd={smd} asks for approximate balance.", replace(self, max_smd=smd, shrinkage=Shrinkage())
                )
                for smd in USEFUL_SMDS
                if smd > (self.max_smd or 0)
            ]
        if self._has_floor(target) and not failure.collinear:
            advice = (
                "generator=grr.UKL(floor=0), entropy balancing, may set weights near zero; check its effective sizes."
            )
            yield [Remedy(advice, replace(self, generator=UKL(floor=0)))]
        if self.generator._name == "pu":
            yield [Remedy("generator=grr.PU(upper=...) with a higher bound, or generator='ukl', which has none.")]
        if has_domain:
            yield [Remedy("a wider domain= in grr.Bregman, whose bounds alone may rule out balance.")]
        if (self.basis is not None or failure.too_wide) and self.shrinkage.lam == 0:
            yield [SHRINK_BOTH_MODELS]

    @property
    def label(self) -> str:
        return self.generator._label()

    @property
    def description(self) -> str:
        lam = self.shrinkage.lam
        if self.max_smd is not None:
            balance = f"SMD within {self.max_smd:g}"
        elif lam == 0:
            balance = "exact balance"
        else:
            balance = f"l{self.shrinkage.order:g} penalty " + ("by CV" if lam is None else f"{lam:g}")
        return f"{_FORMS[self.generator._name]} ({self.label}), {balance}"

    @property
    def is_tuned(self) -> bool:
        return self.shrinkage.lam is None

    @property
    def is_penalised(self) -> bool:
        return not self.balances_exactly

    @property
    def absorbs_levels(self) -> bool:  # type: ignore[override]
        return not self.is_tuned

    @property
    def balances_exactly(self) -> bool:
        return self.shrinkage.lam == 0 and self.max_smd is None

    def spans(self, model: Model, outcome: OutcomeLearner) -> bool:
        return (
            self.balances_exactly and outcome.is_linear and model.outcome_terms is None and outcome.basis is self.basis
        )

    def whole_sample_notes(self, model: Model, target: Target, outcome: OutcomeLearner | None) -> Iterator[Notice]:
        if not self.balances_exactly:
            return
        is_linear = isinstance(self.generator, SQ)
        adds_nothing = outcome is None or self.spans(model, outcome)
        if outcome is not None and adds_nothing:
            matches_target = target.population is not None or bool(target.unobserved)
            is_pooled = (matches_target or len(target.arms) > 2) and any(t.shared for t in model.terms)
            yield messages.equal_by_construction(
                includes_regression=is_linear and outcome.is_least_squares and not is_pooled
            )
        has_one_slope = _has_unmatched_terms(model, target) and all(term.shared for term in model.terms)
        has_one_slope &= all(factor.shared for factor in model.fixed_effects)
        if is_linear and adds_nothing and has_one_slope and len(target.arms) == 2 and not target.is_instrument:
            yield messages.same_as_ols()

    def notes(self, model: Model, target: Target) -> Iterator[Notice]:
        if _has_unmatched_terms(model, target):
            yield messages.arms_match_each_other()


SHRINK_BOTH_MODELS = Remedy(
    "riesz_lam='cv', outcome_lam='cv' and cross_fit=True balance approximately, and shrink the outcome model."
)


def _has_unmatched_terms(model: Model, target: Target) -> bool:
    is_shared = any(term.shared and not model.mentions_treatment(term) for term in model.terms)
    is_shared |= any(effect.shared for effect in model.fixed_effects)
    return is_shared and bool(target.arms) and target.population is None and not target.unobserved


def _varying(layout: Layout, bounds: Array) -> Rank:
    """A constant column has no bound, and is left out."""
    columns = np.flatnonzero(np.isfinite(bounds) | (layout.source == 0))
    dropped = np.setdiff1d(np.arange(len(bounds)), columns)
    if layout.levels:  # they stand in for the first intercept
        columns = np.concatenate([columns[1:], np.arange(len(bounds), layout.width)])
    return Rank(layout, columns, dropped)


def _spans(training: Training, layout: Layout, loss: Loss, solution: Solution) -> tuple[Span, ...]:
    if layout.side is not None or np.isinf(loss.bounds[0]) or not training.counts.all():
        return (solution.span,)
    sides = range(training.target.sides)

    def by_side(rows: Rows) -> tuple[Span, ...]:
        index = layout.observed(rows) @ solution.coefficients
        return tuple(Span.of(index[rows.of_side(side)]) for side in sides)

    return tuple(training.blocks.sum(by_side))
