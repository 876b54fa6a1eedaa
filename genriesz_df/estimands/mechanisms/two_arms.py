"""What a decomposition and a mediation ask of their sample."""

from __future__ import annotations

from ...core.errors import FormulaError
from ...formula.model import Model


def check_covariates_alone(model: Model, function: str) -> None:
    if term := next(filter(model.mentions_treatment, model.all_terms), None):
        raise FormulaError(
            f"The term {term.label} reads the treatment. In {function}, terms are covariates alone: take it out."
        )
