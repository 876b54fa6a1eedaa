"""Everything that handles a scikit-learn estimator, or an object that acts as one. scikit-learn loads only on use."""

from .kinds import check_outcome_model, is_classifier
from .predictors import fit_predictor
from .seeds import seeded_clone

__all__ = ["check_outcome_model", "fit_predictor", "is_classifier", "seeded_clone"]
