"""The outcome model of basis="auto": a convex mix of several learners, weighted by held-out error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...bases.base import Scaler
from ...core.matrices import Array
from ...core.threads import pulse
from ...data.samples.rows import draw_folds
from .adaptive import adaptive
from .ridge import Cases, Predictor, ridge
from .smooth import Member, additive, informative_columns, kernel, on_columns, screened, separately, single_index
from .trees import boosted

# How well the stack's members predict held-out rows, and the mix of them that predicts best.


OWN_MIX_ROWS = 30  # a smaller arm takes the mix that suits all rows
MOST_DISSENT = 0.5  # in standard deviations of the outcome

Splits = Sequence[tuple[Cases, Cases]]


def held_out_errors(splits: Splits, predictors: Sequence[Predictor]) -> Array:
    return np.concatenate([test.outcome - one(test.columns, test.arm) for (_, test), one in zip(splits, predictors)])


def best_mix(splits: Splits, errors: Array) -> Array:
    """Each member's weight (rows) in each arm (columns)."""
    arm = np.concatenate([test.arm for _, test in splits])
    rooted = errors * np.sqrt(np.concatenate([test.weight for _, test in splits]))
    owns = [arm == number for number in range(splits[0][0].arms)]
    return np.column_stack([convex_weights(rooted[:, own] if own.sum() >= OWN_MIX_ROWS else rooted) for own in owns])


def gain_over_last(splits: Splits, errors: Array, mix: Array) -> float:
    """The share of the last member's squared error that the mix saves, in the arm where that is most."""
    arm = np.concatenate([test.arm for _, test in splits])
    weight = np.concatenate([test.weight for _, test in splits])
    alone = np.bincount(arm, weight * errors[-1] ** 2)
    together = np.bincount(arm, weight * (mix[:, arm] * errors).sum(axis=0) ** 2)
    return float(np.max((alone - together) / np.where(alone > 0, alone, np.inf)))


def convex_weights(errors: Array) -> Array:
    """The non-negative weights that sum to one and give the rows of `errors` the least sum of squares."""
    from scipy.optimize import nnls

    products = errors @ errors.T
    products /= max(products.diagonal().min(), 1e-12 * products.diagonal().max()) or 1.0
    # A slight ridge shares the weight between members that agree.
    factor = np.linalg.cholesky(products + np.diag(1e-6 * (1 + products.diagonal()))).T
    # Scaling all weights alike changes no ratio between them, so a soft constraint on their sum is exact.
    weights = nnls(np.vstack([factor, np.ones(len(factor))]), np.eye(len(factor) + 1)[-1], maxiter=1000)[0]
    return np.asarray(weights / weights.sum())


def mixed(predictors: Sequence[Predictor], mix: Array, columns: Array, arm: Array) -> Array:
    total = np.zeros(len(columns))
    for predictor, weights in zip(predictors, mix):
        if (weight := weights[arm]).any():
            total += weight * predictor(columns, arm)
    return total


def consensus(predictions: Array) -> Array:
    """The mean over the splits, each held near their median. At an outlying row, one split's fit may run wild."""
    median = np.median(predictions, axis=0)
    return median + np.clip(predictions - median, -MOST_DISSENT, MOST_DISSENT).mean(axis=0)


STACKING_FOLDS = 4
ONE_SPLIT_ROWS = 20_000  # from here on, one held-out quarter ranks the members well enough
FEWEST_ROWS = 12
HEAT_ROWS = 700
MOST_HEAT_ROWS = 3000
LEAST_WEIGHT = 0.1
LEAST_GAIN = 1e-3  # as a share of the held-out error
MOST_COLUMNS = 100  # for every member but ridge
PREDICTION_ROWS = 8192


@dataclass(frozen=True)
class AutoRegressor:
    """Fitted on all arms at once, so that a small arm can borrow the shape of a large one."""

    def __repr__(self) -> str:
        return "auto"

    def fit(self, cases: Cases, cluster: Array | None, seed: int) -> Predictor:
        """`cases` are in their own units. A 0/1 outcome gets predictions from 0 to 1."""
        if not cases.columns.shape[1] or not np.ptp(cases.outcome):
            return partial(_arm_means, cases.outcome[0] + cases.arm_means(cases.outcome - cases.outcome[0]))
        scaler = Scaler.fit(_with_arms(cases.columns, cases.arm, cases.arms), cases.weight)
        centre = cases.share @ cases.outcome
        spread = np.sqrt(cases.share @ (cases.outcome - centre) ** 2)
        bounds = (0, 1) if np.isin(cases.outcome, (0, 1)).all() else (-np.inf, np.inf)

        def scaled(columns: Array, arm: Array) -> Array:
            return scaler(_with_arms(columns, arm, cases.arms))

        standard = replace(cases, columns=scaled(cases.columns, cases.arm), outcome=(cases.outcome - centre) / spread)
        splits = _splits(standard, cluster, seed)
        predictors = _stacked(splits) if splits else [ridge(standard)]

        def predict(columns: Array, arm: Array) -> Array:
            predicted = np.empty(len(columns))
            for start in range(0, len(columns), PREDICTION_ROWS):
                part = slice(start, start + PREDICTION_ROWS)
                rows = scaled(columns[part], arm[part])
                predicted[part] = consensus(np.array([predictor(rows, arm[part]) for predictor in predictors]))
            return np.clip(centre + spread * predicted, *bounds)

        return predict


def _with_arms(columns: Array, arm: Array, arms: int) -> Array:
    return np.hstack([arm[:, None] == np.arange(1, arms), columns])


def _splits(cases: Cases, cluster: Array | None, seed: int) -> Splits:
    """Training and held-out rows, shuffled so that members can thin them by a stride. None, if rows are too few."""
    fold = draw_folds(cases.arm, cluster, STACKING_FOLDS, (seed, 3))
    order = np.random.default_rng((seed, 4)).permutation(len(cases))
    numbers = [number for number in np.unique(fold) if np.count_nonzero(fold != number) >= FEWEST_ROWS]
    if len(cases) >= ONE_SPLIT_ROWS and numbers:
        sizes = np.bincount(fold)[numbers]
        if sizes.max() < len(cases) / 3 and len(np.unique(fold * cases.arms + cases.arm)) == len(sizes) * cases.arms:
            numbers = numbers[:1]
    return [(cases.take(order[fold[order] != one]), cases.take(order[fold[order] == one])) for one in numbers]


def _challengers(arms: int) -> list[Member]:
    smooth: list[Member] = [ridge, *(screened(one, MOST_COLUMNS) for one in (additive, single_index, kernel))]
    return [*smooth, *(map(separately, smooth) if arms > 1 else ())]


def _fitted(member: Member, splits: Splits) -> list[Predictor]:
    fits = []
    for train, _ in splits:
        pulse()
        fits.append(member(train))
    return fits


def _finalists(splits: Splits) -> list[list[Predictor]]:
    """Each split's fit of the adaptive splines, and of the members that win some weight beside them in a heat.

    The heat has two splits, or part of one. A member that is as good as the splines wins weight even on fewer rows.
    """
    holder = _fitted(screened(adaptive, MOST_COLUMNS), splits)
    train, test = splits[0]
    rows = int(np.clip(len(train) // 5, HEAT_ROWS, MOST_HEAT_ROWS))
    is_thinned = len(train) > 1.5 * rows
    heat = [(train.take(slice(rows)), test.take(slice(2 * MOST_HEAT_ROWS)))] if is_thinned else splits[:2]
    challengers = _challengers(train.arms)
    early = [_fitted(member, heat) for member in challengers]
    errors = np.array([held_out_errors(heat, fits) for fits in [*early, holder]])
    mix = best_mix(heat, errors)
    if is_thinned and gain_over_last(heat, errors, mix) < LEAST_GAIN:
        return [holder]
    done = 0 if is_thinned else len(heat)
    finalists = np.flatnonzero(mix[:-1].max(axis=1) >= LEAST_WEIGHT)
    return [holder, *(early[place][:done] + _fitted(challengers[place], splits[done:]) for place in finalists)]


def _stacked(splits: Splits) -> list[Predictor]:
    """A predictor for each split. Their mean uses every row, and is steadier than one refit."""
    fits = _finalists(splits)
    mix = best_mix(splits, np.array([held_out_errors(splits, one) for one in fits]))
    starts: list[Predictor] = [partial(mixed, own, mix) for own in zip(*fits)]
    if len(splits) > 1 and len(splits[0][1]) >= HEAT_ROWS and not _trees_after(splits[:1], starts):
        return starts
    return [partial(_plus, *pair) for pair in zip(starts, _trees_after(splits, starts))] or starts


def _plus(start: Predictor, trees: Predictor, columns: Array, arm: Array) -> Array:
    return start(columns, arm) + trees(columns, arm)


def _arm_means(means: Array, columns: Array, arm: Array) -> Array:
    return means[arm]


def _trees_after(splits: Splits, starts: Sequence[Predictor]) -> list[Predictor]:
    """Boosted trees for what each split's `starts` leave. There are none if they do not help."""
    residuals = []
    kept = []
    for split, start in zip(splits, starts):
        train, test = (cases.with_outcome(cases.outcome - start(cases.columns, cases.arm)) for cases in split)
        kept.append(places := informative_columns(train, MOST_COLUMNS))
        residuals.append(
            (replace(train, columns=train.columns[:, places]), replace(test, columns=test.columns[:, places]))
        )
    return [partial(on_columns, trees, places) for trees, places in zip(boosted(residuals), kept)]
