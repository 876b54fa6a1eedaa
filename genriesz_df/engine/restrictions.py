"""The rows that `trim` and overlap='drop' leave out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..core.errors import OverlapError
from ..core.matrices import Array
from ..functionals import ArmMeans, Target
from ..generators.losses import expit
from ..learners.programs import Shrinkage
from ..learners.weights.logit import LogitPropensity, fit_logit
from ..notices.log import Log
from ..notices.overlap import NothingTrimmed, PopulationKept, PopulationNarrowed, Restriction
from ..record.description import RowAccount
from ..samples.categories import in_any, lacking_categories, lacking_levels
from ..samples.sample import Sample
from .options import Options
from .preparation import prepare
from .stage import Response, Stage

DROP = "overlap='drop'"
LACKING_LEVELS = "in levels that lack an arm"


def restrict(sample: Sample, target: Target, options: Options, log: Log) -> tuple[Sample, RowAccount]:
    """The rows that remain, and the account of the others. Trimming can leave a category without an arm."""
    account = RowAccount()
    drops = options["overlap"] == "drop"
    sample, account = _without_lacking(sample, account, target, drops, log)
    if options["trim"] is not None:
        sample, account = _trimmed(sample, account, target, options, log)
        sample, account = _without_lacking(sample, account, target, drops, log)
    return sample, account


def _without_lacking(
    sample: Sample, account: RowAccount, target: Target, drops_categories: bool, log: Log
) -> tuple[Sample, RowAccount]:
    """A fixed effect's levels that lack an arm always go."""
    while target.arms:
        lacking = lacking_levels(sample, target.sides)
        keyword, reason, part = "The fit", LACKING_LEVELS, "levels"
        if not lacking and drops_categories:
            lacking = lacking_categories(sample, target.weighted_sides)
            keyword, reason, part = DROP, DROP, "categories"
        if not lacking:
            break
        what = f"{' and '.join(map(str, lacking))}, which lack an arm"
        sample, lost = _left_out(sample, target, partial(in_any, lacking), keyword, what, log)
        count = int(lost[: target.sides - target.is_external].sum())
        account += RowAccount(left_out={reason: count}, restricted=count, dropped_parts=frozenset([part]))
    return sample, account


def _trimmed(
    sample: Sample, account: RowAccount, target: Target, options: Options, log: Log
) -> tuple[Sample, RowAccount]:
    """With several arms, the propensity of each one but the control, against all the others, must lie within."""
    low, high = bounds = options["trim"]
    plain = options.weights_only(LogitPropensity()).with_keywords(max_iter=max(200, options["max_iter"]), tol=1e-9)
    numbered = replace(sample, position=np.arange(len(sample)), responses=np.zeros((len(sample), 1)))
    stage = Stage(numbered, ArmMeans(Target(target.arms)), (), own_responses=(Response("", is_outcome=False),))
    training = prepare(stage, plain, Log())[0]
    gone = np.zeros(len(sample), dtype=bool)
    for arm in range(target.sides == 2, target.sides):
        layout, solution, _ = fit_logit(training, arm, tuple(range(target.sides)), Shrinkage())
        for rows in training.blocks.collect():
            propensity = expit(-(layout.features(rows.observed) @ solution.coefficients))
            gone[rows.position] |= (propensity < low) | (propensity > high)
    if not gone.any():
        log.tell(NothingTrimmed(bounds))
        return sample, account
    keyword = f"trim={bounds}"
    count = int(gone.sum())
    account += RowAccount(left_out={keyword: count}, restricted=count, trim=bounds)
    return _left_out(sample, target, lambda _: gone, keyword, "rows with an extreme logit propensity", log)[0], account


def _left_out(
    sample: Sample, target: Target, marks: Callable[[Sample], Array], keyword: str, what: str, log: Log
) -> tuple[Sample, Array]:
    """The rows that remain, and how many each side lost."""

    def sums(part: Sample) -> Array:
        gone = marks(part)
        return np.array(
            [np.bincount(part.sides, own, target.sides) for own in (gone, None, part.weight * gone, part.weight)]
        )

    totals = sample.sum(sums)
    lost, given = totals[:2].astype(int)
    lost_weight, weight = totals[2:, target.members].sum(axis=1)
    emptied = lost == given
    emptied[target.weighted_sides :] &= target.is_external
    if emptied.any():
        side = target.side_label(int(np.argmax(emptied)))
        advice = " A fixed effect needs a treatment that varies within its levels." * bool(sample.levels)
        raise OverlapError(
            f"{keyword} leaves out {what}, and no rows with {side} remain. The arms do "
            f"not overlap: use coarser or fewer terms.{advice}",
            [term.label for term in sample.model.terms],
        )
    share = float(lost_weight / weight)
    restriction = Restriction(
        keyword, what, tuple(zip(map(target.side_label, range(target.sides)), lost.tolist())), int(given.sum())
    )
    log.tell(PopulationNarrowed(restriction, 1 - share) if share else PopulationKept(restriction))
    return sample.without(marks), lost
