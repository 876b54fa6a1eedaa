"""The estimators inside an estimator."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np


def is_pipeline(model: Any) -> bool:
    return hasattr(model, "named_steps")


def is_search(model: Any) -> bool:
    return hasattr(model, "refit") and hasattr(model, "estimator")


def wrapped(model: Any) -> Any:
    """The one model whose predictions this one passes on, or None."""
    if is_pipeline(model):
        return model.steps[-1][1]
    if hasattr(model, "best_estimator_"):
        return model.best_estimator_
    return getattr(model, "estimator", getattr(model, "regressor", None))


def final_model(model: Any) -> Any:
    """The last step of any pipeline, and the model of any search: its best one, once it is fitted."""
    while is_pipeline(model) or is_search(model):
        model = wrapped(model)
    return model


def fitted_predictors(model: Any) -> Iterator[Any]:
    """A fitted model, and those whose predictions it passes on or combines."""
    model = final_model(model)
    yield model
    for name in ("regressor_", "estimator_", "estimators_", "final_estimator_", "calibrated_classifiers_"):
        held = getattr(model, "__dict__", {}).get(name)
        for part in held if isinstance(held, list) else [] if held is None else [held]:
            yield from fitted_predictors(part.estimator if name == "calibrated_classifiers_" else part)


def candidates(search: Any) -> Iterator[tuple[str, Any]]:
    """Each estimator that a search tries as the value of a parameter, with that parameter's name."""
    grids = getattr(search, "param_grid", getattr(search, "param_distributions", []))
    for grid in [grids] if isinstance(grids, dict) else grids:
        for name, values in grid.items():
            if isinstance(values, (list, tuple, np.ndarray)):
                yield from ((name, value) for value in values if hasattr(value, "fit"))


def settings_of(part: Any) -> dict[Any, Any]:
    """What a part holds, by name or position. Data, and objects that neither fit nor split, hold nothing."""
    if isinstance(part, dict):
        return part
    if isinstance(part, (list, tuple)) or (isinstance(part, np.ndarray) and part.dtype == object and part.ndim):
        return dict(enumerate(part))
    if isinstance(part, type):
        return {}
    if hasattr(part, "get_params"):
        return part.get_params(deep=False)
    if hasattr(part, "fit") or hasattr(part, "split"):
        return getattr(part, "__dict__", {})
    return {}


def parts(model: Any) -> list[Any]:
    """A model and all that it holds, at any depth: steps, members, splitters, grids and their candidates."""
    found = {}
    pending = [model]
    while pending:
        part = pending.pop()
        if id(part) not in found:
            found[id(part)] = part
            pending.extend(settings_of(part).values())
    return list(found.values())
