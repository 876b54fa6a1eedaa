"""What a fit leaves behind for each row."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.matrices import Array, Matrix
from ..functionals import Target
from ..samples.sides import BySide


@dataclass(frozen=True)
class WeightedRows(BySide):
    """One block, sorted by side. `omega` is |α|, or α itself where that has no known sign. `share` is τ.

    `columns` holds the formula's columns, each shifted and scaled in a way that is the same in every block. `cluster`
    is held for Dask's sake, and is None in a file.
    """

    position: Array
    weight: Array
    side: Array
    share: Array | float
    omega: Array
    columns: Matrix
    cluster: Array | None = None
    fold: Array | None = None

    def alpha(self, target: Target) -> Array:
        """The signed representer, with a column for each quantity."""
        return np.column_stack([self.omega * target.direction(self.side, arm) for arm in target.quantity_arms])


@dataclass(frozen=True)
class PredictedRows:
    """`gamma_by_arm` has a column for each arm. `m_gamma` and `m_alpha` are m(W, γ) and m(W, α) for each quantity."""

    rows: WeightedRows
    outcome: Array
    gamma: Array
    gamma_by_arm: Array
    m_gamma: Array
    m_alpha: Array

    @property
    def position(self) -> Array:
        return self.rows.position
