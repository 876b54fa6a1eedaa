"""Everything that handles a scikit-learn estimator, or an object that acts as one. scikit-learn loads only on use."""

from .estimators import check_classifier, check_outcome_model, is_classifier, is_logit, seeded_clone
from .predictors import fit_predictor, fit_propensity

__all__ = [
    "check_classifier",
    "check_outcome_model",
    "fit_predictor",
    "fit_propensity",
    "is_classifier",
    "is_logit",
    "seeded_clone",
]
