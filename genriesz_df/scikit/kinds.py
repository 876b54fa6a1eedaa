"""Whether an object can be an outcome model or a propensity, and whether it is a classifier."""

from __future__ import annotations

import sys
from contextlib import suppress
from typing import Any

from ..core.errors import GRRError
from .nesting import final_model, is_pipeline, is_search, parts, wrapped


def check_outcome_model(model: Any) -> None:
    """Refuse what is sure to be of no use. What a search offers is known only once it is fitted."""
    if isinstance(model, type) or not (hasattr(model, "fit") and _may_offer(model, "predict")):
        raise GRRError(
            f"outcome_model={model!r} must be 'linear', 'logit', 'poisson', 'none', or an instance of a scikit-learn "
            "estimator, such as RandomForestRegressor()."
        )
    if is_classifier(model) and not _may_offer(model, "predict_proba"):
        raise labels_error(model)


def check_classifier(model: Any) -> None:
    """For riesz_method=. A search may turn out to choose a classifier."""
    if isinstance(model, type) or not hasattr(model, "fit"):
        shown = model.__name__ if isinstance(model, type) else repr(model)
        raise GRRError(
            f"riesz_method={shown} must be 'bregman', 'logit', 'nn_matching', or an instance with its brackets: "
            "grr.RieszBoost(), grr.RieszForest(), grr.RieszNet(), or a classifier such as LogisticRegression()."
        )
    if _may_offer(model, "predict_proba"):
        return
    if is_classifier(model):
        raise labels_error(model, "riesz_method")
    raise GRRError(
        f"riesz_method={type(model).__name__} is not a classifier, so it gives no propensity. Use the matching "
        "classifier, or grr.RieszBoost(), which needs no arms."
    )


def labels_error(model: Any, keyword: str = "outcome_model") -> GRRError:
    return GRRError(
        f"{keyword}={type(model).__name__} gives labels, not probabilities. Use a classifier with predict_proba, "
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


def is_logit(model: Any) -> bool:
    return type(final_model(model)).__name__ == "LogisticRegression"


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
