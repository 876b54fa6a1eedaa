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
from ..samples.levels import Levels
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
    target = stage.functional.target
    largest = max(sample.levels, key=lambda levels: levels.count)
    by_shares = replace(options, riesz=LevelShares())
    has_other_terms = bool(sample.model.all_terms) or len(sample.levels) > 1
    is_shared = all(effect.shared for effect in sample.model.fixed_effects)
    weighted = [arm for arm in range(len(target.arms)) if arm != target.population]
    rows = np.bincount(sample.sides, minlength=target.sides)[weighted]
    is_joint = is_shared and target.population is None
    if is_joint or not (weighted and has_other_terms and options.riesz.weighs and can_absorb(by_shares)):
        return fit(stage, options, log)
    if rows.min() >= SMALL_LEVEL * largest.count:
        return fit(stage, options, log)

    own_log = Log()
    columns = len(sample.model.terms) + sum(levels.count for levels in sample.levels) - largest.count
    failure: GRRError | None = None
    try:
        if rows.min() - largest.count >= max(1, FREE_ROWS_PER_COLUMN * columns):
            records = fit(stage, options, own_log)
            if _is_stable(records[0], stage, largest):
                log.extend(own_log.notices)
                return records
    except (Infeasible, ConvergenceError) as error:
        failure = error
    _check_overlap_without_levels(fit, stage, options, failure)
    log.tell((CovariatesNotBalanced if options.outcome is None else LevelsKeepShares)(largest.label))
    model = sample.model
    shared = tuple(replace(effect, shared=True) for effect in model.fixed_effects)
    model = replace(model, fixed_effects=shared)
    return fit(replace(stage, sample=replace(sample, model=model)), by_shares, log)


def _is_stable(record: Record, stage: Stage, levels: Levels) -> bool:
    """Whether balancing the covariates too left the weights most of their precision."""
    sample = stage.sample
    target = stage.functional.target
    mass = levels.counts_by(sample.sides, target.sides, sample.weight)
    squares = levels.counts_by(sample.sides, target.sides, sample.weight**2)
    share = mass.sum(axis=1) if target.population is None else mass[:, target.population]
    ess = share.sum() ** 2 / ((share[:, None] / mass) ** 2 * squares).sum(axis=0)
    return bool((record.fits[0].weights.value.ess >= LEAST_PRECISION * ess).all())


def _check_overlap_without_levels(fit: FitStage, stage: Stage, options: Options, failure: GRRError | None) -> None:
    """Covariates that cannot be balanced even across levels are a failure of overlap after all."""
    sample = stage.with_response(0).sample
    pooled = replace(sample, model=replace(sample.model, fixed_effects=()), levels=())
    try:
        fit(
            replace(stage, sample=pooled, own_responses=(Response("", is_outcome=False),)),
            options.weights_only(),
            Log(),
        )
    except Infeasible as error:
        raise (failure if isinstance(failure, Infeasible) else error) from None
