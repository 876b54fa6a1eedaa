"""The representer of basis="auto": the set of features, and the λ, with the least held-out loss."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...solvers.newton import Limits
from ..auto.basis import candidates
from ..programs import Program, Shrinkage
from ..training import INNER_FOLDS, Training

ROUGH = Limits(max_iter=40, tol=3e-3)  # enough to rank penalties that lie a factor of three apart
HELD_OUT_ROWS = 1200  # once so many rows have been held out, further splits add little


def with_chosen_features(program: Program, training: Training, shrinkage: Shrinkage) -> tuple[Training, Shrinkage]:
    """The same rows, with the features that lost marked as out of play; and the penalty that suits the rest."""
    info = training.columns.terms
    left_out = [info.reference | mask for mask in candidates(info.names)]
    if len(left_out) == 1 or (shrinkage.lam is not None and not training.inner_splits):
        return training, shrinkage
    splits = program.tuning_splits(training)[: -(-HELD_OUT_ROWS * INNER_FOLDS // training.count(None))]
    whole_path = program.path(shrinkage.order) if shrinkage.lam is None else np.array([shrinkage.lam])
    path = whole_path
    trials: list[tuple[float, float]] = []
    for mask in left_out:
        columns = np.flatnonzero(~mask[program.layout.source])
        lam, loss = program.best_on_path(splits, columns, path, shrinkage.order, 0 if trials else 1, ROUGH)
        trials.append((round(loss / training.total, 10), lam))
        # More features want about the same penalty, so their path starts just above it.
        path = whole_path[max(np.count_nonzero(whole_path > lam) - 1, 0) :]
    best = int(np.argmin([loss for loss, _ in trials]))
    chosen = replace(training.columns, terms=replace(info, reference=left_out[best]))
    return training.on(training.blocks, chosen), replace(shrinkage, lam=trials[best][1])
