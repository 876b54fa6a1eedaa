"""Fitting a copy of the user's classifier, to predict each arm's probability."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..core.errors import GRRError
from ..core.matrices import Array
from ..core.notices import Log
from ..core.progress import pulse
from ..core.threads import process_kept
from .kinds import labels_error
from .predictors import fitted_clone

KEYWORD = "riesz_method"


def fit_propensity(
    model: Any, columns: Array, arm: Array, arms: int, weight: Array, seed: int, log: Log
) -> Callable[[Array], Array]:
    """From columns to a probability for each arm. With no columns, these are the arms' shares."""
    if not columns.shape[1]:
        shares = np.bincount(arm, weight, arms) / weight.sum()
        return partial(_constant, shares)
    pulse()
    present, labels = np.unique(arm, return_inverse=True)
    clone = fitted_clone(model, KEYWORD, columns, labels, weight, seed, log)
    if not hasattr(clone, "predict_proba"):
        raise labels_error(clone, KEYWORD)
    name = f"{KEYWORD}={type(model).__name__}"
    return partial(_probabilities, clone, name, present, arms)


def _constant(shares: Array, rows: Array) -> Array:
    return np.tile(shares, (len(rows), 1))


def _probabilities(clone: Any, name: str, present: Array, arms: int, rows: Array) -> Array:
    pulse()
    try:
        with process_kept():
            found = np.asarray(clone.predict_proba(rows), dtype=float).reshape(len(rows), len(present))
    except Exception as error:
        raise GRRError(f"{name} failed to predict for {len(rows):,} rows: {error}") from error
    if not ((found >= 0).all() and np.allclose(found.sum(axis=1), 1, atol=1e-4)):
        raise GRRError(f"{name} gave probabilities that are NaN, negative, or do not add up to one. Use another.")
    probabilities = np.zeros((len(rows), arms))
    probabilities[:, present[np.asarray(getattr(clone, "classes_", range(len(present))), dtype=int)]] = found
    return probabilities
