"""What a decomposition and a mediation ask of their sample."""

from __future__ import annotations

import numpy as np

from ...core.errors import FormulaError
from ...formula.model import Model
from ...record.fit import Fit
from ...samples.sample import Sample


def check_covariates_alone(model: Model, function: str) -> None:
    if term := next(filter(model.mentions_treatment, model.all_terms), None):
        raise FormulaError(
            f"The term {term.label} reads the treatment. In {function}, terms are covariates alone: take it out."
        )


def rows_of(fit: Fit, sample: Sample) -> Sample:
    """Those that `trim` and overlap='drop' left."""
    if fit.counts.sum() == len(sample):
        return sample
    kept = np.concatenate([rows.position for rows in fit.held_rows()])
    return sample.take(np.flatnonzero(np.isin(sample.position, kept)))
