"""Every estimator's value on one split, with the kind of influence that is right for it."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from .. import messages
from ..core.blocks import Blocks, concatenate
from ..core.deferred import Deferred
from ..core.errors import DataError
from ..core.matrices import Array
from ..core.notices import Log
from ..inference.effects import Effects
from ..inference.scores import Scores
from ..inference.strata import Strata
from ..learners.base import OutcomeLearner
from ..learners.equations import WeightEquation
from ..learners.training import Training
from ..record.fit import ModelReport
from .driver import Nuisances
from .estimators import ARW, RA, RW, Estimate, estimates
from .extrapolation_noise import ExtrapolationNoise
from .influence import FeatureMeans, Influence
from .options import Options
from .orthogonal import OrthogonalScore
from .predicted import Predicted, functional
from .signal import FittedSignal
from .strata import inflation_for_slopes, strata_rows
from .unobserved import centred_by_sample


def counts_models_as_fixed(options: Options) -> bool:
    """A learner has no equation, so even without cross-fitting the orthogonal score is all there is."""
    return options.cross_fit or any(learner.is_flexible for learner in options.learners)


class Scorer:
    """Scores the responses of one split."""

    def __init__(self, nuisances: Nuisances, whole: Training, options: Options) -> None:
        self.nuisances = nuisances
        self.whole = whole
        self.options = options
        self.quantities = whole.target.quantities(whole.points)
        self.means = FeatureMeans(whole.total, nuisances.demands)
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

    def _scores(self, place: int, blocks: Blocks[Predicted], estimate: Estimate, has_model: bool) -> Scores | None:
        """None where the estimator has no valid standard error."""
        estimator = estimate.estimator
        representer = self.nuisances.representer
        whole = self.whole
        if estimator.uses_alpha and representer is not None and not self.options.riesz.additive_scores:
            return representer.own_scores(*self._by_row(blocks, estimate), estimate.values)
        signal = None
        sums_per_cluster = np.inf
        if counts_models_as_fixed(self.options) or (estimator.uses_alpha and not self._weight_equations):
            is_debiased = estimator.uses_alpha and (estimator.uses_gamma or not has_model)
            if not is_debiased:
                return None
            make = partial(OrthogonalScore(estimate, whole.target, self.quantities, whole.total).score_blocks, blocks)
            if has_model and self.options.riesz.extrapolates:
                make = partial(self._extrapolation_noise.added_to, make)
        else:
            influence = self.influence(place, estimate)
            make = partial(influence.score_blocks, blocks, self.means)
            signal = partial(FittedSignal, influence, blocks)
            if whole.stored_width == len(whole.columns.terms.names):  # the sums would fill sparse columns in
                sums_per_cluster = influence.sums_per_cluster * len(self.nuisances.regressions)
        if whole.target.is_external:
            make = partial(centred_by_sample, make, whole.target.is_census)
        reports = self.nuisances.reports[place]
        inflation = 1.0
        if self.strata is not None and self.options.riesz.keeps_only_shares and estimator.uses_gamma:
            inflation = inflation_for_slopes(self.strata, whole, reports)
        return Scores(
            Deferred(make),
            int(whole.counts[: whole.target.weighted_sides].sum()),
            _parameters(reports),
            strata=self.strata,
            level_inflation=inflation,
            signal=signal,
            sums_per_cluster=sums_per_cluster,
        )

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
