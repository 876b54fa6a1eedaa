"""The representer of basis="auto": the set of features, and the λ, with the least held-out loss."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...core.matrices import Array
from ...solvers.newton import SolverFailure, minimise
from ...solvers.penalties import Penalty
from ..auto.basis import candidates
from ..programs import PATH_LIMITS, Program, Shrinkage
from ..training import Training


def with_chosen_features(program: Program, training: Training, shrinkage: Shrinkage) -> tuple[Training, Shrinkage]:
    """The same rows, with the features that lost marked as out of play; and the penalty that suits the rest."""
    info = training.columns.terms
    left_out = [info.reference | mask for mask in candidates(info.names)]
    if len(left_out) == 1:
        return training, shrinkage
    source = program.layout.source
    trials = [_trial(program, training, shrinkage, np.flatnonzero(~mask[source])) for mask in left_out]
    best = int(np.argmin([round(score / training.total, 10) for score, _ in trials]))
    columns = replace(training.columns, terms=replace(info, reference=left_out[best]))
    return training.on(training.blocks, columns), replace(shrinkage, lam=trials[best][1])


def _trial(program: Program, training: Training, shrinkage: Shrinkage, columns: Array) -> tuple[float, float]:
    """The held-out loss of some features, and the λ at which they reach it."""
    lam = program.tuned_penalty(training, columns, shrinkage.order) if shrinkage.lam is None else shrinkage.lam
    penalty = Penalty(program.strength(columns, lam), shrinkage.order)
    score = 0.0
    for train, test in training.inner_splits:
        problem, start = program.problem(train, columns)
        try:
            score += program.held_out(test, minimise(problem, penalty, start, PATH_LIMITS))
        except SolverFailure:
            return np.inf, lam
    return score if np.isfinite(score) else np.inf, lam
