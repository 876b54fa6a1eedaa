"""The rows of a decomposition or a mediation, in a paper's words."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from ...record.record import Record
from .entries import as_list
from .names import Labels, Name

REMAINDER = "specification_error"
_OF_GAP = {"gap": "Gap", "explained": "Explained", "unexplained": "Unexplained", REMAINDER: "Specification error"}
_OF_EFFECT = {"total": "total effect", "direct": "direct effect", "indirect": "indirect effect"}


def with_part_labels(labels: Mapping[str, Any] | None, records: Iterable[Record]) -> dict[str, Any]:
    """The user's labels, and one for each part. Only whole rows get one, since a column may be called 'total' too."""
    label = Labels(labels, str)
    given = dict(labels or {})
    parts = {}
    for record in records:
        for term in record.reported.names:
            name = Name.of(term)
            if record.description.estimand == "Decomposition" and name.variable in _OF_GAP:
                head = given.get(name.variable, _OF_GAP[name.variable])
                parts[term] = label.qualified(str(head), name.qualifiers)
            elif record.description.estimand == "Mediation":
                parts |= _of_effect(term, name, label, given)
    return parts | given


def _of_effect(term: str, name: Name, label: Labels, given: Mapping[str, Any]) -> dict[str, str]:
    part = next((qualifier for qualifier in name.qualifiers if qualifier in _OF_EFFECT), None)
    if part is None:
        return {}
    effect = name.variable if name.level is None else f"{name.variable}[T.{name.level}]"
    others = [qualifier for qualifier in name.qualifiers if qualifier != part]
    return {term: label.qualified(f"{label(effect)}: {given.get(part, _OF_EFFECT[part])}", others)}


def part_facts(record: Record) -> dict[str, Any]:
    """What the parts' names leave unsaid: which way the gap runs, and what the effect passes through."""
    if record.derivation is not None:
        return {}
    if record.description.estimand == "Decomposition":
        return {"gap_between": record.description.arms}
    if record.description.estimand == "Mediation" and record.specification is not None:
        return {"mediators": as_list(record.specification.keywords.get("mediator"))}
    return {}
