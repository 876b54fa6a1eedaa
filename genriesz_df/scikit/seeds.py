"""Copies of an estimator that draw nothing from numpy's global random state."""

from __future__ import annotations

import copy
import functools
import inspect
from typing import Any

from ..core.errors import GRRError, require
from .nesting import parts, settings_of


def seeded_clone(model: Any, seed: int) -> Any:
    """An unfitted copy, with every random state that the user left open set from `seed`."""
    clone = _clone(model)
    users_parts = parts(model)  # a frozen estimator is its own clone
    shared = {id(part) for part in users_parts}
    for part in parts(clone):
        if id(part) not in shared:
            _seed(part, seed)
    return clone


def _clone(model: Any) -> Any:
    copier = copy.deepcopy
    if hasattr(model, "get_params") or hasattr(model, "__sklearn_clone__"):
        copier = require("sklearn.base", "sklearn", "A scikit-learn estimator").clone
    try:
        return copier(model)
    except Exception as error:
        advice = " Give cv= a splitter, such as KFold(5), not its split()." if "generator" in str(error) else ""
        raise GRRError(f"{type(model).__name__} cannot be copied for each fold: {error}.{advice}") from error


def _seed(part: Any, seed: int) -> None:
    if hasattr(part, "split") and not getattr(part, "shuffle", True):
        return  # a splitter that does not shuffle may have no random state
    settings = settings_of(part)
    seeded = {name: _seeded(name, value, seed) for name, value in settings.items() if isinstance(name, str)}
    changes = {name: value for name, value in seeded.items() if value is not settings[name]}
    if changes and hasattr(part, "set_params"):
        part.set_params(**changes)
    elif changes:
        (part if isinstance(part, dict) else vars(part)).update(changes)


def _seeded(name: str, value: Any, seed: int) -> Any:
    if name.endswith("random_state"):
        if isinstance(value, (list, tuple)):  # a grid's values
            return [seed if state is None else state for state in value] if None in value else value
        return seed if value is None else value
    if name == "score_func" and inspect.isfunction(value):  # such as mutual_info_regression, which adds noise
        state = inspect.signature(value).parameters.get("random_state")
        if state is not None and state.default is None:
            return functools.partial(value, random_state=seed)
    return value
