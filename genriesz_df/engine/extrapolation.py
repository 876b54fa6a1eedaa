"""overlap='extrapolate': the whole target is kept, and the outcome model makes up for what the weights cannot do."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .. import messages
from ..core.matrices import Array
from ..core.notices import Log
from ..data.samples.categories import Lacking, in_any
from ..data.samples.sample import Sample
from ..learners.extrapolation.outcomes import borrowing
from ..learners.extrapolation.reach import Reach, out_of_reach
from ..learners.extrapolation.weights import relaxed
from ..learners.features import learn_features
from ..record.fit import Fit
from ..record.record import RowAccount
from .fitting import fit_stage
from .preparation import prepare
from .small_strata import has_small_levels, without_levels
from .stage import Options, Stage
from .step import Step

AUTO_LIMIT = 0.01 + 1e-12  # of the target, with room for rounding
AUTO_LEVELS = 2000


def can_extrapolate(stage: Stage, options: Options) -> bool:
    """An estimate needs the outcome model for it. Weights alone are no estimate, and can be given as they are."""
    uses_outcome_model = options.outcome is not None and options.estimator != "RW"
    return bool(stage.functional.target.arms) and (uses_outcome_model or not stage.sample.model.outcomes)


def is_affordable_by_default(stage: Stage) -> bool:
    """Extrapolation takes a column for each level, and its time grows with their cube."""
    return has_small_levels(stage) or all(levels.count <= AUTO_LEVELS for levels in stage.sample.levels)


def lacking_share(stage: Stage, lacking: list[Lacking]) -> float:
    """The part of the target in categories that lack an arm, which is out of reach whatever else is."""
    return _share(stage, partial(in_any, lacking)) if lacking else 0.0


def share_at(stage: Stage, positions: Array) -> float:
    return _share(stage, lambda sample: np.isin(sample.position, positions))


def _share(stage: Stage, marks: Callable[[Sample], Array]) -> float:
    members = stage.functional.target.members

    def sums(part: Sample) -> tuple[float, float]:
        weight = part.weight * np.isin(part.sides, members)
        return weight[marks(part)].sum(), weight.sum()

    out_of_reach, total = stage.sample.sum(sums)
    return float(out_of_reach / total)


def with_borrowing(stage: Stage, options: Options) -> tuple[Stage, Options]:
    responses = tuple(replace(response, learner=borrowing(response.learner)) for response in stage.responses)
    return replace(stage, own_responses=responses), replace(options, outcome=borrowing(options.outcome))


def reach_of(stage: Stage, options: Options, limit: float = 1.0) -> Reach:
    """On the whole sample, whatever the folds."""
    alone = replace(options.weights_only(), needs_dummies=True)
    if has_small_levels(stage):
        stage = replace(stage, sample=without_levels(stage.sample))
    training = replace(prepare(stage.with_response(0), alone, Log())[0], needs_equations=False)
    if not alone.uses_formula_columns:
        features = learn_features(training.blocks, training.columns, training.target, training.uses, training.seed)
        training = training.on(training.blocks.map(features), features.columns)
    return out_of_reach(options.riesz, training, limit)


def fit_extrapolating(stage: Stage, options: Options, log: Log) -> Step:
    stage, options = with_borrowing(stage, options)
    return fit_stage(stage, replace(options, riesz=relaxed(options.riesz), needs_dummies=True), log)


def with_one_warning(step: Step, reach: Reach, failed_terms: list[str], has_model: bool) -> Step:
    """It takes the place of those that say a part of the same."""
    notices = [notice for own in step.notices for notice in own]
    borrowed = [term for notice in notices if notice.is_a(messages.coefficients_borrowed) for term in notice["terms"]]
    column, smd = _largest_imbalance(step.fit(0))
    warning = messages.extrapolated(
        terms=reach.terms or tuple(failed_terms),
        rows=reach.rows,
        share=reach.share,
        is_complete=reach.is_complete,
        column=column,
        smd=smd,
        borrowed=tuple(dict.fromkeys(borrowed)),
        has_outcome_model=has_model,
    )
    said = (messages.coefficients_borrowed, messages.unbalanced)
    others = tuple(tuple(one for one in own if not one.is_a(*said)) for own in step.notices)
    return replace(step, shared_notices=(warning,), notices=others, account=RowAccount(extrapolated=True))


def _largest_imbalance(fit: Fit) -> tuple[str, float]:
    columns = fit.columns
    assert columns.after is not None
    smd = np.ptp(columns.after.value.mean, axis=0) / columns.before.smd_scale(fit.target.population)
    smd *= columns.is_covariate
    worst = int(np.argmax(smd))
    return columns.names[worst], float(smd[worst])
