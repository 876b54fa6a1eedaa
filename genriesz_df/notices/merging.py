"""One notice for many groups, cells or outcomes."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

from ..core.errors import listed
from .base import Notice

MOST_VARIANTS = 2  # of one kind, with different figures, that are each told in full


@dataclass(frozen=True)
class InParts(Notice):
    """A notice of some `places` among `parts` in all. `others` have one of the same kind, with other figures."""

    notice: Notice
    places: tuple[str, ...]
    others: tuple[str, ...]
    parts: int

    @property
    def is_warning(self) -> bool:  # type: ignore[override]
        return self.notice.is_warning

    @property
    def subject(self) -> Hashable:
        return _kind(self.notice)

    def __str__(self) -> str:
        where = listed(self.places, 3 if self.others else 5, quote=False, separator="; ")
        if self.others:
            where += f"; with other figures in {listed(self.others, 3, quote=False, separator='; ')}"
        count = len(self.places) + len(self.others)
        return f"{self.notice} (In {where}{f': {count:,} of {self.parts:,} in all' if count > 3 else ''}.)"


@dataclass(frozen=True)
class ForOutcome(Notice):
    """A notice that only some of a formula's outcomes have."""

    notice: Notice
    outcome: str

    @property
    def is_warning(self) -> bool:  # type: ignore[override]
        return self.notice.is_warning

    def __str__(self) -> str:
        return f"For {self.outcome}: {self.notice}"


def _kind(notice: Notice) -> Hashable:
    return type(notice), notice.subject


def merged(parts: Mapping[str, Sequence[Notice]]) -> list[Notice]:
    """The notices of named parts, with each kind told once and its places counted."""
    kinds: dict[Hashable, dict[Notice, list[str]]] = {}
    for label, notices in parts.items():
        for notice in notices:
            kinds.setdefault(_kind(notice), {}).setdefault(notice, []).append(label)
    told: list[Notice] = []
    for variants in kinds.values():
        if len(variants) <= MOST_VARIANTS:
            told += [_located(notice, places, len(parts)) for notice, places in variants.items()]
            continue
        (first, places), *rest = variants.items()
        others = dict.fromkeys(label for _, labels in rest for label in labels)
        for label in places:
            others.pop(label, None)
        told.append(InParts(first, tuple(places), tuple(others), len(parts)))
    return told


def _located(notice: Notice, places: list[str], parts: int) -> Notice:
    return notice if len(places) == parts else InParts(notice, tuple(places), (), parts)
