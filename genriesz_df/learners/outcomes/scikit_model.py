"""Any scikit-learn estimator as the outcome model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...bases import Basis
from ...core.blocks import Span
from ...core.errors import DataError
from ...core.notices import Log
from ...record.fit import OUTCOME_MODEL, ModelReport
from ...scikit import fit_predictor, is_classifier
from ..base import OutcomeLearner, Regression
from ..training import Training
from .arrays import in_order, learner_arguments
from .glm import location


@dataclass(frozen=True)
class ScikitModel(OutcomeLearner):
    model: Any
    basis: Basis | None = None

    is_users = True

    def fit(self, training: Training, log: Log) -> tuple[Regression, ...]:
        return tuple(self._fit_side(training, layout.side, log) for layout in training.layouts(for_outcome=True))

    def _fit_side(self, training: Training, side: int | None, log: Log) -> Regression:
        arguments = learner_arguments(training, with_arms=side is None)
        columns, outcome, weight = in_order(
            training, side, lambda rows: (arguments(rows.observed), rows.outcome, rows.weight)
        )
        report = ModelReport(OUTCOME_MODEL, training.label(side), columns.shape[1])
        if not columns.shape[1] or not np.ptp(outcome):
            mean = location(training, side)[0]
            return Regression(side, lambda inputs: np.full(inputs.terms.shape[0], mean), report)
        predictor = fit_predictor(self.model, columns, outcome, weight, training.seed, log)
        return Regression(side, lambda inputs: predictor(arguments(inputs)), report)

    def check_range(self, label: str, span: Span, non_binary: int) -> None:
        if non_binary and self.predicts_probability:
            raise DataError(
                f"outcome_model= is a classifier, which needs an outcome of 0 and 1, and {label} has other values on "
                f"{non_binary:,} rows. Use the matching regressor."
            )

    @property
    def label(self) -> str:
        return type(self.model).__name__

    @property
    def predicts_probability(self) -> bool:
        return is_classifier(self.model)

    @property
    def takes_any_number(self) -> bool:
        return not self.predicts_probability
