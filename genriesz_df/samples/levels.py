"""Each row's level of a fixed effect."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core.matrices import Array


@dataclass(frozen=True)
class Levels:
    """`codes` numbers the `count` levels that occur, from zero. `parts` holds the values that were crossed, by row."""

    label: str
    codes: Array
    count: int
    parts: tuple[pd.Categorical, ...]

    @classmethod
    def of(cls, label: str, parts: Sequence[pd.Categorical]) -> Levels:
        codes, count = _dense(parts[0].codes.astype(np.intp))
        for part in parts[1:]:
            codes, distinct = pd.factorize(codes * len(part.categories) + part.codes, sort=True)
            count = len(distinct)
        return cls(label, codes, count, tuple(parts))

    def take(self, rows: Array) -> Levels:
        return Levels(self.label, *_dense(self.codes[rows]), tuple(part[rows] for part in self.parts))

    def names(self, codes: Array | None = None) -> list[str]:
        """Of some levels, or of all. Values that print alike, such as 1 and '1', are numbered."""
        first_row = np.zeros(self.count, dtype=np.intp)
        first_row[self.codes] = np.arange(len(self.codes))
        rows = first_row if codes is None else first_row[codes]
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


def _dense(codes: Array) -> tuple[Array, int]:
    occurs = np.bincount(codes) > 0
    return (codes if occurs.all() else (np.cumsum(occurs) - 1)[codes]), int(occurs.sum())
