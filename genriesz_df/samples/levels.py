"""Each row's level of a fixed effect."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core.errors import DataError
from ..core.matrices import Array


@dataclass(frozen=True)
class Levels:
    """`codes` numbers the `count` levels that occur, from zero. `parts` holds the values that were crossed, by row.

    For a part of a larger sample, the levels are those of the `whole`, which has one row for each.
    """

    label: str
    codes: Array
    count: int
    parts: tuple[pd.Categorical, ...]
    whole: Levels | None = None

    @classmethod
    def of(cls, label: str, parts: Sequence[pd.Categorical]) -> Levels:
        codes, count = _dense(parts[0].codes.astype(np.intp))
        for part in parts[1:]:
            codes, distinct = pd.factorize(codes * len(part.categories) + part.codes, sort=True)
            count = len(distinct)
        return cls(label, codes, count, tuple(parts))

    def take(self, rows: Array) -> Levels:
        return Levels(self.label, *_dense(self.codes[rows]), tuple(part[rows] for part in self.parts))

    def a_row_of_each(self) -> Array:
        rows = np.zeros(self.count, dtype=np.intp)
        rows[self.codes] = np.arange(len(self.codes))
        return rows

    def distinct(self) -> Levels:
        """With one row for each level, in their order."""
        return self.whole or self.take(self.a_row_of_each())

    def places_in(self, distinct: Levels) -> Array:
        """Each row's code among some `distinct` levels, or −1. They may have been read from other rows."""
        rows = self.a_row_of_each()
        own = [_places(part[rows], theirs.categories) for part, theirs in zip(self.parts, distinct.parts)]
        if len(own) == 1:
            places = np.full(len(distinct.parts[0].categories) + 1, -1)
            places[distinct.parts[0].codes] = distinct.codes
            return np.asarray(places[own[0]][self.codes])
        known = pd.MultiIndex.from_arrays([part.codes.astype(np.intp) for part in distinct.parts])
        return np.asarray(known.get_indexer(pd.MultiIndex.from_arrays(own))[self.codes])

    def numbered_as(self, whole: Levels) -> Levels:
        codes = self.places_in(whole)
        if (codes < 0).any():
            raise DataError(
                f"The partitions hold the level {self.names(self.codes[codes < 0][:1])[0]} of {self.label} in "
                "different types. Give its columns one type, with astype()."
            )
        return Levels(self.label, codes, whole.count, self.parts, whole)

    def names(self, codes: Array | None = None) -> list[str]:
        """Of some levels, or of all. Values that print alike, such as 1 and '1', are numbered."""
        if self.whole is not None:
            return self.whole.names(codes)
        rows = self.a_row_of_each() if codes is None else self.a_row_of_each()[codes]
        names = ["^".join(map(str, values)) for values in zip(*(part[rows] for part in self.parts))]
        return names if len(set(names)) == len(names) else [f"{name} ({place})" for place, name in enumerate(names)]

    def absorbs(self, values: Array) -> bool:
        """Whether the values are the same on all the rows of each level."""
        return is_constant_within(self.codes, values)

    def counts_by(self, side: Array, sides: int, weight: Array | None = None) -> Array:
        """The rows, or their weight, with a row for each level and a column for each side."""
        return np.bincount(self.codes * sides + side, weight, self.count * sides).reshape(self.count, sides)


def is_constant_within(groups: Array, values: Array) -> bool:
    any_value = np.zeros(groups.max(initial=0) + 1, dtype=values.dtype)
    any_value[groups] = values
    return bool((any_value[groups] == values).all())


def _places(values: pd.Categorical, levels: pd.Index) -> Array:
    return np.asarray(levels.get_indexer(values.categories)[values.codes])


def _dense(codes: Array) -> tuple[Array, int]:
    occurs = np.bincount(codes) > 0
    return (codes if occurs.all() else (np.cumsum(occurs) - 1)[codes]), int(occurs.sum())
