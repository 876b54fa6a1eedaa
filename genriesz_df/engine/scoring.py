"""Every estimator's value on one split, with the kind of influence that is right for it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .. import messages
from ..bases import Basis
from ..core.blocks import Blocks, Deferred, concatenate
from ..core.errors import DataError
from ..core.matrices import Array
from ..core.notices import Log
from ..functionals import Quantity, Target
from ..inference.effects import Effects, InfluenceFunction, ResidualTerm, ScoreBlock, merged
from ..inference.leverage import MeanLeverage
from ..inference.strata import Strata
from ..inference.totals import totals_by
from ..learners.base import OutcomeLearner
from ..learners.extrapolation.outcomes import JointModel, scaled_columns
from ..learners.layouts import WeightEquation
from ..learners.training import Training
from ..record.fit import ModelReport
from ..solvers.problem import solve_definite
from .estimators import ARW, RA, RW, Estimate, Predicted, estimates, functional
from .fixed_effects import inflation_for_slopes, strata_rows
from .folds import Nuisances, centred_by_sample
from .influence import FeatureMeans, FittedPseudoOutcome, Influence
from .stage import Options

# The outcome model's noise along the imbalance that the weights leave, for a fit whose models count as fixed. The
# orthogonal score leaves that noise out, which is right only if the weights balance. This adds the term that a linear
# model's equation would give: ψ' H⁻¹ mean[m(W, ψ) − α ψ], times the residual.


@dataclass(frozen=True)
class ExtrapolationNoise:
    """`loading` has a row for each of the sorted `positions`, and a column for each arm's mean."""

    positions: Array
    loading: Array

    @classmethod
    def of(cls, whole: Training, predicted: Blocks[Predicted], basis: Basis | None) -> ExtrapolationNoise:
        training = scaled_columns(whole, None if basis is None or basis._flexible else basis)[0]
        layout = JointModel.of(training).layout
        position = np.concatenate([block.rows.position for block in predicted.collect()])
        order = np.argsort(position)
        positions = position[order]
        omega = np.concatenate([block.weights.omega for block in predicted.collect()])[order]
        arms = np.arange(whole.target.weighted_sides)
        blocks = [(rows, np.searchsorted(positions, rows.position)) for rows in training.blocks.collect()]
        imbalance = np.column_stack([training.target_moments(layout, (arm,)) for arm in arms.tolist()])
        for rows, places in blocks:
            weighted_alpha = (rows.weight * omega[places])[:, None] * (rows.side[:, None] == arms)
            imbalance -= layout.observed(rows).T @ weighted_alpha / training.total
        coefficients = solve_definite(training.gram(layout), imbalance)
        loading = np.empty((len(positions), len(arms)))
        for rows, places in blocks:
            loading[places] = layout.observed(rows) @ coefficients
        return cls(positions, loading)

    def added_to(self, make: Callable[[], Blocks[ScoreBlock]]) -> Blocks[ScoreBlock]:
        return make().deferred_map(self._added)

    def _added(self, block: ScoreBlock) -> ScoreBlock:
        """The orthogonal score has a term for each quantity, on all the rows."""
        loading = self.loading[np.searchsorted(self.positions, block.position)]
        terms = tuple(replace(one, loading=one.loading + loading[:, one.quantity], memo={}) for one in block.terms)
        added = np.column_stack([loading[:, term.quantity] * term.residual for term in block.terms])
        return replace(block, influence=block.influence + added, terms=terms)


# The influence of a fit whose models have no equation, because they were cross-fitted or are learners.


@dataclass(frozen=True)
class OrthogonalScore:
    """m(W, γ) + α e − τ θ, with the models fixed. `total` is the sum of the sampling weights.

    When a cluster is left out, weights of a known sign are normalised again. With γ shifted by its side's mean
    residual, the estimate is the mean of m alone, and each of those means has a leverage.
    """

    estimate: Estimate
    target: Target
    quantities: tuple[Quantity, ...]
    total: float

    def score_blocks(self, blocks: Blocks[Predicted]) -> Blocks[ScoreBlock]:
        mass, weighted_residual = blocks.sum(self._side_sums)
        mass = np.where(mass == 0, np.inf, mass)
        shift = weighted_residual / mass if self.target.signed else np.zeros(1)
        return blocks.deferred_map(partial(self._score_block, mass, shift))

    def _side_sums(self, block: Predicted) -> Array:
        rows = block.rows
        mass = rows.weight * block.weights.omega
        residual = rows.outcome - self.estimate.estimator.gamma(block, self.target)
        return np.array([np.bincount(rows.side, part, self.target.sides) for part in (mass, mass * residual)])

    def _score_block(self, mass: Array, shift: Array, block: Predicted) -> ScoreBlock:
        rows = block.rows
        estimator = self.estimate.estimator
        omega = block.weights.omega
        weight = rows.weight / self.total
        residual = rows.outcome - estimator.gamma(block, self.target)
        at_points = estimator.gamma_at(block, self.target)
        shifted = tuple(gamma + shift[point.inputs.side] for gamma, point in zip(at_points, rows.points))
        hat = MeanLeverage(
            rows.side, rows.weight * omega / mass[rows.side] if self.target.signed else weight * rows.target_weight
        )
        influence, plug_in, recentred = np.empty((3, len(self.quantities), len(rows))).transpose(0, 2, 1)
        terms = []
        for place, (quantity, theta) in enumerate(zip(self.quantities, self.estimate.values)):
            alpha = omega * self.target.direction(rows.side, quantity.arm)
            if quantity.arm is not None and not estimator.uses_gamma:
                influence[:, place] = alpha * (rows.outcome - theta)  # the weights are normalised
            else:
                influence[:, place] = (
                    functional(rows, quantity, at_points) + alpha * residual - rows.target_weight * theta
                )
            terms.append(ResidualTerm(place, slice(0, len(rows)), hat, alpha, residual - shift[rows.side]))
            plug_in[:, place] = functional(rows, quantity, shifted) - rows.target_weight * theta
            recentred[:, place] = plug_in[:, place] + alpha * terms[-1].residual
        return ScoreBlock(
            position=rows.position,
            weight=weight,
            influence=influence,
            cluster=rows.cluster,
            plug_in=plug_in,
            target_share=rows.target_weight,
            terms=tuple(terms),
            recentring=recentred - influence,
            strata=None if rows.strata is None else strata_rows(self.total, rows),
        )


def inflation_for_folds(scores: Blocks[ScoreBlock], predicted: Blocks[Predicted]) -> float:
    """Each fold's learnt weights leave a bias of their own, which the scores do not show and the folds' estimates do.

    With K folds, a K-th of what their spread exceeds the scores' variance by is added to it.
    """
    block = merged(scores.collect())
    fold = np.unique(np.concatenate([own.rows.fold for own in predicted.collect()]), return_inverse=True)[1]
    totals = block.influence * block.weight[:, None]
    totals = totals[:, 1:] - totals[:, :1] if totals.shape[1] > 1 else totals
    within = np.sum((totals if block.cluster is None else totals_by(totals, block.cluster)) ** 2)
    folds = fold.max() + 1
    between = np.sum(totals_by(totals, fold) ** 2) * folds / (folds - 1)
    return float(1 + max(between / within - 1, 0) / folds) if within else 1.0


def counts_models_as_fixed(options: Options) -> bool:
    """A learner has no equation, so even without cross-fitting the orthogonal score is all there is."""
    return options.cross_fit or any(learner.is_flexible for learner in options.learners)


class Scorer:
    """Scores the responses of one split."""

    def __init__(self, nuisances: Nuisances, whole: Training, options: Options, donors: tuple[int, ...]) -> None:
        self.donors = donors
        self.nuisances = nuisances
        self.whole = whole
        self.options = options
        self.quantities = whole.target.quantities(whole.points)
        self.means = FeatureMeans(whole.total, nuisances.known_moments)
        self._squares: Array | None = None
        self.strata = None
        if whole.strata:
            rows = whole.blocks.deferred_map(partial(strata_rows, whole.total))
            target = whole.target
            self.strata = Strata(
                tuple(whole.strata), tuple(whole.strata.values()), target.sides, target.population, rows
            )

    def effects(
        self, place: int, blocks: Blocks[Predicted], learner: OutcomeLearner | None, log: Log
    ) -> dict[str, Effects]:
        """The quantities by each estimator, for the response at `place`, whose `blocks` are given."""
        whole = self.whole
        found = estimates(
            blocks, whole.target, whole.total, bernoulli=learner is not None and learner.predicts_probability
        )
        if learner is None:
            found = [one for one in found if one.estimator is RW]
        elif not self.options.riesz.weighs:
            found = [one for one in found if one.estimator is RA]
        elif len(found) < 4:
            log.tell(messages.no_tmle())
        if not all(np.isfinite(one.values).all() for one in found):
            raise DataError(
                "The outcome model's predictions overflow. Use outcome_model='linear', or set outcome_lam=."
            )
        names = whole.target.arms or ("m",)
        return {
            one.estimator.name: Effects.of(names, one.values, self._scores(place, blocks, one, learner is not None))
            for one in found
        }

    def read_ahead(self, place: int, blocks: Blocks[Predicted]) -> None:
        """The sums behind the headline's standard error, in the pass that finds the estimates."""
        estimator = {one.name: one for one in (RA, RW, ARW)}.get(self.options.estimator)
        if estimator is None or counts_models_as_fixed(self.options):
            return
        unknown = np.full(len(self.quantities), np.nan)
        influence = self.influence(place, Estimate(estimator, unknown, unknown))
        lacks_weights = estimator.uses_alpha and not influence.weight_equations
        if not lacks_weights and (influence.outcome_equations or not estimator.uses_gamma):
            influence.moments(blocks, self.means)

    @property
    def _weight_equations(self) -> tuple[WeightEquation, ...]:
        representer = self.nuisances.representer
        return () if representer is None else representer.equations

    def influence(self, place: int, estimate: Estimate) -> Influence:
        whole = self.whole
        of_outcome = tuple(one.equation for one in self.nuisances.regressions[place] if one.equation is not None)
        return Influence(estimate, whole.target, self.quantities, whole.weights, self._weight_equations, of_outcome)

    def _scores(
        self, place: int, blocks: Blocks[Predicted], estimate: Estimate, has_model: bool
    ) -> InfluenceFunction | None:
        """None where the estimator has no valid standard error."""
        estimator = estimate.estimator
        representer = self.nuisances.representer
        whole = self.whole
        if estimator.uses_alpha and representer is not None and not self.options.riesz.additive_scores:
            return representer.own_scores(*self._by_row(blocks, estimate), estimate.values)
        signal = None
        sums_per_cluster = np.inf
        fold_inflation = 1.0
        if counts_models_as_fixed(self.options) or (estimator.uses_alpha and not self._weight_equations):
            is_debiased = estimator.uses_alpha and (estimator.uses_gamma or not has_model)
            if not is_debiased:
                return None
            make = partial(OrthogonalScore(estimate, whole.target, self.quantities, whole.total).score_blocks, blocks)
            if has_model and self.options.riesz.extrapolates:
                make = partial(self._extrapolation_noise.added_to, make)
            riesz = self.options.riesz
            if self.options.cross_fit and has_model and riesz.is_flexible and not riesz.needs_arms:
                fold_inflation = inflation_for_folds(make(), blocks)
        else:
            influence = self.influence(place, estimate)
            make = partial(influence.score_blocks, blocks, self.means)
            signal = partial(FittedPseudoOutcome, influence, blocks)
            if blocks.lazy and whole.stored_width == len(
                whole.columns.terms.names
            ):  # the sums would fill sparse columns in
                sums_per_cluster = influence.sums_per_cluster * len(self.nuisances.regressions)
        if whole.target.is_external:
            make = partial(centred_by_sample, make, whole.target.is_census)
        reports = self.nuisances.reports[place]
        inflation = 1.0
        if self.strata is not None and self.options.riesz.keeps_only_shares and estimator.uses_gamma:
            inflation = inflation_for_slopes(self.strata, whole, reports)
        return InfluenceFunction(
            Deferred(make),
            int(whole.counts[: whole.target.weighted_sides].sum()),
            _parameters(reports),
            strata=self.strata,
            level_inflation=inflation,
            signal=signal,
            sums_per_cluster=sums_per_cluster,
            donors=self.donors,
            rare_events=self.variance_for_rare_events(place),
            fold_inflation=fold_inflation,
        )

    def variance_for_rare_events(self, place: int) -> Array | None:
        binary = [rare for rare in self.whole.rare_events[place] if rare.step]
        if not binary:
            return None
        added = np.zeros(len(self.quantities))
        for rare in binary:
            added[rare.arm] = rare.added_variance(self._effective_rows[rare.arm])
        return added

    @property
    def _effective_rows(self) -> Array:
        """By quantity. Without arms the weights are not a mean's, and one over the sum of their squares serves."""

        total, arms = self.whole.total, self.whole.target.quantity_arms

        def squares(block: Predicted) -> Array:
            weights = (block.rows.weight * block.weights.omega / total) ** 2
            return np.array([weights[block.rows.of_side(arm)].sum() for arm in arms])

        if self._squares is None:
            self._squares = self.nuisances.blocks.sum(squares)
        return 1 / self._squares

    @cached_property
    def _extrapolation_noise(self) -> ExtrapolationNoise:
        return ExtrapolationNoise.of(self.whole, self.nuisances.blocks, self.options.uses.outcome_basis)

    def _by_row(self, blocks: Blocks[Predicted], estimate: Estimate) -> tuple[Array, Array, Array]:
        """Positions, residuals, and m(W, γ) for each quantity."""
        target = self.whole.target

        def of_block(block: Predicted) -> tuple[Array, Array, Array]:
            rows = block.rows
            at_points = estimate.estimator.gamma_at(block, target)
            plug_in = np.column_stack([functional(rows, quantity, at_points) for quantity in self.quantities])
            return rows.position, rows.outcome - estimate.estimator.gamma(block, target), plug_in

        return concatenate(blocks.map(of_block).collect())


def _parameters(reports: tuple[ModelReport, ...]) -> float:
    """The columns of the weights' models, averaged over any folds."""
    of_weights = [report for report in reports if not report.is_outcome_model]
    folds = len(of_weights) / max(1, len({report.arm for report in of_weights}))
    return sum(report.columns for report in of_weights) / max(1, folds)
