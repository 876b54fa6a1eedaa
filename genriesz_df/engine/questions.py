"""Fit a stage, falling back where its weights do not exist; and ask a fitted step further questions."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from .. import messages
from ..core.errors import ConvergenceError, GRRError
from ..core.matrices import Array
from ..core.notices import Log
from ..data.samples.categories import lacking_categories
from ..functionals import Functional
from ..generators import SQ
from ..learners.extrapolation.reach import Reach
from ..learners.infeasibility import Infeasible
from ..learners.weights.shares import Unweighted
from ..record.record import Record, RowAccount
from .extrapolation import (
    AUTO_LIMIT,
    can_extrapolate,
    fit_extrapolating,
    is_affordable_by_default,
    lacking_share,
    reach_of,
    share_at,
    with_borrowing,
    with_one_warning,
)
from .fitting import fit_prepared, fit_stage
from .fixed_effects import check_outcomes_vary, check_treatment_varies, is_rounded
from .folds import Models
from .overlap_errors import explained
from .preparation import ResponseFacts, prepare
from .restrictions import WHOLE_CELLS, restrict
from .scoring import counts_models_as_fixed
from .stage import Options, Response, Stage
from .step import Step


def estimate(stage: Stage, options: Options) -> list[Record]:
    """A record for each of the stage's responses."""
    return fit(stage, options).records


def fit(stage: Stage, options: Options) -> Step:
    """The weights, and a model of each of the stage's responses, after any restriction of its rows."""
    log = Log()
    try:
        sample = stage.sample
        account = RowAccount()
        may_lose_rows = sample.levels or options.trim is not None or options.overlap in ("drop", WHOLE_CELLS)
        if may_lose_rows and not _is_regression_with_dummies(stage, options):
            sample, account = restrict(stage, options, log)
        step = _fit(replace(stage, sample=sample), options, log)
    except GRRError as error:
        error.cautions = (*log.cautions, *error.cautions)
        raise
    return replace(step, shared_notices=(*log.notices, *step.shared_notices), account=account + step.account)


def with_responses(step: Step, values: Array, responses: tuple[Response, ...]) -> Step:
    """Other responses under the same weights and folds. `values` has a row for each of `step.stage.sample`."""
    assert step.whole is not None
    sample = replace(step.stage.sample, responses=values)
    stage = replace(step.stage, sample=sample, own_responses=responses)
    if step.options.learns_features_from_response:
        new = _fit(stage, step.options, Log())
    else:
        row = np.zeros(sample.position.max() + 1, dtype=np.intp)
        row[sample.position] = np.arange(len(sample))
        blocks = step.whole.blocks.map(
            lambda rows: replace(rows, responses=values.T.take(row[rows.position], axis=1).T)
        )
        whole = replace(step.whole, blocks=blocks)
        facts = blocks.sum(lambda rows: ResponseFacts.of(rows, whole.target, step.options))
        logs = facts.reviewed(stage, step.options.outcome, whole.moments, whole.columns.terms)
        whole = replace(whole, rare_events=facts.rare_events(stage))
        known = [[replace(own, regressions=None) for own in split] for split in step.models]
        new = fit_prepared(stage, whole, step.options, Log(), logs, known)
    return replace(new, shared_notices=step.shared_notices, account=step.account, invalid=step.invalid)


def with_functional(step: Step, functional: Functional, names: tuple[str, ...], options: Options) -> Step:
    """Another functional of the same regressions, with weights of its own. `options` are those that `step` was given.

    A regression checks that it is identified for its functional, so it is fitted again unless exact weights do that.
    """
    stage = replace(step.stage, functional=functional, names=names)
    learner = options.outcome
    is_checked = options.riesz.balances_exactly and stage.sample.model.outcome_terms is None and not options.uses.bases
    is_lent = learner is not None and learner.basis is None and (learner.is_flexible or is_checked)
    if is_lent and step.options is options:
        log = Log()
        with suppress(Infeasible, ConvergenceError):  # which a fresh fit explains, or falls back from
            whole, logs = prepare(stage, options, log)
            known = [[Models(regressions=own.regressions) for own in split] for split in step.models]
            new = fit_prepared(stage, whole, options, log, logs, known)
            return replace(new, shared_notices=tuple(log.notices), account=step.account)
    return fit(stage, options)


def _is_regression_with_dummies(stage: Stage, options: Options) -> bool:
    """Least squares learns the other slopes from the levels that lack an arm too, such as never-treated units."""
    model = stage.sample.model
    target = stage.functional.target
    return (
        bool(model.fixed_effects)
        and all(effect.shared for effect in model.fixed_effects)
        and all(term.shared for term in model.all_terms)
        and len(target.arms) == 2
        and target.population is None
        and not target.unobserved
        and options.riesz.balances_exactly
        and isinstance(options.generator, SQ)
        and options.uses_formula_columns
        and options.overlap != "drop"
        and options.trim is None
    )


def _fit(stage: Stage, options: Options, log: Log) -> Step:
    check_outcomes_vary(stage)
    target = stage.functional.target
    if (target.differentiates and not options.riesz.balances_exactly) or (not target.arms and is_rounded(stage.sample)):
        check_treatment_varies(stage)  # a penalty would hide it, and rounding would pass for variation
    if options.overlap == "extrapolate":
        return _fit_or_extrapolate(stage, options, log)
    needs_no_weights = options.estimator == "RA" and not counts_models_as_fixed(options)
    try:
        return fit_stage(stage, options, log)
    except Infeasible as failure:
        check_treatment_varies(stage)
        if needs_no_weights:
            log.tell(messages.regression_alone(tuple(explained(failure, stage, options).terms)))
        elif options.overlap == "auto" and can_extrapolate(stage, options):
            return _extrapolate_a_little(failure, stage, options, log)
        else:
            raise explained(failure, stage, options) from None
    except ConvergenceError:
        if not needs_no_weights:
            raise
        log.tell(messages.regression_alone(()))  # if the outcome model was at fault, it fails again
    return fit_stage(stage, replace(options, riesz=Unweighted()), log)


def _fit_or_extrapolate(stage: Stage, options: Options, log: Log) -> Step:
    try:
        # Weights that are only asked for approximate balance may exist though an arm lacks a category.
        return fit_stage(*with_borrowing(stage, options), log)
    except Infeasible as failure:
        if failure.bounded or not can_extrapolate(stage, options):
            raise explained(failure, stage, options) from None
        terms = list(failure.terms)
    except ConvergenceError:
        if not can_extrapolate(stage, options):
            raise
        terms = []
    return _extrapolate(reach_of(stage, options), terms, stage, options, log)


def _extrapolate_a_little(failure: Infeasible, stage: Stage, options: Options, log: Log) -> Step:
    if not is_affordable_by_default(stage):
        raise explained(failure, stage, options) from None
    target = stage.functional.target
    is_settled = failure.too_wide and not (options.cross_fit or stage.sample.levels)  # a search would take long
    if is_settled and failure.rows is not None and (share := share_at(stage, failure.rows)) > AUTO_LIMIT:
        raise explained(failure, stage, options, share) from None
    lacking = lacking_categories(stage.sample, target.weighted_sides, target.members)
    if any(one.twins for one in lacking):  # 'north ' beside 'north' is a fault of the data, which the error names
        raise explained(failure, stage, options) from None
    if failure.lacks_levels and (share := lacking_share(stage, lacking)) > AUTO_LIMIT:
        raise explained(failure, stage, options, share) from None
    reach = reach_of(stage, options, AUTO_LIMIT)
    if not reach.is_complete or reach.share > AUTO_LIMIT:
        raise explained(failure, stage, options, reach.share) from None
    return _extrapolate(reach, list(failure.terms), stage, options, log)


def _extrapolate(reach: Reach, terms: list[str], stage: Stage, options: Options, log: Log) -> Step:
    try:
        step = fit_extrapolating(stage, options, log)
    except Infeasible as failure:
        raise explained(failure, stage, options) from None
    return with_one_warning(step, reach, terms, has_model=options.outcome is not None)
