"""One stage, from its rows to a fitted step."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial, reduce
from operator import attrgetter, methodcaller
from typing import Any, TypeVar

import numpy as np

from .. import messages
from ..core.blocks import Blocks
from ..core.notices import Log, Notice
from ..core.threads import single_threaded_blas
from ..inference.effects import Effects, Estimates
from ..inference.strata import small_levels
from ..learners.training import Training
from ..postestimation.review import ClusterSupport
from ..record.fit import Fit
from .checks import checks_balance, review_models, review_predictions, review_weights, warn_of_few_carried_events
from .estimators import Predicted
from .fits import fit_of_weights, fold_labels, learner_notices, predictions_of
from .folds import Models, fit_nuisances
from .linear_responses import LinearFit, LinearResponses, may_be_linear
from .preparation import prepare
from .remaining_bias import formula_check, review_basis
from .scoring import Scorer
from .small_strata import fit_with_fixed_effects
from .stage import Options, Stage
from .step import Step

# The sums that a result is about to ask for, taken along in the pass that finds its estimates.


T = TypeVar("T")


def with_later_sums(
    tasks: Sequence[Callable[[], T]], scorer: Scorer, fit: Fit, by_response: Sequence[Blocks[Predicted]]
) -> list[T]:
    """The tasks' results. In memory a pass costs only its sums, so those wait until they are wanted."""
    blocks = scorer.whole.blocks
    if not blocks.lazy:
        return [task() for task in tasks]
    is_clustered = blocks.with_whole_clusters() is not blocks
    later: list[Callable[[], Any]] = [lambda: fit.weights.value]
    later += [partial(scorer.read_ahead, place, own) for place, own in enumerate(by_response)]
    if (after := fit.columns.after) is not None and checks_balance(fit, scorer.options):
        later.append(lambda: after.value)
    if is_clustered:
        later.append(partial(ClusterSupport.of, fit, None))
    if scorer.strata is not None:
        later.append(partial(small_levels, scorer.strata, attrgetter("cluster") if is_clustered else None, True))
    needs_shuffle = is_clustered and (scorer.strata is not None or not blocks.cluster_codes)
    return blocks.together([*tasks, *later], whole_clusters=needs_shuffle)[: len(tasks)]


NARROW = 300  # columns, below which a solve gains nothing from threads


def fit_stage(stage: Stage, options: Options, log: Log) -> Step:
    """`log` gets what concerns all the responses, and the step holds the notices of each."""
    if stage.sample.levels:
        return fit_with_fixed_effects(fit_as_stated, stage, options, log)
    return fit_as_stated(stage, options, log)


def fit_as_stated(stage: Stage, options: Options, log: Log) -> Step:
    if len(stage.responses) > 1 and options.learns_features_from_response:
        steps = [fit_as_stated(stage.with_response(place), options, log) for place in range(len(stage.responses))]
        return replace(reduce(Step.followed_by, steps), stage=stage)
    whole, logs = prepare(stage, options, log)
    return fit_prepared(stage, whole, options, log, logs)


def fit_prepared(
    stage: Stage, whole: Training, options: Options, log: Log, logs: list[Log], known: Sequence[Sequence[Models]] = ()
) -> Step:
    # Once woken between two passes, BLAS's own threads spin and crowd out those of the blocks or the folds.
    is_narrow = options.uses_formula_columns and len(whole.columns.terms.names) < NARROW
    is_crowded = (is_narrow and whole.blocks.is_threaded) or (options.runs_own_learners and options.cross_fit)
    with single_threaded_blas() if is_crowded else nullcontext():
        fitted = _fit_linear if len(logs) > 1 and may_be_linear(stage, whole, options) else _fit_each
        return fitted(stage, whole, options, log, logs, known)


def _fit_each(
    stage: Stage, whole: Training, options: Options, log: Log, logs: list[Log], known: Sequence[Sequence[Models]]
) -> Step:
    splits = fit_nuisances(stage, whole, options, log, logs, known)
    scorers = [Scorer(split, whole, options, stage.donors) for split in splits]
    shared = [fit_of_weights(stage, whole, split.blocks, options) for split in splits]
    folds = tuple(fold_labels(split.blocks) for split in splits) if options.cross_fit else ()
    by_response = [
        [split.blocks.unthreaded.map(methodcaller("with_response", place)) for split in splits]
        for place in range(len(logs))
    ]

    def effects(place: int) -> list[dict[str, Effects]]:
        learner = stage.responses[place].model(options.outcome)
        return [scorer.effects(place, own, learner, logs[place]) for scorer, own in zip(scorers, by_response[place])]

    if not whole.target.arms and options.riesz.weighs:
        warn_of_few_carried_events(splits[0].blocks, whole, stage.responses, logs)
    scoring = [partial(effects, place) for place in range(len(logs))]
    scored = with_later_sums(scoring, scorers[0], shared[0], [blocks[0] for blocks in by_response])
    of_weights = [*review_weights(shared[0], options), *learner_notices(whole, splits[0].blocks, options)]
    fits, quantities = [], []
    check = formula_check(stage, whole, options)
    for place, (blocks, by_split, own_log) in enumerate(zip(by_response, scored, logs)):
        names = [name for name in by_split[0] if all(name in split for split in by_split)]
        quantities.append(Estimates({name: tuple(split[name] for split in by_split) for name in names}))
        debiased = quantities[-1].by_estimator["ARW" if "ARW" in names else names[0]]
        median = _median_split(stage, debiased)
        predictions, outcome_rmse = predictions_of(blocks[median], whole.target, whole.weights)
        fit = replace(
            shared[median],
            models=tuple(report for split in splits for report in split.reports[place]),
            predictions=predictions,
            outcome_rmse=outcome_rmse,
            scores=debiased[0].parts[0].source if debiased[0].parts else None,
            folds=folds,
            rare_events=whole.rare_events[place],
            missed=check(blocks[median]) if check and stage.responses[place].is_modelled_outcome else None,
        )
        own_log.extend([*of_weights, *review_models(fit, splits[0].reports[place], options)])
        if stage.responses[place].has_model and options.uses.bases:
            own_log.extend(review_basis(stage, whole, blocks[median], options))
        if stage.responses[place].has_model:
            own_log.extend(review_predictions(blocks[median], whole.target, options))
        fits.append(fit)
    notes = tuple(_notes(stage, options))
    notices = tuple((*own.notices, *notes) for own in logs)
    return Step(stage, options, whole, tuple(split.models for split in splits), tuple(fits), notices, tuple(quantities))


def _fit_linear(
    stage: Stage, whole: Training, options: Options, log: Log, logs: list[Log], known: Sequence[Sequence[Models]]
) -> Step:
    """The responses share their models' reports and the notices about those."""
    of_models = Log()
    (split,) = fit_nuisances(stage, whole, options, log, [of_models], known)
    scorer = Scorer(split, whole, options, stage.donors)
    blocks = split.blocks.unthreaded.map(methodcaller("with_response", 0))
    first = scorer.effects(0, blocks, stage.responses[0].model(options.outcome), of_models)
    check = formula_check(stage, whole, options)
    checks = tuple(check if response.is_modelled_outcome else None for response in stage.responses)
    linear = LinearResponses(LinearFit.of(split, scorer, first), whole.rare_events, checks)
    shared = replace(fit_of_weights(stage, whole, split.blocks, options), models=split.reports[0])
    if not whole.target.arms:
        warn_of_few_carried_events(split.blocks, whole, stage.responses, logs)
    of_models.extend(
        [*review_weights(shared, options), *review_models(linear.own_fit(shared, 0), split.reports[0], options)]
    )
    common = (*of_models.notices, *_notes(stage, options))
    notices = tuple((*own.notices, *common) if own.notices else common for own in logs)
    models = ((replace(split.models[0], regressions=None),),)
    return Step(stage, options, whole, models, (shared,), notices, linear)


def _median_split(stage: Stage, splits: tuple[Effects, ...]) -> int:
    first = [stage.contrasts[0] @ split.values for split in splits]
    return int(np.argsort(first)[(len(first) - 1) // 2])


def _notes(stage: Stage, options: Options) -> Iterator[Notice]:
    model = stage.sample.model
    target = stage.functional.target
    written = tuple(term.label for term in model.terms if model.mentions_treatment(term))
    if written and target.arms:
        yield messages.terms_read_treatment(written)
    yield from options.riesz.notes(model, target)
    if not options.cross_fit:
        yield from options.riesz.whole_sample_notes(model, target, options.outcome)
