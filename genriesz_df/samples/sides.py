"""Rows that are sorted by side, so that each side is a slice."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..core.matrices import Array


class BySide:
    """A row's `side` is its arm, or for a signed functional 1 where α > 0."""

    side: Array
    weight: Array

    def __len__(self) -> int:
        return len(self.side)

    @cached_property
    def _bounds(self) -> list[int]:
        last = self.side[-1] if len(self.side) else 0
        return np.searchsorted(self.side, np.arange(last + 2, dtype=self.side.dtype)).tolist()

    def of_side(self, side: int | None) -> slice:
        """The rows of one side, or all rows for None."""
        if side is None:
            return slice(0, len(self))
        bounds = self._bounds
        return slice(bounds[side], bounds[side + 1]) if side + 1 < len(bounds) else slice(0, 0)
