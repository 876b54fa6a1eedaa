"""Estimates with their influence. Contrasts, ratios and aggregates are arithmetic on these."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.matrices import Array
from ..estimation.cell import Cell
from ..estimation.influence import Influence, StoredInfluence

Source = Influence | StoredInfluence


@dataclass(frozen=True)
class Part:
    """A source's share of the influence: its scores times `loading`, which has a column for each effect."""

    source: Source
    loading: Array


@dataclass(frozen=True)
class Effects:
    """`parts` is None for estimates that have no valid standard error."""

    names: tuple[str, ...]
    values: Array
    parts: tuple[Part, ...] | None

    @classmethod
    def of(cls, names: Sequence[str], values: Array, source: Source | None) -> Effects:
        return cls(tuple(names), values, None if source is None else (Part(source, np.eye(len(values))),))

    def transform(self, names: Sequence[str], values: Array, jacobian: Array) -> Effects:
        """The delta method. `jacobian` has a row for each new effect."""
        if self.parts is None:
            return Effects(tuple(names), values, None)
        parts = (Part(part.source, part.loading @ jacobian.T) for part in self.parts)
        return Effects(tuple(names), values, tuple(part for part in parts if part.loading.any()))

    def linear(self, names: Sequence[str], matrix: Array) -> Effects:
        return self.transform(names, matrix @ self.values, matrix)

    def renamed(self, rename: Callable[[str], str]) -> Effects:
        return replace(self, names=tuple(map(rename, self.names)))

    @staticmethod
    def stack(many: Sequence[Effects]) -> Effects:
        if len(many) == 1:
            return many[0]
        names, values = sum((one.names for one in many), ()), np.concatenate([one.values for one in many])
        merged: dict[int, Part] = {}
        start = 0
        for one in many:
            if one.parts is None:
                return Effects(names, values, None)
            for part in one.parts:
                whole = merged.setdefault(id(part.source), Part(part.source, np.zeros((len(part.loading), len(names)))))
                whole.loading[:, start : start + len(one.names)] += part.loading
            start += len(one.names)
        return Effects(names, values, tuple(merged.values()))


@dataclass(frozen=True)
class Estimates:
    """The same effects by every estimator, each on every repeated split."""

    by_estimator: dict[str, tuple[Effects, ...]]

    @classmethod
    def of(cls, cell: Cell, names: Sequence[str]) -> Estimates:
        return cls(
            {
                name: tuple(Effects.of(names, split[name].values, split[name].influence) for split in cell.estimates)
                for name in cell.estimates[0]
                if all(name in split for split in cell.estimates)
            }
        )

    @property
    def names(self) -> tuple[str, ...]:
        return next(iter(self.by_estimator.values()))[0].names

    def map(self, function: Callable[[Effects], Effects]) -> Estimates:
        return Estimates({name: tuple(map(function, splits)) for name, splits in self.by_estimator.items()})

    def headline(self, estimator: str) -> tuple[Effects, ...]:
        """An estimator's splits. One with no standard error of its own borrows ARW's."""
        splits = self.by_estimator[estimator]
        if splits[0].parts is not None:
            return splits
        return tuple(replace(own, parts=lent.parts) for own, lent in zip(splits, self.by_estimator["ARW"]))

    @staticmethod
    def stack(many: Sequence[Estimates]) -> Estimates:
        shared = [name for name in many[0].by_estimator if all(name in one.by_estimator for one in many)]
        return Estimates(
            {
                name: tuple(Effects.stack(split) for split in zip(*(one.by_estimator[name] for one in many)))
                for name in shared
            }
        )
