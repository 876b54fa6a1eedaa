"""The outcome model of basis="auto"."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...bases import Basis
from ...core.matrices import Array
from ...core.notices import Log
from ...record.fit import OUTCOME_MODEL, ModelReport
from ...samples.rows import Inputs
from ..auto import AutoRegressor, Cases
from ..base import OutcomeLearner, Regression
from ..training import Training
from .arrays import in_order, learner_arguments


@dataclass(frozen=True)
class StackedLearners(OutcomeLearner):
    """One fit for all arms."""

    basis: Basis | None = None

    label = "stacked learners"

    def fit(self, training: Training, log: Log) -> tuple[Regression, ...]:
        arguments = learner_arguments(training, with_arms=False)
        arms = max(1, len(training.target.arms))
        columns, outcome, weight, side = in_order(
            training, None, lambda rows: (arguments(rows.observed), rows.outcome, rows.weight, rows.side)
        )
        cluster = None
        if training.blocks.collect()[0].cluster is not None:
            cluster = in_order(training, None, lambda rows: (np.asarray(rows.cluster),))[0]

        def arm_of(side: Array | int, rows: int) -> Array:
            return np.broadcast_to(np.minimum(side, arms - 1), rows).astype(np.intp)

        cases = Cases(columns, outcome, weight, arm_of(side, len(side)), arms)
        predictor = AutoRegressor().fit(cases, cluster, training.seed)

        def function(inputs: Inputs) -> Array:
            return predictor(arguments(inputs), arm_of(inputs.side, inputs.terms.shape[0]))

        return (Regression(None, function, ModelReport(OUTCOME_MODEL, training.label(None), columns.shape[1])),)
