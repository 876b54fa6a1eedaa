"""Taking the sampling weights to the model that predicts."""

from __future__ import annotations

import inspect
import sys
from contextlib import nullcontext
from typing import Any

from .. import messages
from ..core.matrices import Array
from ..core.notices import Log
from .nesting import candidates, final_model, is_pipeline, is_search, parts, wrapped
from .seeds import seeded_clone

WEIGHT = "sample_weight"


def fit_weighted(model: Any, columns: Array, outcome: Array, weight: Array, log: Log) -> None:
    sklearn: Any = sys.modules.get("sklearn")
    is_routed = sklearn is not None and sklearn.get_config()["enable_metadata_routing"]
    final = final_model(model)
    name = type(final).__name__
    if is_routed and _is_router(model):
        keywords = _routed_keywords(model)
        if keywords or _request(final) is False:
            if not _routed_keywords(final):
                log.tell(messages.weights_not_requested(name) if _keyword(final) else messages.takes_no_weights(name))
            model.fit(columns, outcome, **dict.fromkeys(keywords, weight))
            return
    keyword = _keyword(model)
    if keyword is None:
        log.tell(messages.takes_no_weights(_refusing_name(model)))
    # Where nothing asks for the weights, they go where they would without routing.
    with sklearn.config_context(enable_metadata_routing=False) if is_routed else nullcontext():
        model.fit(columns, outcome, **({keyword: weight} if keyword else {}))


def _routing(model: Any) -> Any:
    from sklearn.utils.metadata_routing import get_routing_for_object

    try:
        return get_routing_for_object(model)
    except NotImplementedError:  # AdaBoost, for one
        return get_routing_for_object(None)


def _is_router(model: Any) -> bool:
    """Before scikit-learn 1.4, pipelines and searches do not route, and no router tells what it consumes."""
    from sklearn.utils.metadata_routing import MetadataRouter

    routing = _routing(model)
    return isinstance(routing, MetadataRouter) and hasattr(routing, "consumes")


def _request(model: Any, method: str = "fit") -> bool | str | None:
    """What `set_fit_request` and its like were told of the weights: yes, no, another name for them, or nothing."""
    requests = getattr(_routing(model), method, None)
    return None if requests is None else requests.requests.get(WEIGHT)


def _routed_keywords(model: Any) -> set[str]:
    """The names under which a model's parts ask for the weights."""
    askers = [part for part in parts(model) if hasattr(part, "get_metadata_routing") and not isinstance(part, type)]
    requests = [_request(part, method) for part in askers for method in ("fit", "score")]
    aliases = {request for request in requests if isinstance(request, str)}
    return _routing(model).consumes("fit", {WEIGHT, *aliases})


def _keyword(model: Any) -> str | None:
    """Without routing, the keyword of `fit` that takes weights through any pipeline, search or ensemble."""
    if not hasattr(model, "fit"):
        return None
    if is_pipeline(model):
        step, last = model.steps[-1]
        return (keyword := _keyword(last)) and f"{step}__{keyword}"
    if is_search(model):
        keywords = {_keyword(variant) for variant in _variants(model)}
        return keywords.pop() if len(keywords) == 1 else None
    if hasattr(model, "named_estimators"):  # a vote or a stack
        members = [member for _, member in model.estimators if member != "drop"]
        members += [final] if (final := getattr(model, "final_estimator", None)) is not None else []
        return WEIGHT if all(_keyword(member) == WEIGHT for member in members) else None
    parameters = inspect.signature(model.fit).parameters
    if WEIGHT in parameters:
        return WEIGHT
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    if not takes_any or not (hasattr(model, "estimator") or hasattr(model, "regressor")):
        return None
    # With none named, scikit-learn's wrappers use a model that takes weights.
    return WEIGHT if wrapped(model) is None else _keyword(wrapped(model))


def _variants(search: Any) -> list[Any]:
    """A search's model with each candidate that replaces a part of it, or else as it is."""
    names = search.estimator.get_params() if hasattr(search.estimator, "get_params") else {}
    variants = [
        seeded_clone(search.estimator, 0).set_params(**{name: candidate})
        for name, candidate in candidates(search)
        if name in names
    ]
    return [variant for variant in variants if hasattr(final_model(variant), "fit")] or [search.estimator]


def _refusing_name(model: Any) -> str:
    if is_pipeline(model):
        return _refusing_name(wrapped(model))
    if is_search(model):
        return next((_refusing_name(one) for one in _variants(model) if not _keyword(one)), type(model).__name__)
    return type(model).__name__
