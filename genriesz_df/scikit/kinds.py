"""Whether an object can be an outcome model, and whether it is a classifier."""

from __future__ import annotations

import sys
from contextlib import suppress
from typing import Any

from ..core.errors import GRRError
from .nesting import is_pipeline, is_search, parts, wrapped


def check_outcome_model(model: Any) -> None:
    """Refuse what is sure to be of no use. What a search offers is known only once it is fitted."""
    if isinstance(model, type) or not (hasattr(model, "fit") and _may_offer(model, "predict")):
        raise GRRError(
            f"outcome_model={model!r} must be 'linear', 'logit', 'poisson', 'none', or an instance of a scikit-learn "
            "estimator, such as RandomForestRegressor()."
        )
    if is_classifier(model) and not _may_offer(model, "predict_proba"):
        raise labels_error(model)


def labels_error(model: Any) -> GRRError:
    return GRRError(
        f"outcome_model={type(model).__name__} gives labels, not probabilities. Use a classifier with predict_proba, "
        "or wrap this one in CalibratedClassifierCV."
    )


def is_classifier(model: Any) -> bool:
    if model is None or isinstance(model, str):
        return False
    if hasattr(model, "predict_proba") or _says_it_classifies(model):
        return True
    # scikit-learn's wrappers pass labels on, even those named regressors. A user's own may turn them into means.
    passes_on = is_pipeline(model) or is_search(model) or type(model).__module__.startswith("sklearn.")
    return passes_on and is_classifier(wrapped(model))


def _says_it_classifies(model: Any) -> bool:
    if sys.modules.get("sklearn") is not None:
        from sklearn import base

        if isinstance(model, base.ClassifierMixin):
            return True
        if isinstance(model, base.BaseEstimator):
            with suppress(AttributeError):  # a wrapper asks the model within, which may be a plain object
                if base.is_classifier(model):
                    return True
    return getattr(model, "_estimator_type", None) == "classifier"  # how an object without the base classes says so


def _may_offer(model: Any, method: str) -> bool:
    if hasattr(model, method):
        return True
    if is_pipeline(model):
        return _may_offer(wrapped(model), method)
    # A search may change its model, and a stack with no final estimator named shows its methods only once fitted.
    is_open = any(is_search(part) or getattr(part, "final_estimator", True) is None for part in parts(model))
    return is_open and hasattr(type(model), method)
