"""The mean of Y(1, M(0)) by nested Riesz regression: mean[ν + α₀ (μ − ν) + α₁ (Y − μ)]."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ... import messages
from ...core.errors import DataError, listed
from ...core.matrices import Array
from ...core.notices import Log
from ...engine.driver import each_fold
from ...engine.estimators import RW, estimates
from ...engine.fits import fit_of_weights, fold_labels, predictions_of
from ...engine.options import Options
from ...engine.preparation import prepare
from ...engine.rare_categories import check_seen_in_training
from ...engine.review import review_models, review_weights
from ...engine.stage import Stage
from ...formula.encoding import Term
from ...inference.effects import Effects, Estimates
from ...learners.training import Training
from ...record.fit import Fit
from .nested_influence import NestedEstimate, with_rows
from .nested_models import CONTROL, TREATED, Fitted, by_position, fit_both, joined

Folds = tuple[tuple[Array, Array], ...]


def nested_mean(
    stage: Stage, mediators: tuple[Term, ...], folds: Folds, options: Options, log: Log
) -> tuple[Estimates, Fit]:
    """By each estimator on the total effect's `folds`, with the fit of the stage that has the mediators."""
    model = stage.sample.model
    outcome_terms = None if model.outcome_terms is None else model.outcome_terms + mediators
    model = replace(model, terms=model.terms + mediators, outcome_terms=outcome_terms)
    inner_stage = replace(stage, sample=replace(stage.sample, model=model))
    outer = prepare(stage, options, Log())[0]
    inner = prepare(inner_stage, options, Log())[0]
    size = int(stage.sample.position.max()) + 1
    splits = list(_splits(outer, inner, folds, options, size, log))
    by_split = [_by_estimator(*split, outer, options, size) for split in splits]
    names = [name for name in by_split[0] if all(name in split for split in by_split)]
    if options.outcome is not None and "TMLE" not in names:
        log.tell(messages.no_tmle())
    fitted = splits[0][1]
    _check_adds_a_column(outer, inner, fitted)
    predictions, outcome_rmse = predictions_of(fitted.blocks, inner)
    fit = replace(
        fit_of_weights(inner_stage, inner, fitted.blocks, options),
        models=tuple(report for _, own in splits for report in own.reports),
        predictions=predictions,
        outcome_rmse=outcome_rmse,
        riesz_loss=None,  # a product of two weights has no one loss
        folds=tuple(fold_labels(own.blocks) for _, own in splits) if folds else (),
    )
    log.extend([*review_weights(fit, options), *review_models(fit, fitted.reports, options)])
    return Estimates({name: tuple(split[name] for split in by_split) for name in names}), fit


def _check_adds_a_column(outer: Training, inner: Training, fitted: Fitted) -> None:
    columns = inner.columns.terms
    added = [name for name, is_base in zip(columns.names, columns.reference) if not is_base]
    added = [name for name in added if name not in outer.columns.terms.names]
    reports = [report for report in fitted.reports if report.iterations or report.dropped]
    if reports and all(set(added) <= set(report.dropped) for report in reports):
        raise DataError(
            f"The covariates determine the mediator ({listed(added)}), so the treatment cannot move it. Take what "
            "it is made from out of the formula, or name another mediator."
        )


def _splits(
    outer: Training, inner: Training, folds: Folds, options: Options, size: int, log: Log
) -> Iterator[tuple[Fitted, Fitted]]:
    if not folds:
        yield fit_both((outer, inner), options, size, log, None, outer.seed)
    for split, (position, labels) in enumerate(folds):
        fold = np.zeros(size, dtype=np.intp)
        fold[position] = labels
        wholes = _in_folds(outer, fold), _in_folds(inner, fold)
        check_seen_in_training(wholes[1].blocks, inner.columns, Log() if split else log)
        both = partial(fit_both, wholes, options, size, log)
        found = each_fold(lambda _, *own: both(*own), np.unique(labels).tolist(), split, outer, options)  # noqa: B023
        yield joined([own for own, _ in found], outer), joined([own for _, own in found], inner)


def _in_folds(whole: Training, fold: Array) -> Training:
    return replace(whole, blocks=whole.blocks.map(lambda rows: replace(rows, fold=fold[rows.position])))


def _by_estimator(outer: Fitted, inner: Fitted, whole: Training, options: Options, size: int) -> dict[str, Effects]:
    """Each estimator's μ is the response of the same estimator in the outer stage."""
    target = whole.target
    bernoulli = options.outcome is not None and options.outcome.predicts_probability
    control_weights = by_position(outer.blocks, size, lambda block: block.weights.omega * (block.rows.side == CONTROL))
    found = {}
    for first in estimates(with_rows(inner.blocks, share=control_weights), target, whole.total, bernoulli):
        estimator = first.estimator
        if options.outcome is None and estimator is not RW:
            continue
        imputed = by_position(inner.blocks, size, lambda block: estimator.gamma_at(block, target)[TREATED])  # type: ignore[arg-type,return-value]  # noqa: B023
        blocks = with_rows(outer.blocks, responses=imputed[:, None])
        for second in estimates(blocks, target, whole.total, bernoulli):
            if second.estimator.name == estimator.name:
                nested = NestedEstimate(replace(outer, blocks=blocks), inner, second, first, whole, options, size)
                found[estimator.name] = nested.effects()
    return found
