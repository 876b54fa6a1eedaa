"""The outcome model of basis="auto": a convex mix of several learners, weighted by held-out error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...bases.base import Scaler
from ...core.matrices import Array
from ...samples.folds import draw_folds
from .ridge import Cases, Predictor, ridge
from .rules import stepped
from .smooth import Member, additive, informative_columns, kernel, on_columns, screened, separately, single_index
from .trees import boosted

STACKING_FOLDS = 4
ONE_SPLIT_ROWS = 20_000  # from here on, one held-out quarter ranks the members well enough
FEWEST_ROWS = 12
OWN_MIX_ROWS = 30  # a smaller arm takes the mix that suits all rows
MOST_COLUMNS = 100  # for every member but ridge
PREDICTION_ROWS = 8192

Splits = Sequence[tuple[Cases, Cases]]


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
                predicted[part] = np.mean([predictor(rows, arm[part]) for predictor in predictors], axis=0)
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


def _members(arms: int) -> list[Member]:
    members: list[Member] = [ridge, *(screened(one, MOST_COLUMNS) for one in (additive, single_index, kernel))]
    return [*members, screened(stepped, MOST_COLUMNS), *(map(separately, members) if arms > 1 else ())]


def _stacked(splits: Splits) -> list[Predictor]:
    """A predictor for each split. Their mean uses every row, and is steadier than one refit."""
    fits = [[member(train) for train, _ in splits] for member in _members(splits[0][0].arms)]
    errors = np.array([_errors(splits, one) for one in fits])
    smooth_mix = _mix(splits, errors)
    means: list[Predictor] = [partial(_arm_means, train.arm_means(train.outcome)) for train, _ in splits]
    smooth: list[Predictor] = [partial(_combined, own, smooth_mix) for own in zip(*fits)]
    steps, patches = _trees_after(splits, means), _trees_after(splits, smooth)
    fits += [means, steps, patches]
    arm = np.concatenate([test.arm for _, test in splits])
    outcome = np.concatenate([test.outcome for _, test in splits])
    trees_error = _errors(splits, means) + _errors(splits, steps) - outcome
    patched_error = (smooth_mix[:, arm] * errors).sum(axis=0) + _errors(splits, patches) - outcome
    *plain, trees, patched = _mix(splits, np.vstack([errors, trees_error, patched_error]))
    mix = np.vstack([plain + patched * smooth_mix, trees, trees, patched])
    return [partial(_combined, own, mix) for own in zip(*fits)]


def _errors(splits: Splits, predictors: Sequence[Predictor]) -> Array:
    return np.concatenate([test.outcome - one(test.columns, test.arm) for (_, test), one in zip(splits, predictors)])


def _mix(splits: Splits, errors: Array) -> Array:
    """Each member's weight (rows) in each arm (columns)."""
    arm = np.concatenate([test.arm for _, test in splits])
    rooted = errors * np.sqrt(np.concatenate([test.weight for _, test in splits]))
    owns = [arm == number for number in range(splits[0][0].arms)]
    return np.column_stack([convex_weights(rooted[:, own] if own.sum() >= OWN_MIX_ROWS else rooted) for own in owns])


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


def _arm_means(means: Array, columns: Array, arm: Array) -> Array:
    return means[arm]


def _combined(predictors: Sequence[Predictor], mix: Array, columns: Array, arm: Array) -> Array:
    total = np.zeros(len(columns))
    for predictor, weights in zip(predictors, mix):
        if (weight := weights[arm]).any():
            total += weight * predictor(columns, arm)
    return total


def _trees_after(splits: Splits, starts: Sequence[Predictor]) -> list[Predictor]:
    """Boosted trees for what each split's `starts` leave."""
    residuals, kept = [], []
    for split, start in zip(splits, starts):
        train, test = (cases.with_outcome(cases.outcome - start(cases.columns, cases.arm)) for cases in split)
        kept.append(places := informative_columns(train, MOST_COLUMNS))
        residuals.append(
            (replace(train, columns=train.columns[:, places]), replace(test, columns=test.columns[:, places]))
        )
    return [partial(on_columns, trees, places) for trees, places in zip(boosted(residuals), kept)]
