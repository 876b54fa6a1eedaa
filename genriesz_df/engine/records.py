"""One stage, from its rows to a record for each response."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from operator import methodcaller

import numpy as np

from ..core.threads import single_threaded_blas
from ..inference.effects import Effects, Estimates
from ..learners.training import Training
from ..notices.base import Notice
from ..notices.log import Log
from ..notices.models import TermsReadTreatment
from ..record.record import Record
from .carried_events import warn_of_few_carried_events
from .driver import fit_nuisances
from .fits import fit_of_weights, fold_labels, learner_notices, predictions_of
from .later_sums import with_later_sums
from .options import Options
from .preparation import prepare
from .remaining_bias import review_basis
from .review import review_models, review_weights
from .scoring import Scorer
from .small_levels import fit_with_fixed_effects
from .stage import Stage
from .wild_predictions import review_predictions

NARROW = 300  # columns, below which a solve gains nothing from threads


def fit_stage(stage: Stage, options: Options, log: Log) -> list[Record]:
    """`log` gets what concerns all the responses, and each record holds the notices of its own."""
    if stage.sample.levels:
        return fit_with_fixed_effects(_fit_as_stated, stage, options, log)
    return _fit_as_stated(stage, options, log)


def _fit_as_stated(stage: Stage, options: Options, log: Log) -> list[Record]:
    if len(stage.responses) > 1 and any(basis._supervised for basis in options.uses.bases):
        # Such a basis is learnt from the response, so the weights differ too.
        places = range(len(stage.responses))
        return [record for place in places for record in _fit_as_stated(stage.with_response(place), options, log)]
    whole, logs = prepare(stage, options, log)
    # Once woken between two passes, BLAS's own threads spin and crowd out those that sum the blocks.
    is_narrow = options.uses_formula_columns and len(whole.columns.terms.names) < NARROW
    with single_threaded_blas() if is_narrow and whole.blocks.is_threaded else nullcontext():
        return _records(stage, whole, options, log, logs)


def _records(stage: Stage, whole: Training, options: Options, log: Log, logs: list[Log]) -> list[Record]:
    splits = fit_nuisances(stage, whole, options, log, logs)
    scorers = [Scorer(split, whole, options) for split in splits]
    shared = [fit_of_weights(stage, whole, split.blocks, options) for split in splits]
    folds = tuple(fold_labels(split.blocks) for split in splits) if options.cross_fit else ()
    by_response = [
        [split.blocks.unthreaded.map(methodcaller("with_response", place)) for split in splits]
        for place in range(len(logs))
    ]

    def effects(place: int) -> list[dict[str, Effects]]:
        learner = stage.responses[place].learner or options.outcome
        return [scorer.effects(place, own, learner, logs[place]) for scorer, own in zip(scorers, by_response[place])]

    if not whole.target.arms and options.riesz.weighs:
        warn_of_few_carried_events(splits[0].blocks, whole.target, stage.responses, logs)
    scoring = [partial(effects, place) for place in range(len(logs))]
    scored = with_later_sums(scoring, scorers[0], shared[0], [blocks[0] for blocks in by_response])
    of_weights = [*review_weights(shared[0], options), *learner_notices(whole, splits[0].blocks, options)]
    records = []
    for place, (blocks, by_split, own_log) in enumerate(zip(by_response, scored, logs)):
        names = [name for name in by_split[0] if all(name in split for split in by_split)]
        quantities = Estimates({name: tuple(split[name] for split in by_split) for name in names})
        debiased = quantities.by_estimator.get("ARW") or quantities.by_estimator[names[0]]
        median = _median_split(stage, debiased)
        predictions, outcome_rmse = predictions_of(blocks[median], whole)
        fit = replace(
            shared[median],
            models=tuple(report for split in splits for report in split.reports[place]),
            predictions=predictions,
            outcome_rmse=outcome_rmse,
            scores=debiased[0].parts[0].source if debiased[0].parts else None,
            folds=folds,
        )
        own_log.extend([*of_weights, *review_models(fit, splits[0].reports[place], options)])
        own_log.extend(review_basis(stage, whole, blocks[median], options))
        own_log.extend(review_predictions(blocks[median], whole.target, options))
        records.append(
            Record(
                effects=quantities.linear(stage.names, stage.contrasts),
                fits=(fit,),
                means=quantities if whole.target.arms else None,
                notices=(*own_log.notices, *_notes(stage, options)),
            )
        )
    return records


def _median_split(stage: Stage, splits: tuple[Effects, ...]) -> int:
    first = [stage.contrasts[0] @ split.values for split in splits]
    return int(np.argsort(first)[(len(first) - 1) // 2])


def _notes(stage: Stage, options: Options) -> Iterator[Notice]:
    model = stage.sample.model
    target = stage.functional.target
    written = tuple(term.label for term in model.terms if model.mentions_treatment(term))
    if written and target.arms:
        yield TermsReadTreatment(written)
    yield from options.riesz.notes(model, target)
    if not options.cross_fit:
        yield from options.riesz.whole_sample_notes(model, target, options.outcome)
