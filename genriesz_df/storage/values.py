"""What the user gave, such as an index or a keyword, as a list of tagged values. Every version stores them so."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..bases import Catchment, ForestLeaves, Nystroem, Polynomial, RandomFourier
from ..core.matrices import Array
from ..generators import BKL, BP, PU, SQ, UKL
from . import containers, scalars
from .scalars import Fields, NotPlain

Node = dict[str, Any]  # {"type": tag, "fields": {name: JSON}}

# The public classes that a keyword may hold, with the keywords that build them. A tag is never renamed or reused.
SETTINGS: dict[str, tuple[type, tuple[str, ...]]] = {
    "generator_sq": (SQ, ("floor",)),
    "generator_ukl": (UKL, ("floor",)),
    "generator_bkl": (BKL, ("floor",)),
    "generator_bp": (BP, ("omega", "floor")),
    "generator_pu": (PU, ("upper", "floor")),
    "basis_polynomial": (Polynomial, ("degree",)),
    "basis_random_fourier": (RandomFourier, ("n_features", "bandwidth")),
    "basis_nystroem": (Nystroem, ("n_features", "bandwidth", "rkhs")),
    "basis_forest_leaves": (ForestLeaves, ("n_trees", "max_leaves", "min_leaf_size")),
    "basis_catchment": (Catchment, ("n_centers", "neighbors")),
}
BUILDERS: dict[str, Callable[..., Any]] = {
    "dict": lambda items: dict(items),
    **scalars.BUILDERS,
    **containers.BUILDERS,
    **{tag: kind for tag, (kind, _) in SETTINGS.items()},
}
ARRAY_KINDS = "biufcmMSU"

_TAGS = {kind: tag for tag, (kind, _) in SETTINGS.items()}
_AS_IN_JSON = {str, int, bool, type(None)}


class ValueWriter:
    """Collects `nodes`. An object that stands in several places, such as the index of a Series, is one node."""

    def __init__(self, store_array: Callable[[Array], Any]) -> None:
        self.nodes: list[Node] = []
        self._store_array = store_array
        self._seen: dict[int, tuple[int, Any]] = {}  # holds each object, so that its id is not used again

    def write(self, value: Any) -> Any:
        """JSON for a value: itself, a list, {"tuple": [...]} or {"node": number}."""
        if value is None or isinstance(value, (str, int)) or (type(value) is float and math.isfinite(value)):
            return value
        if isinstance(value, (list, tuple)):
            items = list(value) if set(map(type, value)) <= _AS_IN_JSON else list(map(self.write, value))
            return items if isinstance(value, list) else {"tuple": items}
        if id(value) not in self._seen:
            self.nodes.append(self._node(value))
            self._seen[id(value)] = len(self.nodes) - 1, value
        return {"node": self._seen[id(value)][0]}

    def _node(self, value: Any) -> Node:
        if isinstance(value, np.ndarray) and value.dtype.kind in ARRAY_KINDS and not np.ma.isMaskedArray(value):
            return {"type": "array", "fields": {"number": self._store_array(value)}}
        tag, fields = _take_apart(value)
        return {"type": tag, "fields": {name: self.write(field) for name, field in fields.items()}}


def _take_apart(value: Any) -> tuple[str, Fields]:
    if type(value) in _TAGS:  # never a subclass, which would come back without its own behaviour
        tag = _TAGS[type(value)]
        return tag, {name: getattr(value, name) for name in SETTINGS[tag][1]}
    if isinstance(value, dict):
        return "dict", {"items": [list(item) for item in value.items()]}
    parts = scalars.take_apart(value) or containers.take_apart(value)
    if parts is None:
        raise NotPlain(f"a value of type {type(value).__name__}")
    return parts


def is_plain(value: Any) -> bool:
    try:
        ValueWriter(lambda array: None).write(value)
    except NotPlain:
        return False
    return True


class ValueReader:
    """Builds only what `BUILDERS` and `builders` list: no name in a file is ever looked up anywhere else."""

    def __init__(self, nodes: list[Node], builders: Mapping[str, Callable[..., Any]]) -> None:
        self._nodes = nodes
        self._builders = {**BUILDERS, **builders}
        self._built: dict[int, Any] = {}

    def read(self, value: Any) -> Any:
        if isinstance(value, list):
            return value if set(map(type, value)) <= _AS_IN_JSON else list(map(self.read, value))
        if not isinstance(value, dict):
            return value
        if "tuple" in value:
            return tuple(self.read(value["tuple"]))
        number = value["node"]
        if number not in self._built:
            self._built[number] = self._build(self._nodes[number])
        return self._built[number]

    def _build(self, node: Node) -> Any:
        if node["type"] not in self._builders:
            raise ValueError(f"it holds the unknown type {node['type']!r}")
        return self._builders[node["type"]](**{name: self.read(field) for name, field in node["fields"].items()})
