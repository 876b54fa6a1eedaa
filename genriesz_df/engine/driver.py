"""One estimand on one sample, from the frozen design to every estimator's value and influence."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..core.blocks import Blocks, Span
from ..core.errors import DataError, listed
from ..core.matrices import Array
from ..core.threads import in_threads, single_threaded_blas
from ..formula.encoding import ColumnInfo
from ..functionals import Estimand, Target
from ..generators import Loss
from ..notices.log import Log
from ..samples.moments import Moments, Scaling
from ..samples.rows import Design, Rows
from ..samples.sample import Sample
from ..scikit import is_classifier
from .rare_categories import check_seen_in_training, review_cluster_effects
from .estimators import ARW, RA, RW, Estimator, estimates, targeted
from ..learners.features import Columns, learn_features, scaled_in_place, scaling_of
from ..estimation.folds import check_given_folds, fold_numbers, split_at, with_folds
from .influence import Fit, Influence, StoredInfluence
from ..learners.weights.matching import Matching
from .predicted import Nuisances, Predicted, normalised
from ..learners.outcomes.glm import check_outcome_range
from ..learners.programs import Report
from ..estimation.settings import Settings
from ..learners.derivative_steps import with_straight_steps
from ..learners.training import Training

NARROW = 300  # columns, below which a solve gains nothing from threads


@dataclass(frozen=True)
class Estimate:
    """One estimator's value for each quantity. `influence` is None where it has no valid standard error."""

    values: Array
    influence: Influence | StoredInfluence | None


@dataclass(frozen=True)
class Cell:
    """`moments` are the formula's columns' in their own units; the blocks hold them under `scaling`.

    `fits` and `estimates` have an entry for each repeated split. `covariates` marks the columns that do not read the
    treatment, which alone can be compared between arms.
    """

    columns: ColumnInfo
    moments: Moments
    scaling: Scaling
    fits: tuple[Fit, ...]
    estimates: tuple[dict[str, Estimate], ...]
    covariates: Array


@dataclass(frozen=True)
class Prepared:
    """A sample as blocks, with τ set, and what one pass over them tells.

    Tuning splits clusters if they have fixed effects, which whole held-out clusters would make look useless.
    """

    blocks: Blocks[Rows]
    columns: Columns
    target: Target
    points: int
    moments: Moments
    scaling: Scaling
    tuning_splits_clusters: bool

    @classmethod
    def of(cls, sample: Sample, estimand: Estimand, settings: Settings, log: Log) -> Prepared:
        sample, target, jobs = estimand.with_sides(sample), estimand.target, settings.jobs
        design = Design.fit(sample, with_treatment=not target.arms)
        sample.check_design(design)
        moves = estimand.freeze(design, sample, log)
        blocks = sample.blocks(lambda part: design.blocks(part, moves(part), jobs), jobs)
        moments, outcome = blocks.sum(
            lambda rows: (Moments.of(rows, rows.observed.terms, target.sides), _Outcome.of(rows))
        )
        info = design.terms.columns
        scaling = scaling_of(moments, info, design.terms.is_sparse)
        _check_rows(sample, moments, outcome, info, target, settings)
        if target.population is not None:
            population, share = target.population, moments.total / moments.weight[target.population]
            blocks = blocks.map(lambda rows: replace(rows, share=share * (rows.side == population)))
        own_terms = info if design.outcome_terms is None else design.outcome_terms.columns
        columns = Columns(info, own_terms, None if design.treatment is None else design.treatment.columns)
        splits_clusters = sample.cluster is not None and review_cluster_effects(blocks, columns, settings, log)
        if settings.uses_formula_columns:
            blocks = scaled_in_place(blocks, columns, scaling, target.sides)
        return cls(blocks, columns, target, outcome.points, moments, scaling, splits_clusters)

    def training(self, settings: Settings) -> Training:
        """All rows, on the formula's columns as they were scaled."""
        return Training(
            self.blocks, self.columns, self.target, settings, settings.seed, self.moments.count, self.moments.weight
        )


@dataclass(frozen=True)
class _Outcome:
    """Block sums that check the outcome. `differs` marks the columns that are not a copy of it."""

    span: Span
    non_binary: int
    differs: Array | bool
    points: int

    @classmethod
    def of(cls, rows: Rows) -> _Outcome:
        outcome, terms = rows.outcome, rows.observed.terms
        differs: Array | bool = True
        if isinstance(terms, np.ndarray):
            differs = (terms[:8] != outcome[:8, None]).any(axis=0)
            differs[~differs] = (terms[:, ~differs] != outcome[:, None]).any(axis=0)
        return cls(Span.of(outcome), int(np.count_nonzero((outcome != 0) & (outcome != 1))), differs, len(rows.points))

    def __add__(self, other: _Outcome) -> _Outcome:
        return _Outcome(
            self.span + other.span, self.non_binary + other.non_binary, self.differs | other.differs, self.points
        )


def _check_rows(
    sample: Sample, moments: Moments, outcome: _Outcome, info: ColumnInfo, target: Target, settings: Settings
) -> None:
    model = sample.model
    for arm, count in zip(target.arms, moments.count):
        if not count:
            raise DataError(
                f"No rows with {arm} are left, so there is nothing to compare. Check the selection of rows."
            )
    varies = ~moments.is_constant
    if model.outcome is not None:
        if max(-outcome.span.low, outcome.span.high) > 1e120:
            raise DataError(f"The outcome {model.outcome.label} is too large to square. Rescale it.")
        check_outcome_range(settings.outcome_model, model.outcome.label, outcome.span, outcome.non_binary)
        for column in np.flatnonzero(varies & ~np.asarray(outcome.differs) & (moments.count.sum() > 8))[:1]:
            raise DataError(
                f"The term {info.terms[column]} is a copy of the outcome {model.outcome.label}. Take it out."
            )
    if target.arms and moments.count.sum() > 2 * len(target.arms):
        written = {term.label for term in model.terms if model.mentions_treatment(term)}
        set_by_arm = moments.scatter.sum(axis=0) <= 1e-20 * moments.total * moments.overall_variance
        for term in dict.fromkeys(info.terms[column] for column in np.flatnonzero(varies & set_by_arm)):
            if term not in written and set_by_arm[np.array(info.terms) == term].all():
                raise DataError(
                    f"The term {term} is constant within each arm, so it is a copy of the treatment "
                    f"{model.treatment.label}. Take it out of the terms."
                )


def fit_cell(sample: Sample, estimand: Estimand, settings: Settings, log: Log) -> Cell:
    prepared = Prepared.of(sample, estimand, settings, log)
    # Once woken between two passes, BLAS's own threads spin and crowd out those that sum the blocks.
    is_narrow = settings.uses_formula_columns and len(prepared.columns.terms.names) < NARROW
    with single_threaded_blas() if is_narrow and prepared.blocks.is_threaded else nullcontext():
        return _fit_prepared(prepared, sample, settings, log)


def _fit_prepared(prepared: Prepared, sample: Sample, settings: Settings, log: Log) -> Cell:
    fitter = Fitter(
        prepared, settings, settings.generator._loss(prepared.target.weight_range(prepared.moments.weight)), log
    )
    if not settings.cross_fit:
        fits = [fitter.whole_sample()]
    elif sample.fold is not None:
        check_given_folds(sample.cluster, sample.fold)
        fits = [fitter.cross_fitted(prepared.blocks, 0)]
    else:
        settings.progress.expect(settings.folds * settings.repeats)
        fits = [fitter.cross_fitted(fitter.drawn_folds(split), split) for split in range(settings.repeats)]
    scaling = prepared.scaling if settings.uses_formula_columns else Scaling.identity(len(prepared.scaling.scale))
    finished = [fitter.estimated(fit, scaling) for fit in fits]
    written = [term.label for term in sample.model.terms if sample.model.mentions_treatment(term)]
    if written and prepared.target.arms:
        log.note(
            f"Terms that read the treatment ({listed(written, quote=False)}) enter as written and are not in the "
            "balance table. To balance a covariate in every arm, make it a term of its own."
        )
    info, (splits, values) = prepared.columns.terms, zip(*finished)
    return Cell(info, prepared.moments, scaling, splits, values, ~np.isin(info.terms, written))


@dataclass(frozen=True)
class Fitter:
    prepared: Prepared
    settings: Settings
    loss: Loss
    log: Log

    def train_and_predict(
        self, train: Blocks[Rows], test: Blocks[Rows], seed: int
    ) -> tuple[Nuisances, Blocks[Predicted]]:
        prepared, settings = self.prepared, self.settings
        if settings.uses_formula_columns:
            training, features = prepared.training(settings), None
        else:
            features = learn_features(train, prepared.columns, prepared.target, settings, seed)
            if prepared.target.differentiates and settings.has_users_basis and not settings.has_learner:
                straightened, is_whole = partial(with_straight_steps, features=features), test is train
                train = train.map(straightened)
                test = train if is_whole else test.map(straightened)
            training = Training.of(train.map(features), features.columns, prepared.target, settings, seed)
            self._check_arms(training)
        if prepared.tuning_splits_clusters:
            training = replace(training, blocks=training.blocks.map(lambda rows: replace(rows, cluster=None)))
        nuisances = Nuisances.fit(training, prepared.points, self.loss, self._allowed_imbalance(), self.log)

        def predict(rows: Rows) -> Predicted:
            predicted = nuisances.predict(rows if features is None else features(rows), rows.observed.terms)
            return replace(predicted, rows=rows) if settings.cross_fit else predicted

        predicted = test.map(predict)
        settings.progress.advance()
        return nuisances, predicted

    def whole_sample(self) -> Fit:
        blocks = self.prepared.blocks
        nuisances, predicted = self.train_and_predict(blocks, blocks, self.settings.seed)
        fit = self._fit(predicted, nuisances.reports)
        if self.settings.has_learner:
            return replace(fit, cross_fitted=True)  # a learner has no equation, so the orthogonal score is all there is
        representers = tuple(model.equation for model in nuisances.representers if model.equation)
        regressions = tuple(model.equation for model in nuisances.regressions if model.equation)
        return replace(fit, representers=representers, regressions=regressions)

    def drawn_folds(self, split: int) -> Blocks[Rows]:
        blocks = with_folds(self.prepared.blocks, self.settings.folds, (self.settings.seed, 0, split))
        if (found := len(fold_numbers(blocks))) < self.settings.folds:
            raise DataError(
                f"folds={self.settings.folds} needs as many rows, or clusters, and there are {found}. Use fewer folds."
            )
        return blocks

    def cross_fitted(self, blocks: Blocks[Rows], split: int) -> Fit:
        settings = self.settings
        check_seen_in_training(blocks, self.prepared.columns, self.log if not split else Log())
        folds = fold_numbers(blocks)
        seeds = np.random.default_rng((settings.seed, 2, split)).integers(2**31, size=max(folds) + 1).tolist()
        work = partial(self._fold, blocks, seeds)
        reports, predicted = zip(*in_threads(work, folds, settings.jobs or 1))
        held_out = Blocks([block for part in predicted for block in part], blocks.jobs)
        if self.prepared.target.signed:
            held_out = normalised(held_out, self.prepared.target)
        return self._fit(held_out, sum(reports, ()))

    def _fold(self, blocks: Blocks[Rows], seeds: list[int], fold: int) -> tuple[tuple[Report, ...], list[Predicted]]:
        nuisances, predicted = self.train_and_predict(*split_at(blocks, fold), seeds[fold])
        return nuisances.reports, predicted.collect()

    def estimated(self, fit: Fit, scaling: Scaling) -> tuple[Fit, dict[str, Estimate]]:
        settings, matching = self.settings, None
        if settings.riesz_method == "nn_matching":
            moments = self.prepared.moments
            columns = np.flatnonzero(~self.prepared.columns.terms.reference & ~moments.is_constant)
            matching = Matching(
                fit, columns, (np.sqrt(moments.overall_variance) / scaling.scale)[columns], settings.neighbors
            )
            fit = matching.fit
        estimators = self._estimators(fit)
        table = estimates(fit.blocks, fit.target, estimators, fit.total)
        if not np.isfinite(table).all():
            raise DataError(
                "The outcome model's predictions overflow. Use outcome_model='linear', or set outcome_lam=."
            )

        def influence(estimator: Estimator, values: Array) -> Influence | StoredInfluence | None:
            if matching is not None and estimator.uses_alpha:
                return matching.influence(estimator, values)
            is_debiased = estimator.uses_alpha and (estimator.uses_gamma or len(estimators) == 1)
            return Influence(fit, estimator, values) if is_debiased or not fit.cross_fitted else None

        return fit, {one.name: Estimate(values, influence(one, values)) for one, values in zip(estimators, table)}

    def _estimators(self, fit: Fit) -> list[Estimator]:
        model = self.settings.outcome_model
        if model is None:
            return [RW]
        tmle = targeted(fit.blocks, fit.target, bernoulli=model == "logit" or is_classifier(model))
        if tmle is None:
            self.log.warn("TMLE's fluctuation did not converge, so TMLE is not reported.")
        return [RA, RW, ARW] + ([] if tmle is None else [tmle])

    def _fit(self, predicted: Blocks[Predicted], reports: tuple[Report, ...]) -> Fit:
        target, moments = self.prepared.target, self.prepared.moments
        quantities, rows = target.quantities(self.prepared.points), int(moments.count.sum())
        return Fit(predicted, target, quantities, moments.weight, rows, (), (), self.settings.cross_fit, reports)

    def _allowed_imbalance(self) -> Array | None:
        """`max_smd` in each column's own standard deviations, a hair inside so that rounding never exceeds it."""
        if self.settings.max_smd is None:
            return None
        prepared = self.prepared
        scale = prepared.moments.smd_scale(prepared.target.population) / prepared.scaling.scale
        return self.settings.max_smd * (1 - 1e-7) * scale

    def _check_arms(self, training: Training) -> None:
        lost = (training.counts == 0) & (self.prepared.moments.count > 0)
        if lost.any():
            raise DataError(
                f"A training fold has no rows with {training.label(int(np.argmax(lost)))}, which all lie in one fold "
                "or cluster. Spread that arm over the folds, or use cross_fit=False."
            )
