"""The representer of basis="auto": the set of features, and the λ, with the least held-out loss."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...core.blocks import take
from ...solvers.newton import Limits
from ..auto.basis import candidates
from ..programs import Program, Shrinkage
from ..training import INNER_FOLDS, Training

ROUGH = Limits(max_iter=40, tol=3e-3)  # enough to rank penalties that lie a factor of three apart
HELD_OUT_ROWS = 1200  # once so many rows have been held out, further splits add little
CHOOSING_ROWS = 12_000
CHOOSING_ROWS_IN_AN_ARM = 2000
GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples fall in step with no order of the rows


def with_chosen_features(program: Program, training: Training, shrinkage: Shrinkage) -> tuple[Training, Shrinkage]:
    """The same rows, with the features that lost marked as out of play; and the penalty that suits the rest."""
    info = training.columns.terms
    left_out = [info.reference | mask for mask in candidates(info.names)]
    if len(left_out) == 1:
        return training, shrinkage
    sample, share = _subsample(training)
    if shrinkage.lam is not None and not sample.inner_splits:
        return training, shrinkage
    splits = program.tuning_splits(sample)[: -(-HELD_OUT_ROWS * INNER_FOLDS // sample.count(None))]
    whole_path = program.path(shrinkage.order) if shrinkage.lam is None else np.array([shrinkage.lam])
    path = whole_path
    trials: list[tuple[float, float]] = []
    for mask in left_out:
        columns = np.flatnonzero(~mask[program.layout.source])
        lam, loss = program.best_on_path(splits, columns, path, shrinkage.order, 0 if trials else 1, ROUGH)
        trials.append((round(loss / sample.total, 10), lam))
        # More features want about the same penalty, so their path starts just above it.
        path = whole_path[max(np.count_nonzero(whole_path > lam) - 1, 0) :]
    best = int(np.argmin([loss for loss, _ in trials]))
    chosen = replace(training.columns, terms=replace(info, reference=left_out[best]))
    if shrinkage.lam is None:
        # A penalty on the mean loss should fade as rows are added: in proportion for ridge, by the root for lasso.
        shrinkage = replace(shrinkage, lam=trials[best][1] * share ** (min(shrinkage.order, 2) / 2))
    return training.on(training.blocks, chosen), shrinkage


def _subsample(training: Training) -> tuple[Training, float]:
    """Enough rows to choose on, and their share of all."""
    smallest_arm = training.counts[training.counts > 0].min()
    share = float(max(CHOOSING_ROWS / training.count(None), CHOOSING_ROWS_IN_AN_ARM / smallest_arm))
    if share > 0.5:
        return training, 1.0
    blocks = training.blocks.map(lambda rows: take(rows, np.flatnonzero(rows.position * GOLDEN_RATIO % 1 < share)))
    return training.on(blocks), share
