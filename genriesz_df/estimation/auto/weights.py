"""The representer of basis="auto": the set of features, and the λ, with the least held-out loss."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...core.matrices import Array
from ...generators import Loss
from ...solvers.newton import SolverFailure, minimise
from ...solvers.penalties import Penalty
from ..layouts import Layout
from ..programs import PATH_LIMITS
from ..representers import Balancing
from ..training import Training
from .basis import candidates


def with_chosen_features(training: Training, layout: Layout, points: tuple[int, ...], loss: Loss) -> Training:
    """The same rows, with the features that lost marked as out of play."""
    info, settings = training.columns.terms, training.settings
    left_out = [info.reference | mask for mask in candidates(info.names)]
    if len(left_out) == 1 or (layout.side is not None and layout.side == training.target.population):
        return training
    program = Balancing.of(training, layout, points, loss)
    trials = [_trial(program, training, np.flatnonzero(~mask[layout.source])) for mask in left_out]
    best = int(np.argmin([round(score / training.total, 10) for score, _ in trials]))
    if settings.riesz_method == "bregman":  # a logit tunes its own likelihood
        settings = replace(settings, riesz=replace(settings.riesz, lam=trials[best][1]))
    columns = replace(training.columns, terms=replace(info, reference=left_out[best]))
    return Training(
        training.blocks, columns, training.target, settings, training.seed, training.counts, training.weights
    )


def _trial(program: Balancing, training: Training, columns: Array) -> tuple[float, float]:
    """The held-out loss of some features, and the λ at which they reach it."""
    shrinkage = training.settings.riesz
    lam = program._tuned(training, columns, shrinkage.order) if shrinkage.lam is None else shrinkage.lam
    penalty, score = Penalty(program.strength(columns, lam), shrinkage.order), 0.0
    for train, test in training.inner_splits:
        problem, start = program.problem(train, columns)
        try:
            score += program._held_out(test, minimise(problem, penalty, start, PATH_LIMITS))
        except SolverFailure:
            return np.inf, lam
    return score if np.isfinite(score) else np.inf, lam
