"""Between a result and a flat list of nodes, in which an object that stands in several places is one node."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...core.matrices import Array
from ...estimands.run import Request
from . import containers, scalars
from .registry import CLASSES, TAGS, Node, field_names, fields_of
from .scalars import Fields, NotPlain

BUILDERS: dict[str, Callable[..., Any]] = {"dict": lambda items: dict(items)} | scalars.BUILDERS | containers.BUILDERS

_AS_IN_JSON = {str, int, bool, type(None)}


class Encoder:
    """Collects `nodes`, and the `arrays` that nodes of the type "array" point at."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.arrays: list[tuple[Node, Array]] = []
        self._seen: dict[int, tuple[int, Any]] = {}  # holds each object, so that its id is not used again

    def encode(self, value: Any) -> Any:
        """JSON for a value: itself, a list, {"tuple": [...]} or {"node": number}."""
        if value is None or isinstance(value, (str, int)) or (type(value) is float and math.isfinite(value)):
            return value
        if isinstance(value, (list, tuple)):
            items = list(value) if set(map(type, value)) <= _AS_IN_JSON else list(map(self.encode, value))
            return items if isinstance(value, list) else {"tuple": items}
        if isinstance(value, Request) and not _is_plain(value):
            return None  # only a benchmark needs it, and that says so
        if id(value) not in self._seen:
            self.nodes.append(self._node(value))
            self._seen[id(value)] = len(self.nodes) - 1, value
        return {"node": self._seen[id(value)][0]}

    def _node(self, value: Any) -> Node:
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufcmMSU" and not np.ma.isMaskedArray(value):
            node: Node = {"type": "array", "fields": {}}
            self.arrays.append((node, value))
            return node
        tag, fields = _take_apart(value)
        return {"type": tag, "fields": {name: self.encode(field) for name, field in fields.items()}}


def _take_apart(value: Any) -> tuple[str, Fields]:
    if type(value) in TAGS:  # never a subclass, which would come back without its own behaviour
        return TAGS[type(value)], fields_of(value)
    if isinstance(value, dict):
        return "dict", {"items": [list(item) for item in value.items()]}
    parts = scalars.take_apart(value) or containers.take_apart(value)
    if parts is None:
        raise NotPlain(f"a value of type {type(value).__name__}")
    return parts


def _is_plain(request: Request) -> bool:
    try:
        Encoder().encode(list(fields_of(request).values()))
    except NotPlain:
        return False
    return True


class Decoder:
    """Builds only what `CLASSES` and `BUILDERS` list: no name in a file is ever looked up anywhere else."""

    def __init__(self, nodes: list[Node], read_array: Callable[[str], Array]) -> None:
        self._nodes, self._read_array = nodes, read_array
        self._built: dict[int, Any] = {}

    def decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return value if set(map(type, value)) <= _AS_IN_JSON else list(map(self.decode, value))
        if not isinstance(value, dict):
            return value
        if "tuple" in value:
            return tuple(self.decode(value["tuple"]))
        number = value["node"]
        if number not in self._built:
            self._built[number] = self._build(self._nodes[number])
        return self._built[number]

    def _build(self, node: Node) -> Any:
        tag, stored = node["type"], node["fields"]
        if tag == "array":
            # Read anew for each node: `blocks.combine` takes one object in two places to be one column in every block.
            return self._read_array(stored["file"])
        if tag not in CLASSES and tag not in BUILDERS:
            raise ValueError(f"it holds the unknown type {tag!r}")
        if tag in CLASSES and set(stored) != set(expected := field_names(CLASSES[tag])):
            raise ValueError(f"its {tag!r} differs in the fields {sorted(set(stored) ^ set(expected))}")
        build = CLASSES[tag] if tag in CLASSES else BUILDERS[tag]
        return build(**{name: self.decode(field) for name, field in stored.items()})
