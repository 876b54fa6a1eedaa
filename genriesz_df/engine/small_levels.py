"""Levels that are too small to balance the covariates within them, as pairs are."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..core.errors import ConvergenceError, GRRError
from ..learners.infeasibility import Infeasible
from ..learners.weights.level_shares import LevelShares
from ..notices.levels import CovariatesNotBalanced, LevelsKeepShares
from ..notices.log import Log
from ..record.record import Record
from ..samples.census import Census
from ..samples.sample import Sample
from .absorption import can_absorb
from .options import Options
from .stage import Response, Stage

SMALL_LEVEL = 10  # rows of an arm, on average
FREE_ROWS_PER_COLUMN = 4  # beyond the one that each level's effect takes
LEAST_PRECISION = 0.5  # of the effective size that the levels' shares alone have

FitStage = Callable[[Stage, Options, Log], list[Record]]


def fit_with_fixed_effects(fit: FitStage, stage: Stage, options: Options, log: Log) -> list[Record]:
    """The exact fit where the levels can bear it. Else the weights keep their shares, and the outcome model adjusts."""
    sample = stage.sample
    place = int(np.argmax([levels.count for levels in sample.levels]))
    largest = sample.levels[place]
    by_shares = replace(options, riesz=LevelShares())
    has_other_terms = bool(sample.model.all_terms) or len(sample.levels) > 1
    if not (has_small_levels(stage) and has_other_terms and options.riesz.weighs and can_absorb(by_shares)):
        return fit(stage, options, log)

    own_log = Log()
    columns = len(sample.model.terms) + sum(levels.count for levels in sample.levels) - largest.count
    failure: GRRError | None = None
    try:
        has_room = _least_rows(stage) - largest.count >= max(1, FREE_ROWS_PER_COLUMN * columns)
        if has_room and not options.riesz.extrapolates:
            records = fit(stage, options, own_log)
            if _is_stable(records[0], stage, place):
                log.extend(own_log.notices)
                return records
    except (Infeasible, ConvergenceError) as error:
        failure = error
    _check_overlap_without_levels(fit, stage, options, failure)
    log.tell((CovariatesNotBalanced if options.outcome is None else LevelsKeepShares)(largest.label))
    model = sample.model
    shared = tuple(replace(effect, shared=True) for effect in model.fixed_effects)
    model = replace(model, fixed_effects=shared)
    if options.riesz.extrapolates:  # one arm may not identify its own coefficients
        model = replace(model, terms=tuple(replace(term, shared=True) for term in model.terms))
    return fit(replace(stage, sample=replace(sample, model=model)), by_shares, log)


def has_small_levels(stage: Stage) -> bool:
    """Levels that all arms share are balanced between the arms, which any size allows."""
    sample = stage.sample
    target = stage.functional.target
    is_joint = target.population is None and all(effect.shared for effect in sample.model.fixed_effects)
    if is_joint or not sample.levels or not target.arms:
        return False
    return _least_rows(stage) < SMALL_LEVEL * max(levels.count for levels in sample.levels)


def without_levels(sample: Sample) -> Sample:
    return replace(sample, model=replace(sample.model, fixed_effects=()), levels=())


def _least_rows(stage: Stage) -> int:
    """Among the arms that get weights."""
    target = stage.functional.target
    weighted = [arm for arm in range(len(target.arms)) if arm != target.population]
    return int(Census.of(stage.sample, target.sides).rows[weighted].min())


def _is_stable(record: Record, stage: Stage, place: int) -> bool:
    """Whether balancing the covariates too left the weights most of their precision. `place` is a fixed effect's."""
    target = stage.functional.target
    mass, squares = stage.sample.sum(
        lambda part: tuple(
            part.levels[place].counts_by(part.sides, target.sides, part.weight**power) for power in (1, 2)
        )
    )
    share = mass.sum(axis=1) if target.population is None else mass[:, target.population]
    ess = share.sum() ** 2 / ((share[:, None] / mass) ** 2 * squares).sum(axis=0)
    return bool((record.fits[0].weights.value.ess >= LEAST_PRECISION * ess).all())


def _check_overlap_without_levels(fit: FitStage, stage: Stage, options: Options, failure: GRRError | None) -> None:
    """Covariates that cannot be balanced even across levels are a failure of overlap after all."""
    pooled = without_levels(stage.with_response(0).sample)
    try:
        fit(
            replace(stage, sample=pooled, own_responses=(Response("", is_outcome=False),)),
            options.weights_only(),
            Log(),
        )
    except Infeasible as error:
        raise (failure if isinstance(failure, Infeasible) else error) from None
