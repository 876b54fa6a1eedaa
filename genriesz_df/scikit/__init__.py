"""Everything that handles a scikit-learn estimator, or an object that acts as one. scikit-learn loads only on use."""

from .kinds import check_classifier, check_outcome_model, is_classifier, is_logit
from .predictors import fit_predictor
from .propensities import fit_propensity
from .seeds import seeded_clone

__all__ = [
    "check_classifier",
    "check_outcome_model",
    "fit_predictor",
    "fit_propensity",
    "is_classifier",
    "is_logit",
    "seeded_clone",
]
