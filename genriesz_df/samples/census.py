"""How many rows a sample has on each side, in all and in each level of its fixed effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.matrices import Array
from .sample import Sample


@dataclass(frozen=True)
class Census:
    """`by_level` has an array for each fixed effect, with a row for each level and a column for each side."""

    rows: Array
    by_level: tuple[Array, ...]

    @classmethod
    def of(cls, sample: Sample, sides: int) -> Census:
        def counts(part: Sample) -> tuple[Array, tuple[Array, ...]]:
            by_level = tuple(levels.counts_by(part.sides, sides) for levels in part.levels)
            return np.bincount(part.sides, minlength=sides), by_level

        return cls(*sample.sum(counts, key=("census", sides)))
