"""One notice for many groups, cells or outcomes."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

from ..core.errors import listed
from ..core.notices import Notice, wrapper

MOST_VARIANTS = 2  # of one kind, with different figures, that are each told in full


@wrapper(about="notice.topic")
def in_parts(notice: Notice, places: tuple[str, ...], others: tuple[str, ...], parts: int) -> str:
    """A notice of some `places` among `parts` in all. `others` have one of the same kind, with other figures."""
    where = listed(places, 3 if others else 5, quote=False, separator="; ")
    if others:
        where += f"; with other figures in {listed(others, 3, quote=False, separator='; ')}"
    count = len(places) + len(others)
    return f"{notice} (In {where}{f': {count:,} of {parts:,} in all' if count > 3 else ''}.)"


@wrapper()
def for_outcome(notice: Notice, outcome: str) -> str:
    """A notice that only some of a formula's outcomes have."""
    return f"For {outcome}: {notice}"


def merged(parts: Mapping[str, Sequence[Notice]]) -> list[Notice]:
    """The notices of named parts, with each kind told once and its places counted."""
    kinds: dict[Hashable, dict[Notice, list[str]]] = {}
    labels_of: dict[int, list[str]] = {}  # many cells share the very same notice
    for label, notices in parts.items():
        for notice in notices:
            if id(notice) not in labels_of:
                labels_of[id(notice)] = kinds.setdefault(notice.topic, {}).setdefault(notice, [])
            labels_of[id(notice)].append(label)
    told: list[Notice] = []
    for variants in kinds.values():
        if len(variants) <= MOST_VARIANTS:
            told += [_located(notice, places, len(parts)) for notice, places in variants.items()]
            continue
        (first, places), *rest = variants.items()
        others = dict.fromkeys(label for _, labels in rest for label in labels)
        for label in places:
            others.pop(label, None)
        told.append(in_parts(first, tuple(places), tuple(others), len(parts)))
    return told


def _located(notice: Notice, places: list[str], parts: int) -> Notice:
    return notice if len(places) == parts else in_parts(notice, tuple(places), (), parts)
